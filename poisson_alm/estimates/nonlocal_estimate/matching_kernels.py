"""CPU kernels of `matching`, and the search window that the two share."""

import numpy as np

from ..._kernels import finite_helper, lean_finite_kernel
from ..simd import LANES, aligned_zeros, fma, load, splat, store

# Candidates lie within this many pixels; one row of the window is three vectors.
REACH = 23
WINDOW = 3 * LANES
INDEX_BITS = 12
NEVER = np.int32(0x7F000000)


def shuffled_window(shape: tuple[int, ...], reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Each place's rank, with the centre first and the rest shuffled; and each rank's shift.

    RandomState's stream is the same in every NumPy.
    """
    centre = np.ravel_multi_index((reach,) * len(shape), shape)
    others = np.random.RandomState(0).permutation(np.delete(np.arange(np.prod(shape)), centre))
    order = np.append(centre, others)
    shifts = np.stack(np.unravel_index(order, shape), axis=1) - reach
    return np.argsort(order).astype(np.int32).reshape(shape), shifts


RANK, SHIFTS = shuffled_window((WINDOW, WINDOW), REACH)


@finite_helper
def smallest(keys: np.ndarray, kept: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with the smallest of distinct non-negative keys, in order, with few branches."""
    low, high, count = np.int32(0), NEVER, len(out)
    while high - low > 1:  # bisect until few keys are left
        middle, below = np.int32(low + (high - low) // 2), np.int32(0)
        for i in range(len(keys)):
            below = np.int32(below + np.int32(keys[i] < middle))
        if below < count:
            low = middle
        else:
            high = middle
            if below <= count + 8:
                break
    found = np.uint64(0)
    for i in range(len(keys)):
        kept[found] = keys[i]
        found += np.uint64(keys[i] < high)
    span = (np.int64(found) + 31) // 32 * 32
    for i in range(np.int64(found), span):
        kept[i] = NEVER
    for i in range(found):
        key, place = kept[i], np.int32(0)
        for j in range(span):
            place = np.int32(place + np.int32(kept[j] < key))
        if place < count:
            out[place] = key & (1 << INDEX_BITS) - 1


def nearest(
    surround: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    patch: int,
    group: int,
    reach: int,
    floor: int,
) -> np.ndarray:
    shifts, last = np.arange(WINDOW) - REACH, surround.shape[1] - WINDOW - patch
    left = columns[:, None] + shifts
    outside = (np.abs(shifts) > reach) | (left < 0) | (left > last)
    order = RANK.ravel() | np.tile(outside * NEVER, WINDOW)
    strips = aligned_zeros(int(columns[-1] - columns[0]) + patch, WINDOW)
    distances = aligned_zeros(len(columns), WINDOW**2)
    keys, kept = np.empty((2, WINDOW**2 + 32), np.int32)
    result = np.zeros((len(rows) * len(columns), group), np.int32)
    work = (strips, distances, distances.view(np.int32), order, keys, kept)
    _search(surround, rows, columns, work, (patch, reach, floor), result)
    return result


@lean_finite_kernel
def _search(
    surround: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    work: tuple[np.ndarray, ...],
    settings: tuple[int, int, int],
    result: np.ndarray,
) -> None:
    """`order` holds each candidate's rank, and bars those that lie beyond the sides."""
    strips, distances, bits, order, keys, kept = work
    patch, reach, floor = settings
    height, first, span = surround.shape[0] - 2 * REACH, columns[0], len(strips)
    least = np.int32(floor)
    one, minus = splat(1.0), splat(-1.0)
    for r in range(len(rows)):
        y = rows[r]
        lowest, highest = max(-reach, -y), min(reach, height - patch - y)
        for dy in range(lowest, highest + 1):
            # strips[x, dx]: the squared difference down one column of the patch
            for x in range(span):
                a = b = c2 = splat(0.0)
                for i in range(y + REACH, y + REACH + patch):
                    here = splat(surround[np.uint64(i), np.uint64(first + x + REACH)])
                    d0 = fma(minus, here, load(surround, i + dy, first + x))
                    d1 = fma(minus, here, load(surround, i + dy, first + x + LANES))
                    d2 = fma(minus, here, load(surround, i + dy, first + x + 2 * LANES))
                    a, b, c2 = fma(d0, d0, a), fma(d1, d1, b), fma(d2, d2, c2)
                store(strips, x, 0, a)
                store(strips, x, LANES, b)
                store(strips, x, 2 * LANES, c2)
            for c in range(len(columns)):
                for lane in range(0, WINDOW, LANES):
                    total = splat(0.0)
                    for x in range(columns[c] - first, columns[c] - first + patch):
                        total = fma(one, load(strips, x, lane), total)
                    store(distances, c, (dy + REACH) * WINDOW + lane, total)
        start, count = (lowest + REACH) * WINDOW, (highest - lowest + 1) * WINDOW
        for c in range(len(columns)):
            value, place = bits[c, start:], order[c, start:]
            for i in range(count):
                distance = value[i] if value[i] > least else least
                keys[i] = (distance & np.int32(-1 << INDEX_BITS)) | place[i]
            smallest(keys[:count], kept, result[r * len(columns) + c])
