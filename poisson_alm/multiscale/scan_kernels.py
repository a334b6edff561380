"""CPU kernels of `scan`."""

import math

import numpy as np

from .._kernels import finite_helper, helper, lean_kernel
from .cramer import transform_and_slope
from .excess import scalar_transform
from .table_kernels import region_sum, row_sums


@finite_helper
def _unproven(z: float, m: float, limit: float, error: float) -> bool:
    """Whether 2 eta <= limit cannot be shown without a logarithm.

    2 eta <= (z - m)^2 / (m^2 z)^(1/3) always, and 2 eta <= 2 (m - z)^2 / (m + z) for m >= z.
    """
    low, high = max(m - error, 0.0), m + error
    short, over = max(z - low, 0.0), max(high - z, 0.0)
    short *= short
    return (short * short * short > limit * limit * limit * low * low * z) | (
        2 * over * over > limit * (high + z)
    )


@finite_helper
def _row_is_clear(
    counts: np.ndarray,
    table: np.ndarray,
    first: int,
    down: int,
    right: int,
    count: int,
    limit: float,
    error: float,
) -> bool:
    """Whether `_screen` would flag none of `count` boxes, from two flat tables.

    Nearly all rows are clear. This stores nothing, and runs on into the next row to end on a
    whole number of vectors, which makes it several times faster.
    """
    z0, z1, z2, z3 = (
        counts[first:],
        counts[first + right :],
        counts[first + down :],
        counts[first + down + right :],
    )
    m0, m1, m2, m3 = (
        table[first:],
        table[first + right :],
        table[first + down :],
        table[first + down + right :],
    )
    found = False
    for x in range(min((count + 15) & -16, len(z3))):
        z, m = _box(z0[x], z1[x], z2[x], z3[x]), _box(m0[x], m1[x], m2[x], m3[x])
        found |= _unproven(z, m, limit, error) & (x < count)
    return not found


@helper
def _box(above: float, above_right: float, below: float, below_right: float) -> float:
    return (below_right - below) - (above_right - above)


@finite_helper
def _screen(
    z: np.ndarray,
    m: np.ndarray,
    count: int,
    limit: float,
    error: float,
    sign: int,
    suspect: np.ndarray,
) -> bool:
    """Flag the regions on this side, or on either for 0, that need a closer look."""
    found = False
    for x in range(count):
        flag = _unproven(z[x], m[x], limit, error) & ((m[x] - z[x]) * sign >= 0)
        suspect[x] = flag
        found |= flag
    return found


@finite_helper
def _screen_noisy(
    z: np.ndarray,
    m: np.ndarray,
    v: np.ndarray,
    count: int,
    limit: float,
    error: float,
    sign: int,
    suspect: np.ndarray,
) -> bool:
    """`_screen` with a read variance of v or more.

    2 I <= (z - m)^2 / (v + max(0, min(z, m))), which is tight where v is large. Where it is
    small and m >= 0, 2 I <= 2 eta(z, m) for z >= 0, and 2 I <= 2 m + z^2 / v for z < 0.
    """
    found = False
    for x in range(count):
        y, mean, variance = z[x], m[x], v[x]
        distance = abs(y - mean) + error
        flag = distance * distance > limit * (variance + max(min(y, mean - error), 0.0))
        flag &= (mean - y) * sign >= 0
        flag &= (
            (mean < -error)
            | ((y < 0) & (y * y > (limit - 2 * (mean + error)) * variance))
            | _unproven(max(y, 0.0), mean, limit, error)
        )
        suspect[x] = flag
        found |= flag
    return found


@finite_helper
def _screen_excess(
    z: np.ndarray,
    m: np.ndarray,
    v: np.ndarray,
    count: int,
    limit: float,
    error: float,
    sign: int,
    skew: float,
    suspect: np.ndarray,
) -> bool:
    """`_screen_noisy` with excess noise.

    2 I <= (z - m)^2 / (v + w), where w = m for z >= m >= 0, and w = max(z, 0)^2 / m below. There
    also 2 I <= 2 m / (1 - skew) + min(z, 0)^2 / v.
    """
    found = False
    for x in range(count):
        y, mean, variance = z[x], m[x], v[x]
        distance, least = abs(y - mean) + error, max(min(y, mean - error), 0.0)
        light = least if y >= mean else least * least / max(mean + error, 1e-300)
        flag = (distance * distance > limit * (variance + light)) & ((mean - y) * sign >= 0)
        below = min(y, 0.0)
        room = (limit - 2 * (mean + error) / (1 - skew)) * variance
        flag &= (y >= mean) | (mean < -error) | (below * below >= room)
        suspect[x] = flag
        found |= flag
    return found


@helper
def _noisy_statistic(z: float, m: float, v: float, skew: float) -> float:
    if skew > 0 and v > 0:
        return min(2 * scalar_transform(z, m, v, skew), 1e30)
    return min(2 * transform_and_slope(z, m, v)[0], 1e30) if v > 0 else _statistic(z, m)


@helper
def _statistic(z: float, m: float) -> float:
    """T_B^2 = 2 eta(z, m), capped where it is infinite."""
    if z == 0:
        return 2 * max(m, 0.0)
    if m <= 0:
        return 1e30
    excess = (m - z) / z
    return 2 * z * (excess - (math.log1p(excess) if excess > -0.5 else math.log(m / z)))


@helper
def _direct_sum(image: np.ndarray, boxes: np.ndarray, y: int, x: int) -> float:
    total = 0.0
    for b in range(len(boxes)):
        for row in range(y + boxes[b, 0], y + boxes[b, 0] + boxes[b, 2]):
            for column in range(x + boxes[b, 1], x + boxes[b, 1] + boxes[b, 3]):
                total += image[row, column]
    return total


