"""CPU kernels for summed-area tables: building one, reading it, and the adjoint."""

import numpy as np

from .._kernels import helper, lean_kernel


def summed_area_table(image: np.ndarray) -> np.ndarray:
    table = np.empty((image.shape[0] + 1, image.shape[1] + 1))
    table[0] = table[:, 0] = 0.0
    _accumulate(image, table, 1)
    return table


def spread_corners(corners: np.ndarray) -> np.ndarray:
    """The image that holds w on each box whose corners hold +w, -w, -w, +w."""
    image = np.empty((corners.shape[0] - 1, corners.shape[1] - 1))
    _accumulate(corners, image, 0)
    return image


@lean_kernel
def _accumulate(values: np.ndarray, sums: np.ndarray, border: int) -> None:
    """Cumulative sums along both axes, into `sums` past its first `border` rows and columns."""
    for y in range(border, len(sums)):
        running, row = 0.0, values[y - border]
        above, here = sums[y - 1, border:], sums[y, border:]
        for x in range(len(here)):
            running += row[x]
            here[x] = running + (above[x] if y else 0.0)


@helper
def row_sums(
    table: np.ndarray, boxes: np.ndarray, y: int, count: int, sums: np.ndarray, keep: float
) -> None:
    """The sums of the `count` regions that start in row y, plus `keep` times the finite `sums`."""
    for b in range(len(boxes)):
        top, left = y + boxes[b, 0], boxes[b, 1]
        bottom, right = top + boxes[b, 2], left + boxes[b, 3]
        a0, a1 = table[top, left:], table[top, right:]
        b0, b1 = table[bottom, left:], table[bottom, right:]
        for x in range(count):
            sums[x] = keep * sums[x] + ((b1[x] - b0[x]) - (a1[x] - a0[x]))
        keep = 1.0


@helper
def region_sum(tables: np.ndarray, boxes: np.ndarray, y: int, x: int) -> float:
    """One region's sum, from the parts of one of `Observation`'s tables."""
    total = 0.0
    for part in range(len(tables)):
        for b in range(len(boxes)):
            top, left = y + boxes[b, 0], x + boxes[b, 1]
            bottom, right = top + boxes[b, 2], left + boxes[b, 3]
            below = tables[part, bottom, right] - tables[part, bottom, left]
            total += below - (tables[part, top, right] - tables[part, top, left])
    return total
