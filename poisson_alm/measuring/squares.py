"""The squares that are tested, and what each test may spend of alpha.

The audit's quantile is that of plain box sums. Contrasts have another law, which changes with the
exposure and the mask. So alpha is shared out among the tests, a bound that holds however they
depend on each other. On a grid of about a quarter of a side they overlap little enough for it to
cost little.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from ..errors import InputError
from ..multiscale import Observation, summed_area_table
from .sums import Sums, planes_of

# A ring's width in sides, and its share of alpha. The narrow one sees past bright neighbours.
# The wide one knows the level better, which a faint spot on a dark sky needs.
RING_WIDTHS, _RING_SHARES = np.array([1, 3]), np.array([0.25, 0.75])
# On a dark sky the wide ring grows until it holds about so many photons, or is so many pixels wide.
_RING_PHOTONS, _WIDEST_FOR_PHOTONS = 40, 32
_UPPER_SHARE = 0.1  # of alpha, for the intervals' upper ends
_FULL_SHARE_SIDE = 8  # larger squares are fewer, and get less


@dataclass(frozen=True, eq=False)
class Ladder:
    """The scales of one image size. A square that is taller or wider than the image is cut to it.

    Attributes:
        sides, strides: one for each scale.
        thresholds, upper_thresholds: (scales, rings), for the test and for the upper bound.
    """

    size: tuple[int, int]
    sides: np.ndarray
    strides: np.ndarray
    thresholds: np.ndarray
    upper_thresholds: np.ndarray

    def starts(self, scale: int, axis: int) -> np.ndarray:
        """Where this scale's squares begin. The last one ends with the image."""
        return _starts(self.size[axis], self.sides[scale], self.strides[scale])

    def nearest(self, scale: np.ndarray, centre: np.ndarray, axis: int) -> np.ndarray:
        """The start of the square nearest to a centre, measured from the image's edge."""
        side, stride = self.sides[scale], self.strides[scale]
        start = np.floor((centre - side / 2) / stride + 0.5).astype(np.int64) * stride
        return start.clip(0, np.maximum(self.size[axis] - side, 0))


def _starts(length: int, side: int, stride: int) -> np.ndarray:
    last = max(length - side, 0)
    return np.minimum(np.arange(0, last + stride, stride), last)


def _sides(size: tuple[int, int], scales: Sequence[int] | None) -> np.ndarray:
    """Half octaves, up to the largest square that leaves as many pixels again around it."""
    sides = np.unique(np.round(np.sqrt(2) ** np.arange(60)).astype(np.int64))
    if scales:
        sides = np.unique(sides.clip(min(scales), max(scales)))
    fits = 2 * np.minimum(sides, size[0]) * np.minimum(sides, size[1]) <= size[0] * size[1]
    if scales and scales[0] > 1 and not fits[0]:
        raise InputError(
            f"constraints.scales: a side of {sides[0]} leaves no surroundings in a "
            f"{size[0]} x {size[1]} image"
        )
    return sides[: max(fits.sum(), 1)]


@lru_cache(maxsize=8)
def ladder(size: tuple[int, int], scales: tuple[int, ...] | None, alpha: float) -> Ladder:
    """`scales` gives the smallest and the largest side; `alpha` is this plane's."""
    sides = _sides(size, scales)
    strides = (sides + 2) // 4 + (sides == 1)
    tests = [
        len(_starts(size[0], *step)) * len(_starts(size[1], *step))
        for step in zip(sides, strides, strict=True)
    ]
    shares = np.minimum(1, _FULL_SHARE_SIDE / sides)
    chance = np.outer(alpha * shares / shares.sum() / tests, _RING_SHARES)
    lower, upper = (-ndtri(chance * share) for share in (1 - _UPPER_SHARE, _UPPER_SHARE))
    return Ladder(size, sides, strides, lower, upper)


def _within(values: np.ndarray, length: int) -> np.ndarray:
    return np.minimum(np.maximum(values, 0), length)  # np.clip is slow to start


class Tables:
    """Sums over boxes, which may reach beyond the image, from an observation's tables."""

    def __init__(self, observation: Observation):
        self.size, self.skew = tuple(observation.counts.shape), observation.skew
        tables = [observation.table] + [
            None if plane is None else summed_area_table(plane)
            for plane in planes_of(observation)[1:]
        ]
        self.tables = [None if table is None else table.cpu().numpy() for table in tables]
        # Less than this may be the table's rounding, in a box that has no exposure at all.
        self.least_exposure = 0.0 if tables[1] is None else 1e-12 * float(tables[1][-1, -1])
        # Given the photons in a square and its ring, the plane's total says nothing of their split.
        total = sum(float(table[-1, -1]) for table in self.tables[::3] if table is not None)
        pixels = _RING_PHOTONS * math.prod(self.size) / max(total, 1)
        self.least_widths = np.array([1, min(int(math.sqrt(pixels) / 2), _WIDEST_FOR_PHOTONS)])

    def ring_width(self, side: np.ndarray | int, ring: np.ndarray | int) -> np.ndarray:
        return np.maximum(side * RING_WIDTHS[ring], self.least_widths[ring])

    def boxes(
        self,
        top: np.ndarray,
        left: np.ndarray,
        height: np.ndarray | int,
        width: np.ndarray | None = None,
        *,
        grid: bool = False,
    ) -> Sums:
        """Squares, unless there is a `width`. `grid` takes every top with every left."""
        top, bottom = (_within(y, self.size[0]) for y in (top, top + height))
        right = left + (height if width is None else width)
        left, right = (_within(x, self.size[1]) for x in (left, right))

        def summed(table: np.ndarray | None) -> np.ndarray:
            if table is None:
                return np.zeros(())
            if grid:
                strips = table[bottom] - table[top]
                return strips.take(right, axis=1) - strips.take(left, axis=1)
            lower, upper = bottom * table.shape[1], top * table.shape[1]
            return (table.take(lower + right) - table.take(upper + right)) - (
                table.take(lower + left) - table.take(upper + left)
            )

        sums = Sums(*map(summed, self.tables))
        if self.tables[1] is None:
            heights = (bottom - top).astype(np.float64)
            sums = sums._replace(exposure=(heights[:, None] if grid else heights) * (right - left))
        return sums

    def ring(
        self,
        centre: Sums,
        top: np.ndarray,
        left: np.ndarray,
        side: np.ndarray | int,
        width: np.ndarray | int,
        grid: bool = False,
    ) -> Sums:
        return self.boxes(top - width, left - width, side + 2 * width, grid=grid).map(
            np.subtract, centre
        )

    def testable(self, centre: Sums, around: Sums) -> np.ndarray:
        """Surroundings that are smaller than the centre would skew the test towards false finds."""
        return (centre.exposure > self.least_exposure) & (around.exposure >= centre.exposure)

    def cleaned(self, sums: Sums) -> Sums:
        """Without the negative values that rounding leaves of a zero."""
        clipped = sums.map(lambda values: np.maximum(values, 0))
        # Negative counts need read noise, which a map may leave out in places.
        return clipped._replace(counts=np.where(clipped.variance > 0, sums.counts, clipped.counts))
