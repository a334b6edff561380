"""Planes whose neighbouring pixels do not belong together: colour mosaics, and shifted lines."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..multiscale import Observation

_MOSAIC_WINDOW = 256
_MOSAIC_SHARE = 0.05  # of the light; colours that differ by less lose little by being mixed
_WIDEST_SHIFT, _PLAIN = 8, 5.0  # pixels; standard errors


class Raster(NamedTuple):
    """A bidirectional scan has its odd lines `shift` pixels to the right of the even ones."""

    mosaic: bool = False
    shift: int = 0

    def parts(self, plane: Tensor) -> list[Tensor]:
        """The ordinary images that a plane consists of."""
        if self.mosaic:
            return [plane[y::2, x::2] for y in (0, 1) for x in (0, 1)]
        return [_shifted(plane, -self.shift)]

    def split(self, observation: Observation) -> list[Observation]:
        def part(number: int) -> Observation:
            return observation.mapped(lambda _, plane: self.parts(plane)[number])

        return [*map(part, range(4 if self.mosaic else 1))] if any(self) else [observation]

    def whole(self, parts: Sequence[Tensor]) -> Tensor:
        if not self.mosaic:
            return _shifted(parts[0], self.shift)
        plane = parts[0].new_empty(
            torch.Size(map(sum, zip(parts[0].shape, parts[3].shape, strict=True)))
        )
        for view, part in zip(self.parts(plane), parts, strict=True):
            view.copy_(part)
        return plane


def _shifted(plane: Tensor, shift: int) -> Tensor:
    """With its odd lines rolled."""
    if shift:
        plane = plane.clone()
        plane[1::2] = plane[1::2].roll(shift, 1)
    return plane


def line_shift(planes: Sequence[np.ndarray]) -> int:
    """The shift at which the odd lines plainly match the even ones around them best."""
    if min(planes[0].shape) < 4 * _WIDEST_SHIFT:
        return 0
    summed = np.nan_to_num(np.sum(planes, axis=0))[:512, :512]
    shifts, inner = (
        np.arange(-_WIDEST_SHIFT, _WIDEST_SHIFT + 1),
        np.s_[:, _WIDEST_SHIFT:-_WIDEST_SHIFT],
    )
    between = (summed[:-2:2] + summed[2::2]) / 2
    misfits = np.array(
        [np.abs(np.roll(summed[1:-1:2], -n, 1) - between)[inner].mean(1) for n in shifts]
    )
    best = misfits.mean(axis=1).argmin()
    # A thin diagonal line matches as well at the opposite shift.
    rival = min(misfits[_WIDEST_SHIFT], misfits[-1 - best], key=np.mean)
    gains = rival - misfits[best]
    # In a pattern that repeats, the even lines would match each other as well at that shift.
    repeats = np.abs(np.roll(between, shifts[best], 1) - between)[inner].mean() < gains.mean()
    is_plain = gains.mean() * math.sqrt(len(gains)) > _PLAIN * gains.std() > 0
    return int(shifts[best]) if is_plain and not repeats else 0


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
