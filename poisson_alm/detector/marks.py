"""What a detector leaves in its values besides light: gaps, borders, saturation and mosaics."""

import math
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from ..notes import Notes, Topic

_GAP_VALUES = (2**31 - 1, 2**32 - 2, 2**32 - 1)
# Some digitisers stop one short, and some put their 12 bits at the top of 16.
_FULL_SCALES = {2**bits - short: bits for bits in range(8, 17) for short in (1, 2)}
_FULL_SCALES[2**16 - 2**4] = 12
_MOSAIC_WINDOW = 256
_MOSAIC_SHARE = 0.05  # of the light; colours that differ by less lose little by being mixed


def without_gaps(values: Tensor, is_32_bit: bool, may_be_negative: bool, notes: Notes) -> Tensor:
    """NaN where a counting detector marks gaps and bad pixels: -1 and -2, or a 32-bit maximum."""
    least, most = (float(end) for end in values.nan_to_num(0.0).aminmax())
    if least not in (-1, -2) and most not in _GAP_VALUES:
        return values
    gaps = torch.zeros_like(values, dtype=torch.bool)
    if least in (-1, -2) and not may_be_negative and is_whole(values):
        gaps |= values < 0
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
        f"pixels, so they are taken as missing{advice * bool((values[gaps] < 0).any())}",
    )
    return values.masked_fill(gaps, torch.nan)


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


def saturated(values: Tensor, setting: float | str, notes: Notes) -> Tensor | None:
    """The pixels at the level that is given, or in a pile-up at the top of 8 to 16 bits."""
    top = float(values.nan_to_num(-math.inf).max())
    if setting == "none" or not (setting != "auto" or top in _FULL_SCALES or top == 1):
        return None
    clipped = values >= (top if isinstance(setting, str) else setting)
    piled, cause = int(clipped.sum()), f"hold {top:g}, at or above detector.saturation, and are"
    if setting == "auto" and top == 1:
        empty = int((values == 0).sum())  # counts would have some twos beside so many ones
        if piled + empty == int(values.isfinite().sum()) >= 1024 and piled**2 > 24 * empty > 0:
            notes.add(
                Topic.SATURATION,
                f"the values are binary, and {piled / (piled + empty):.0%} are 1, so a one-bit "
                "detector such as a SPAD array has saturated. The result is the chance p that a "
                "pixel fires, a lower bound on the photons, which are -ln(1 - p)",
            )
        return None
    if setting == "auto":
        near = int((values >= top - 8).sum())
        piled *= piled >= 4 + (near - piled) / 2  # four times as many as at each value just below
        cause = f"hold {top:.0f}, the top of {_FULL_SCALES[int(top)]} bits, so they seem"
    if not piled:
        return None
    notes.add(
        Topic.SATURATION,
        f"{piled:,} pixels {cause} saturated: the result and any flux there are lower bounds",
    )
    return clipped


def is_mosaic(values: np.ndarray) -> bool:
    """Whether the means of the 2 x 2 cell's pixels differ as under a Bayer filter.

    One diagonal, the green one, is alike. That tells it from the stripes of a scanner.
    """
    if min(values.shape) < 16:
        return False
    patches = _spread_patches(values)
    patches = patches[np.isfinite(patches).all(axis=1)]
    if len(patches) < 16:
        return False
    # Each inner pixel less its binomial blur: the scene's slopes cancel and the pattern stays.
    contrasts = np.einsum("np,pc->nc", patches, _CONTRASTS)  # wakes none of BLAS's threads
    means, spread = contrasts.mean(axis=0), math.sqrt(contrasts.var(axis=0).mean())
    diagonals = abs(means[0] - means[3]), abs(means[1] - means[2])
    light = patches.mean() - max(patches.min(), 0)  # the darkest value stands in for an offset
    least = max(
        spread * max(0.25, 12 / math.sqrt(len(contrasts))),
        _MOSAIC_SHARE * light,
        1e-6 * np.abs(patches).max(),
    )
    return bool(np.ptp(means) > least and min(diagonals) < np.ptp(means) / 3)


def _spread_patches(values: np.ndarray) -> np.ndarray:
    """(n, 16): separate 4 x 4 patches from all over the plane, each on an even row and column.

    Each lies anywhere in its cell of a grid. The grid itself would meet a scene that repeats at
    the same few places again and again, and their texture would pass for a pattern.
    """
    windows = np.lib.stride_tricks.sliding_window_view(values, (4, 4))[::2, ::2]
    steps = [max(2, math.ceil(2 * length / _MOSAIC_WINDOW)) for length in values.shape]
    grid = np.mgrid[: windows.shape[0] : steps[0], : windows.shape[1] : steps[1]]
    random = np.random.default_rng(0)
    rows, columns = (
        random.integers(starts, np.minimum(starts + step - 1, length))
        for starts, step, length in zip(grid, steps, windows.shape, strict=False)
    )
    return windows[rows, columns].reshape(-1, 16)


def _contrasts() -> np.ndarray:
    blur = np.array([[1, 2, 1, 0], [0, 1, 2, 1]]) / 4
    inner = np.eye(4)[1:3]
    return (np.kron(inner, inner) - np.kron(blur, blur)).T


_CONTRASTS = _contrasts()
