"""What a detector leaves in its values besides light: gaps, saturation and colour mosaics."""

import math

import numpy as np
import torch
from torch import Tensor

from ..notes import Notes, Topic

_GAP_VALUES = (2**31 - 1, 2**32 - 2, 2**32 - 1)
# Some digitisers stop one short, and some put their 12 bits at the top of 16.
_FULL_SCALES = {2**bits - short: bits for bits in (12, 14, 15, 16) for short in (1, 2)}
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


def check_saturation(values: Tensor, notes: Notes) -> None:
    top = float(values.nan_to_num(0.0).max())
    if top in _FULL_SCALES:
        piled, near = int((values == top).sum()), int((values >= top - 8).sum())
        if piled >= 4 + (near - piled) / 2:  # four times as many as at each value just below
            notes.add(
                Topic.SATURATION,
                f"{piled:,} pixels hold {top:.0f}, the top of {_FULL_SCALES[int(top)]} bits, "
                "so they seem saturated: they are taken as measured, unless detector.mask leaves "
                "them out",
            )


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
    contrasts = patches @ _CONTRASTS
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
