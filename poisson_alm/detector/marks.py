"""What a detector leaves in its values besides light: gaps, borders and clipping."""

import math
from typing import Any

import numpy as np
import scipy
import torch
import torch.nn.functional as F
from torch import Tensor

from ..notes import Notes, Topic

_GAP_VALUES = (2**31 - 1, 2**32 - 2, 2**32 - 1)
# Some digitisers stop one short, and some put their 12 bits at the top of 16.
_FULL_SCALES = {2**bits - short: bits for bits in range(8, 17) for short in (1, 2)}
_FULL_SCALES[2**16 - 2**4] = 12
_GAP_LENGTH = 16  # pixels in a line
_MOST_ELECTRONS = 16  # that can hide in a value that was clipped at zero


def without_gaps(values: Tensor, is_32_bit: bool, may_be_negative: bool, notes: Notes) -> Tensor:
    """NaN where a counting detector marks gaps and bad pixels: -1 and -2, or a 32-bit maximum."""
    least, most = (float(end) for end in values.nan_to_num(0.0).aminmax())
    if least not in (-1, -2) and most not in _GAP_VALUES:
        return values
    gaps = torch.zeros_like(values, dtype=torch.bool)
    if least in (-1, -2) and not may_be_negative and is_whole(values):
        gaps |= (values < 0) & (not _are_lowered(values.cpu().numpy()))
    if most in _GAP_VALUES:
        marked = torch.isin(values, values.new_tensor(_GAP_VALUES))
        # Once converted to another type, they still stand far above any count.
        if is_32_bit or not bool((values[~marked] > 2**30).any()):
            gaps |= marked
    if not bool(gaps.any()):
        return values
    marks = " and ".join(f"{mark:.0f}" for mark in values[gaps].unique().tolist())
    advice = ": if that is read noise, set detector.offset and detector.read_noise"
    notes.add(
        Topic.GAPS,
        f"{int(gaps.sum()):,} of the pixels hold {marks}, as counting detectors mark gaps and bad "
        f"pixels, so they are taken as missing{advice if bool((values[gaps] < 0).any()) else ''}",
    )
    return values.masked_fill(gaps, torch.nan)


def _are_lowered(values: np.ndarray) -> bool:
    """Whether these are counts less a background: their negative values lie among the zeros."""
    negative = values < 0
    lines = (np.ones(shape, bool) for shape in ((1, _GAP_LENGTH), (_GAP_LENGTH, 1)))
    bands = np.any([scipy.ndimage.binary_opening(negative, line) for line in lines], axis=0)
    scattered = np.count_nonzero(negative & ~bands)
    near = values[scipy.ndimage.binary_dilation(negative & ~bands) & ~negative]
    return bool(scattered > 20 + 0.05 * np.count_nonzero(values == 0) and np.nanmedian(near) <= 4)


def is_whole(values: Tensor) -> bool:
    return not bool((values.frac().abs() > 0).any())


def zero_border(values: np.ndarray) -> np.ndarray | None:
    """The zeros that reach in from the edges, as registration and deskewing leave them.

    None if there are none, or if zeros are common among the other values too, as in dim counts.
    """
    zero = values == 0
    if zero[0].sum() + zero[-1].sum() + zero[:, 0].sum() + zero[:, -1].sum() < min(zero.shape) / 2:
        return None
    border = np.zeros_like(zero)
    for view, marks in ((zero, border), (zero.T, border.T)):
        for step in (1, -1):
            marks[::step] |= np.logical_and.accumulate(view[::step])
    beside = np.count_nonzero(zero[1:] != zero[:-1]) + np.count_nonzero(zero[:, 1:] != zero[:, :-1])
    others = zero.size - np.count_nonzero(zero)
    return border if beside <= 0.1 * others + 4 * math.sqrt(others) * (others > 64) else None


