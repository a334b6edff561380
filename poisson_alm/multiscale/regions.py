"""Region systems: a footprint for each scale, placed at every position where it fits."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import groupby, product

import numpy as np

SHAPES = ("square", "rectangle", "disc", "ellipse")


@dataclass(frozen=True)
class Footprint:
    """The shape of one scale's regions, as disjoint boxes (top, left, height, width)."""

    height: int
    width: int
    boxes: tuple[tuple[int, int, int, int], ...]

    @cached_property
    def pixels(self) -> int:
        return sum(height * width for _, _, height, width in self.boxes)

    def mask(self) -> np.ndarray:
        mask = np.zeros((self.height, self.width), dtype=bool)
        for top, left, height, width in self.boxes:
            mask[top : top + height, left : left + width] = True
        return mask


@cache
def rectangle(height: int, width: int) -> Footprint:
    return Footprint(height, width, ((0, 0, height, width),))


@cache
def ellipse(height: int, width: int) -> Footprint:
    """The pixels whose centres lie in the ellipse inscribed in a height x width box."""
    y, x = np.ogrid[1 - height : height : 2, 1 - width : width : 2]
    inside = (y * width) ** 2 + (x * height) ** 2 <= (height * width) ** 2
    boxes, top = [], 0
    for run, rows in groupby(inside.sum(axis=1).tolist()):
        count = len(list(rows))
        if run:
            boxes.append((top, (width - run) // 2, count, run))
        top += count
    return Footprint(height, width, tuple(boxes))


@dataclass(frozen=True)
class RegionSystem:
    """All regions of an image of `size`: each footprint at each position inside it.

    Args:
        size: the image's (height, width).
        scales: sides or diameters, in pixels. Rectangles and ellipses take every pair of them.
            Those that do not fit are dropped.
        shape: "square", "rectangle", "disc" or "ellipse".

    Examples:
        >>> from poisson_alm.multiscale import RegionSystem
        >>> RegionSystem((4, 4), scales=[1, 2]).positions.tolist()
        [[4, 4], [3, 3]]
    """

    size: tuple[int, int]
    scales: tuple[int, ...]
    shape: str

    def __init__(
        self, size: Iterable[int], scales: Iterable[int] = range(1, 65), shape: str = "square"
    ):
        height, width = (int(length) for length in size)
        sides = sorted({int(side) for side in scales})
        if shape not in SHAPES:
            raise ValueError(f"shape must be one of {', '.join(SHAPES)}, not {shape!r}")
        if not sides or sides[0] < 1:
            raise ValueError("scales must be one or more positive whole numbers")
        if sides[0] > min(height, width):
            raise ValueError(
                f"no scale fits a {height} x {width} image: the smallest is {sides[0]}"
            )
        longest = min(height, width) if shape in ("square", "disc") else max(height, width)
        object.__setattr__(self, "size", (height, width))
        object.__setattr__(self, "scales", tuple(side for side in sides if side <= longest))
        object.__setattr__(self, "shape", shape)

    @cached_property
    def footprints(self) -> tuple[Footprint, ...]:
        make = rectangle if self.shape in ("square", "rectangle") else ellipse
        if self.shape in ("square", "disc"):
            return tuple(make(side, side) for side in self.scales)
        return tuple(
            make(height, width)
            for height, width in product(self.scales, repeat=2)
            if height <= self.size[0] and width <= self.size[1]
        )

    @cached_property
    def extents(self) -> np.ndarray:
        """(scales, 2): each footprint's height and width."""
        return np.array([(f.height, f.width) for f in self.footprints], dtype=np.int64)

    @cached_property
    def positions(self) -> np.ndarray:
        """(scales, 2): in how many rows and columns each footprint can start."""
        return np.array(self.size) - self.extents + 1

    @cached_property
    def pixels(self) -> np.ndarray:
        """#B for each scale."""
        return np.array([f.pixels for f in self.footprints], dtype=np.float64)

    @cached_property
    def penalties(self) -> np.ndarray:
        """pen(#B) = sqrt(2 (ln(N / #B) + 1)) for each scale, with #B and N in pixels."""
        return np.sqrt(2 * (np.log(math.prod(self.size) / self.pixels) + 1))

    @cached_property
    def boxes(self) -> np.ndarray:
        """All footprints' boxes; those of scale k are `boxes[box_starts[k]:box_starts[k + 1]]`."""
        return np.array([box for f in self.footprints for box in f.boxes], dtype=np.int64)

    @cached_property
    def box_starts(self) -> np.ndarray:
        return np.cumsum([0] + [len(f.boxes) for f in self.footprints], dtype=np.int64)

    @cached_property
    def starts(self) -> np.ndarray:
        """Where each scale begins in a flat list of all regions, and the list's length."""
        return np.cumsum([0, *self.positions.prod(axis=1)], dtype=np.int64)

    def __len__(self) -> int:
        return int(self.starts[-1])

    def thresholds(self, quantile: float) -> np.ndarray:
        """q + pen(#B) for each scale."""
        thresholds = quantile + self.penalties
        if not thresholds.min() > 0:
            raise ValueError(
                f"a quantile of {quantile:.3g} would fail every large region: "
                f"it must exceed {-self.penalties.min():.3g} for this image"
            )
        return thresholds
