"""CPU kernels for summed-area tables: building one, reading it, and the adjoint."""

import numpy as np

from .._kernels import kernel


@kernel
def summed_area_table(image: np.ndarray) -> np.ndarray:
    height, width = image.shape
    table = np.empty((height + 1, width + 1))
    table[0] = 0.0
    for y in range(height):
        running = 0.0
        table[y + 1, 0] = 0.0
        for x in range(width):
            running += image[y, x]
            table[y + 1, x + 1] = table[y, x + 1] + running
    return table


@kernel
def row_sums(table: np.ndarray, boxes: np.ndarray, y: int, count: int, sums: np.ndarray) -> None:
    """The sums of the `count` regions that start in row y."""
    _row_sums(table, boxes, y, count, sums, True)


@kernel
def exact_row_sums(
    tables: np.ndarray, boxes: np.ndarray, y: int, count: int, sums: np.ndarray
) -> None:
    """`row_sums` from the parts of one of `Observation`'s tables."""
    for part in range(len(tables)):
        _row_sums(tables[part], boxes, y, count, sums, part == 0)


@kernel
def region_sum(tables: np.ndarray, boxes: np.ndarray, y: int, x: int) -> float:
    """One of `exact_row_sums`."""
    total = 0.0
    for part in range(len(tables)):
        for b in range(len(boxes)):
            top, left = y + boxes[b, 0], x + boxes[b, 1]
            bottom, right = top + boxes[b, 2], left + boxes[b, 3]
            below = tables[part, bottom, right] - tables[part, bottom, left]
            total += below - (tables[part, top, right] - tables[part, top, left])
    return total


@kernel
def _row_sums(
    table: np.ndarray, boxes: np.ndarray, y: int, count: int, sums: np.ndarray, fresh: bool
) -> None:
    for b in range(len(boxes)):
        top, left, height, width = boxes[b, 0], boxes[b, 1], boxes[b, 2], boxes[b, 3]
        above, below = table[y + top], table[y + top + height]
        a0, a1, b0, b1 = above[left:], above[left + width :], below[left:], below[left + width :]
        if fresh and b == 0:
            for x in range(count):
                sums[x] = (b1[x] - b0[x]) - (a1[x] - a0[x])
        else:
            for x in range(count):
                sums[x] += (b1[x] - b0[x]) - (a1[x] - a0[x])


@kernel
def spread_corners(corners: np.ndarray) -> np.ndarray:
    """The image that holds w on each box whose corners hold +w, -w, -w, +w."""
    height, width = corners.shape[0] - 1, corners.shape[1] - 1
    image = np.empty((height, width))
    for y in range(height):
        running = 0.0
        for x in range(width):
            running += corners[y, x]
            image[y, x] = running + (image[y - 1, x] if y else 0.0)
    return image