@helper
def _in_doubt(z: float, m: float, excess: float, error: float) -> bool:
    """Whether an error in m could change the sign of the statistic's excess over its limit."""
    return m <= error or abs(excess) <= 2 * error * (1 + abs(z - m) / (m - error))


def scan_band(
    first: int, last: int, width: int, cells: np.ndarray, *arguments: object
) -> tuple[int, np.ndarray]:
    """The number of violated regions that start in rows first to last - 1, and each cell's worst.

    `arguments` are those of `_scan_band` from `flat_counts` on.
    """
    sizes = ((last - first) >> cells[:, 0]) * ((width >> cells[:, 1]) + 1)
    ends = sizes.cumsum()
    best, worst = np.zeros(ends[-1], np.float32), np.empty((ends[-1], 4), np.int64)
    suspect = np.zeros((width + 7) // 8 * 8, np.uint8)
    room = (np.zeros((3, width)), suspect, suspect.view(np.uint64), ends - sizes, best, worst)
    violated = _scan_band(first, last, cells, *room, *arguments)  # type: ignore[arg-type]
    return violated, worst.take(np.flatnonzero(best > 0), axis=0)


@lean_kernel
def _scan_band(
    first: int,
    last: int,
    cells: np.ndarray,
    sums: np.ndarray,
    suspect: np.ndarray,
    words: np.ndarray,
    cell_starts: np.ndarray,
    best: np.ndarray,
    worst: np.ndarray,
    flat_counts: np.ndarray,
    flat_table: np.ndarray,
    count_tables: np.ndarray,
    variance_tables: np.ndarray | None,
    table: np.ndarray,
    expected: np.ndarray,
    box_error: float,
    all_boxes: np.ndarray,
    box_starts: np.ndarray,
    positions: np.ndarray,
    thresholds: np.ndarray,
    order: np.ndarray,
    group_starts: np.ndarray,
    skew: float,
    level: float,
    sign: int,
) -> int:
    """Numba compiles the branches on `variance_tables` away, so plain counts pay nothing."""
    width, z, m, v = expected.shape[1], sums[0], sums[1], sums[2]
    violated, tail = 0, 1 / 3 if skew == 0 else 2.0  # the scale of Bernstein's bound
    for group in range(len(cells)):
        shift_y, shift_x = cells[group, 0], cells[group, 1]
        for place in range(group_starts[group], group_starts[group + 1]):
            k = order[place]
            boxes = all_boxes[box_starts[k] : box_starts[k + 1]]
            count, error = positions[k, 1], box_error * len(boxes)
            limit = thresholds[k] * thresholds[k]
            reported = limit * level * level
            for word in range(len(words)):
                words[word] = 0
            for y in range(first, min(last, positions[k, 0])):
                if variance_tables is None and len(boxes) == len(count_tables) == 1:
                    start, down = (
                        (y + boxes[0, 0]) * (width + 1) + boxes[0, 1],
                        boxes[0, 2] * (width + 1),
                    )
                    if _row_is_clear(
                        flat_counts, flat_table, start, down, boxes[0, 3], count, reported, error
                    ):
                        continue
                for part in range(len(count_tables)):
                    row_sums(count_tables[part], boxes, y, count, z, 1.0 if part else 0.0)
                row_sums(table, boxes, y, count, m, 0.0)
                if variance_tables is None:
                    flagged = _screen(z, m, count, reported, error, sign, suspect)
                else:
                    row_sums(variance_tables[0], boxes, y, count, v, 0.0)
                    if skew > 0:
                        flagged = _screen_excess(
                            z, m, v, count, reported, error, sign, skew, suspect
                        )
                    else:
                        flagged = _screen_noisy(z, m, v, count, reported, error, sign, suspect)
                if not flagged:
                    continue
                row = cell_starts[group] + ((y - first) >> shift_y) * ((width >> shift_x) + 1)
                for word in range(len(words)):
                    if words[word] == 0:
                        continue
                    for x in range(8 * word, 8 * word + 8):
                        if not suspect[x]:
                            continue
                        # Bernstein's lower bound convicts most without a logarithm.
                        gap = max(abs(m[x] - z[x]) - error, 0.0)
                        if variance_tables is None:
                            value = 3 * gap * gap / (z[x] + 2 * (m[x] + error) + 1e-300)
                            if value <= limit:
                                value = _statistic(z[x], m[x])
                                if _in_doubt(z[x], m[x], value - limit, error):
                                    value = _statistic(z[x], _direct_sum(expected, boxes, y, x))
                        else:
                            noise = region_sum(variance_tables, boxes, y, x)
                            spread = noise + max(m[x], 0.0) + max(z[x] - m[x], 0.0) * tail
                            value = gap * gap / (spread + 2 * error + 1e-300)
                            if value <= limit:
                                value = _noisy_statistic(z[x], m[x], noise, skew)
                                if _in_doubt(z[x], m[x], value - limit, error):
                                    exact = _direct_sum(expected, boxes, y, x)
                                    value = _noisy_statistic(z[x], exact, noise, skew)
                        violated += value > limit
                        cell = row + (x >> shift_x)
                        if value > reported and value > best[cell] * limit:
                            best[cell] = value / limit
                            worst[cell, 0], worst[cell, 1], worst[cell, 2] = k, y, x
                            worst[cell, 3] = 1 if m[x] > z[x] else -1
    return violated
