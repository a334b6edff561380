"""Block matching: for each reference patch, the most similar patches nearby."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..._kernels import finite_helper, has_kernels, lean_finite_kernel
from .simd import LANES, aligned_zeros, fma, load, splat, store

# Candidates lie within this many pixels; one row of the window is three vectors.
REACH = 23
_WINDOW = 3 * LANES
INDEX_BITS = 12
NEVER = np.int32(0x7F000000)
# The window's places, the centre first and the rest shuffled; each place's rank in that order; and
# each rank's shift. RandomState's stream is the same in every NumPy.
_CENTRE = REACH * _WINDOW + REACH
_OTHERS = np.random.RandomState(0).permutation(np.delete(np.arange(_WINDOW**2), _CENTRE))
_ORDER = np.append(_CENTRE, _OTHERS)
_RANK = np.argsort(_ORDER).astype(np.int32).reshape(_WINDOW, _WINDOW)
_SHIFTS = np.stack(np.divmod(_ORDER, _WINDOW), axis=1) - REACH


def match(
    guide: Tensor,
    rows: Tensor,
    columns: Tensor,
    patch: int,
    group: int,
    reach: int,
    alike: float = 0.0,
) -> Tensor:
    """(references, group, 2): the corners of each reference's nearest patches, itself first.

    References start at every pair of `rows` and `columns`. Distances keep their 11 leading bits.
    Patches whose mean squared difference is below `alike` tie, and ties are spread over the
    window: choosing among them would pick out patterns in the noise, and draw them as stripes.
    """
    surround = F.pad(guide, (REACH, _WINDOW - REACH, REACH, REACH))
    floor = int(np.float32(alike * patch**2).view(np.int32))
    if has_kernels(guide):
        arrays = (surround.numpy(), rows.numpy(), columns.numpy())
        ranks = torch.from_numpy(_nearest(*arrays, patch, group, reach, floor))
    else:
        ranks = _nearest_torch(surround, rows, columns, patch, group, reach, floor)
    shifts = torch.from_numpy(_SHIFTS)
    found = shifts.to(guide.device).index_select(0, ranks.flatten()).view(-1, group, 2)
    return found + torch.cartesian_prod(rows, columns)[:, None]


def _nearest_torch(
    surround: Tensor,
    rows: Tensor,
    columns: Tensor,
    patch: int,
    group: int,
    reach: int,
    floor: int,
) -> Tensor:
    height, width = surround.shape[0] - 2 * REACH, surround.shape[1] - _WINDOW
    guide = surround[REACH : REACH + height, REACH : REACH + width]
    shifts = torch.arange(-reach, reach + 1, device=guide.device)
    left = shifts[:, None, None] + columns
    keys = []
    for dy in range(-reach, reach + 1):
        moved = surround[REACH + dy : REACH + dy + height].unfold(1, width, 1).transpose(0, 1)
        squares = (moved[REACH + shifts] - guide).square()
        distances = F.avg_pool2d(squares, patch, 1, divisor_override=1)[:, rows][:, :, columns]
        order = torch.from_numpy(_RANK[REACH + dy]).to(guide.device)[REACH + shifts, None, None]
        key = distances.view(torch.int32).clamp(min=floor) >> INDEX_BITS << INDEX_BITS | order
        top = rows[:, None] + dy
        inside = (top >= 0) & (top <= height - patch) & (left >= 0) & (left <= width - patch)
        keys.append(torch.where(inside, key, int(NEVER)).flatten(1))
    nearest = torch.cat(keys).topk(group, dim=0, largest=False).values.T
    return nearest & (1 << INDEX_BITS) - 1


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


def _nearest(
    surround: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    patch: int,
    group: int,
    reach: int,
    floor: int,
) -> np.ndarray:
    shifts, last = np.arange(_WINDOW) - REACH, surround.shape[1] - _WINDOW - patch
    left = columns[:, None] + shifts
    outside = (np.abs(shifts) > reach) | (left < 0) | (left > last)
    order = _RANK.ravel() | np.tile(outside * NEVER, _WINDOW)
    strips = aligned_zeros(int(columns[-1] - columns[0]) + patch, _WINDOW)
    distances = aligned_zeros(len(columns), _WINDOW**2)
    keys, kept = np.empty((2, _WINDOW**2 + 32), np.int32)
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
                for lane in range(0, _WINDOW, LANES):
                    total = splat(0.0)
                    for x in range(columns[c] - first, columns[c] - first + patch):
                        total = fma(one, load(strips, x, lane), total)
                    store(distances, c, (dy + REACH) * _WINDOW + lane, total)
        start, count = (lowest + REACH) * _WINDOW, (highest - lowest + 1) * _WINDOW
        for c in range(len(columns)):
            value, place = bits[c, start:], order[c, start:]
            for i in range(count):
                distance = value[i] if value[i] > least else least
                keys[i] = (distance & np.int32(-1 << INDEX_BITS)) | place[i]
            smallest(keys[:count], kept, result[r * len(columns) + c])