def camera_border(values: Tensor, offset: Any, read_noise: Any, notes: Notes) -> Tensor | None:
    """A camera's values where they are a border of zeros, and NaN elsewhere.

    Interpolation blends the border into the pixels beside it, which then lie far below the offset.
    """
    is_camera = any(torch.as_tensor(part).any() for part in (offset, read_noise))
    if not is_camera or (found := zero_border(values.cpu().numpy())) is None:
        return None
    masks = torch.from_numpy(np.stack([found, scipy.ndimage.maximum_filter(found, 3)]))
    zeros, near = masks.to(values.device)
    notes.add(Topic.BORDER, "a border of zeros, as registration leaves, is not denoised or tested")
    return values.where(zeros | (near & (values < offset - 4 * read_noise)), torch.nan)


def is_binary(values: Tensor) -> bool:
    """Whether a one-bit detector has saturated: counts would have twos beside so many ones."""
    ones, zeros = (int((values == bit).sum()) for bit in (1, 0))
    return ones + zeros == int(values.isfinite().sum()) >= 1024 and ones**2 > 24 * zeros > 0


def saturated(values: Tensor, setting: float | str, notes: Notes) -> Tensor | None:
    """The pixels at the level that is given, or in a pile-up at the highest value."""
    top = float(values.nan_to_num(-math.inf).max())
    if setting == "none":
        return None
    if setting == "auto" and top == 1 and is_binary(values):
        notes.add(
            Topic.SATURATION,
            "the values are binary, so a one-bit detector such as a SPAD array has saturated. The "
            "result is the chance p that a pixel fires, and the photons are -ln(1 - p)",
        )
        return None
    clipped = values >= (top if isinstance(setting, str) else setting)
    piled, cause = int(clipped.sum()), "at or above detector.saturation, and are"
    if not piled or (setting == "auto" and not _is_pile_up(values, piled, top)):
        return None
    if setting == "auto":
        cause = (
            f"the top of {_FULL_SCALES[int(top)]} bits"
            if top in _FULL_SCALES
            else "the highest value"
        )
        cause += ", so they seem"
    text = f"{piled:,} pixels hold {top:g}, {cause} saturated: the result there is a lower bound"
    notes.add(Topic.SATURATION, text)
    return clipped


def _is_pile_up(values: Tensor, piled: int, top: float) -> bool:
    """Four times as many as at each value just below, in an image that has many values."""
    least = 4 if top in _FULL_SCALES else 8
    if piled < least:
        return False
    counts = values[values.isfinite()].unique(return_counts=True)[1]
    return (top in _FULL_SCALES or len(counts) > 32) and piled >= least + counts[-9:-1].sum() / 2


def unclipped(photons: Tensor, zeros: Tensor, floor: Any, deviation: Any) -> Tensor:
    """With the `zeros` at their expected values, given that they were at most `floor`.

    `deviation` is the read noise. The level around each is found by expectation-maximisation.
    """
    floor, deviation = ((torch.zeros_like(photons) + part)[zeros] for part in (floor, deviation))
    electrons = torch.arange(_MOST_ELECTRONS).to(photons)[:, None]
    room = (floor - electrons) / deviation.clamp(min=1e-6)
    below = torch.special.log_ndtr(room)
    means = electrons - deviation * (-room.square() / 2 - below).clamp(max=5).exp() / math.sqrt(
        math.tau
    )
    means = means.minimum(floor)
    present, filled = photons.isfinite(), photons.nan_to_num(0.0)
    pixels = _window_sums(present.to(photons))[zeros]
    for _ in range(5):
        level = (_window_sums(filled)[zeros] / pixels).clamp(min=1e-3)
        chances = (electrons * level.log() - (electrons + 1).lgamma() + below).softmax(0)
        filled[zeros] = (chances * means).sum(0)
    return filled.where(present, torch.nan)


def _window_sums(values: Tensor) -> Tensor:
    rows = F.avg_pool2d(values[None], (1, 11), 1, (0, 5), divisor_override=1)
    return F.avg_pool2d(rows, (11, 1), 1, (5, 0), divisor_override=1)[0]
