"""Bright, compact peaks, such as stars and hot pixels, which patches must not see.

A patch has one variance and the pyramid one resolution, so either spreads a peak's error over its
dark surround, in rings. The counts themselves measure such a peak well.

A pixel's ground is the level that the light keeps along the best straight line through it. Edges,
filaments and wide shapes are therefore their own ground, and only spots rise above theirs.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from .passes import separable_filter

_CORE_LINE, _CORE_CONTRAST, _CORE_COUNTS = 11, 12.0, 10.0
_WIDE_CONTRAST, _WIDE_COUNTS = 3.5, 3000.0  # where the noise is small, so is a harmless error
_HARMFUL = 100.0  # deviations of the sky's noise; a lower peak's rings are lost in that noise
_WING_LINE, _WING_CONTRAST, _WING_COUNTS = 21, 2.0, 4.0
_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))


def bright_peaks(counts: Tensor, exposure: Tensor) -> Tensor:
    """The mask of the peaks' cores, and of the wings that join them."""
    none = torch.zeros_like(counts, dtype=torch.bool)
    if counts.max() <= _CORE_COUNTS or max(counts.shape) < _WING_LINE:
        return none
    # A missing pixel breaks no line.
    light = torch.where(exposure > 0, counts / exposure, torch.inf)
    ground = exposure * _ground(light, _CORE_LINE)
    peaks = counts > _CORE_CONTRAST * ground + _CORE_COUNTS
    peaks |= counts > _WIDE_CONTRAST * ground + _WIDE_COUNTS
    if not peaks.any():
        return none
    sky = _ground(_box(counts) / _box(exposure).clamp(min=1e-6), _WING_LINE)
    peaks &= counts > _HARMFUL * (exposure * sky).sqrt()
    wings = counts > _WING_CONTRAST * exposure * _ground(light, _WING_LINE) + _WING_COUNTS
    for _ in range(_WING_LINE // 2):
        peaks |= wings & widened(peaks)
    return peaks


def widened(mask: Tensor) -> Tensor:
    """With the eight neighbours of each pixel."""
    rows = F.pad(mask, (1, 1, 1, 1))
    rows = rows[:-2] | rows[1:-1] | rows[2:]
    return rows[:, :-2] | rows[:, 1:-1] | rows[:, 2:]


def _box(plane: Tensor) -> Tensor:
    return separable_filter(F.pad(plane, (2, 2, 2, 2)), [1.0] * 5)


def _ground(light: Tensor, length: int) -> Tensor:
    """The highest of the morphological openings by lines of this length inside the image."""
    surround, ground = F.pad(light, (length,) * 4), torch.zeros_like(light)
    for dy, dx in _DIRECTIONS:
        opened = surround
        for extreme, sign in ((torch.minimum, 1), (torch.maximum, -1)):
            covered = 1
            while step := min(covered, length - covered):
                opened = extreme(opened, opened.roll((sign * step * dy, sign * step * dx), (0, 1)))
                covered += step
        ground = torch.maximum(ground, opened[length:-length, length:-length])
    return ground
