"""CPU kernels of `scan`."""

import math

import numpy as np

from .._kernels import finite_kernel, kernel
from .table_kernels import row_sums


@finite_kernel
def _screen(
    z: np.ndarray, m: np.ndarray, count: int, limit: float, error: float, suspect: np.ndarray
) -> bool:
    """Flag the regions where 2 eta <= limit cannot be shown without a logarithm.

    2 eta <= (z - m)^2 / (m^2 z)^(1/3) always, and 2 eta <= 2 (m - z)^2 / (m + z) for m >= z.
    """
    cubed = limit * limit * limit
    found = False
    for x in range(count):
        low, high = max(m[x] - error, 0.0), m[x] + error
        short, over = max(z[x] - low, 0.0), max(high - z[x], 0.0)
        short *= short
        flag = (short * short * short > cubed * low * low * z[x]) | (
            2 * over * over > limit * (high + z[x])
        )
        suspect[x] = flag
        found |= flag
    return found


@kernel
def _statistic(z: float, m: float) -> float:
    """T_B^2 = 2 eta(z, m), capped where it is infinite."""
    if z == 0:
        return 2 * max(m, 0.0)
    if m <= 0:
        return 1e30
    excess = (m - z) / z
    return 2 * z * (excess - (math.log1p(excess) if excess > -0.5 else math.log(m / z)))


@kernel
def _direct_sum(image: np.ndarray, boxes: np.ndarray, y: int, x: int) -> float:
    total = 0.0
    for b in range(len(boxes)):
        for row in range(y + boxes[b, 0], y + boxes[b, 0] + boxes[b, 2]):
            for column in range(x + boxes[b, 1], x + boxes[b, 1] + boxes[b, 3]):
                total += image[row, column]
    return total


@kernel
def scan_band(
    first: int,
    last: int,
    counts_table: np.ndarray,
    table: np.ndarray,
    expected: np.ndarray,
    box_error: float,
    all_boxes: np.ndarray,
    box_starts: np.ndarray,
    positions: np.ndarray,
    thresholds: np.ndarray,
    order: np.ndarray,
    group_starts: np.ndarray,
    cells: np.ndarray,
    level: float,
    sign: int,
) -> tuple[int, np.ndarray]:
    """Scan the regions that start in rows first to last - 1."""
    width = expected.shape[1]
    z, m = np.empty(width), np.empty(width)
    suspect = np.zeros((width + 7) // 8 * 8, np.uint8)
    words = suspect.view(np.uint64)
    cell_starts = np.zeros(len(cells) + 1, np.int64)
    for group in range(len(cells)):
        size = ((last - first) >> cells[group, 0]) * ((width >> cells[group, 1]) + 1)
        cell_starts[group + 1] = cell_starts[group] + size
    best = np.zeros(cell_starts[-1], np.float32)
    worst = np.empty((cell_starts[-1], 4), np.int32)
    violated = 0
    for group in range(len(cells)):
        shift_y, shift_x = cells[group, 0], cells[group, 1]
        for k in order[group_starts[group] : group_starts[group + 1]]:
            boxes = all_boxes[box_starts[k] : box_starts[k + 1]]
            count, error = positions[k, 1], box_error * len(boxes)
            limit = thresholds[k] * thresholds[k]
            reported = limit * level * level
            suspect[count:] = 0
            for y in range(first, min(last, positions[k, 0])):
                row_sums(counts_table, boxes, y, count, z)
                row_sums(table, boxes, y, count, m)
                if not _screen(z, m, count, reported, error, suspect):
                    continue
                row = cell_starts[group] + ((y - first) >> shift_y) * ((width >> shift_x) + 1)
                for word in range(len(words)):
                    if words[word] == 0:
                        continue
                    for x in range(8 * word, 8 * word + 8):
                        if not suspect[x] or (m[x] - z[x]) * sign < 0:
                            continue
                        # 3 (z - m)^2 / (z + 2 m) <= 2 eta convicts most without a logarithm.
                        gap = max(abs(m[x] - z[x]) - error, 0.0)
                        value = 3 * gap * gap / (z[x] + 2 * (m[x] + error) + 1e-300)
                        if value <= limit:
                            value = _statistic(z[x], m[x])
                            floor = m[x] - error
                            doubt = 2 * error * (1 + abs(z[x] - m[x]) / floor)
                            if floor <= 0 or abs(value - limit) <= doubt:
                                value = _statistic(z[x], _direct_sum(expected, boxes, y, x))
                        violated += value > limit
                        cell = row + (x >> shift_x)
                        if value > reported and value > best[cell] * limit:
                            best[cell] = value / limit
                            worst[cell, 0], worst[cell, 1], worst[cell, 2] = k, y, x
                            worst[cell, 3] = 1 if m[x] > z[x] else -1
    found = np.empty((np.count_nonzero(best), 4), np.int64)
    n = 0
    for cell in range(len(best)):
        if best[cell] > 0:
            for column in range(4):
                found[n, column] = worst[cell, column]
            n += 1
    return violated, found
