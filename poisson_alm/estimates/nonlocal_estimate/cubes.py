"""One pass over a volume, whose patches are cubes of 4 x 4 x 4 voxels.

Four planes, interleaved 2 x 2, turn each cube into a square of 8 x 8. So the filters for planes
serve here too, and only the search is new.
"""

from itertools import product

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..._kernels import has_kernels, in_threads, lean_finite_kernel
from ..simd import LANES, fma, load, splat, store
from .matching_kernels import INDEX_BITS, NEVER, shuffled_window, smallest
from .passes import Filter, coverage, filtered, references

CUBE = 4
_SQUARE = 8
_REACH = 7  # one row of the search window is one vector
_SPAN = 2 * _REACH + 1
_RANK, _SHIFTS = shuffled_window((_SPAN, _SPAN, LANES), _REACH)


def cube_pass(
    method: Filter, alike: float, guide: Tensor, data: Tensor, pilot: Tensor, variance: Tensor
) -> Tensor:
    """Denoise `data` as `Pass` does. All are float32, with four planes or more of 12 x 12."""
    depths, *across = (references(length, CUBE, CUBE, data.device) for length in data.shape)
    if len(across[1]) == 1:  # work for two threads
        across[1] = across[1][0].tensor_split(2)
    sums = data.new_zeros((2, *data.shape))

    def run(tile: tuple[Tensor, ...]) -> tuple[tuple[slice, ...], Tensor]:
        window = tuple(
            slice(max(int(at[0]) - _REACH, 0), int(at[-1]) + _REACH + 1 + CUBE) for at in tile
        )
        own = (at - part.start for at, part in zip(tile, window, strict=True))
        groups = match_cubes(guide[window], torch.cartesian_prod(*own), method.group, alike)
        return window, _filtered(method, groups, data[window], pilot[window], variance[window])

    for tiles in (list(product(depths, [rows], across[1])) for rows in across[0]):
        for window, part in in_threads(run, tiles):
            sums[:, window[0], window[1], window[2]] += part
    return sums[0] / sums[1]


def _interleaved(volume: Tensor) -> Tensor:
    """(2 H for each plane that a cube can start in, 2 W)."""
    return F.pixel_shuffle(volume.unfold(0, CUBE, 1).movedim(-1, 1), 2).flatten(0, 2)


def _filtered(
    method: Filter, groups: Tensor, data: Tensor, pilot: Tensor, variance: Tensor
) -> Tensor:
    """(2, planes, H, W): the sum of the weighted cubes, and that of their weights."""
    height, width = data.shape[1:]
    z, y, x = groups.unbind(-1)
    for axis in range(3):
        variance = variance.unfold(axis, CUBE, 1).movedim(-1, 0).mean(0)
    at_corners = data.new_zeros((len(variance), 2 * height, 2 * width))
    at_corners[:, : -2 * CUBE + 1 : 2, : -2 * CUBE + 1 : 2] = variance
    planes = (_interleaved(data), _interleaved(pilot), at_corners.flatten(0, 1))
    totals, corners = filtered(method, _SQUARE, 2 * torch.stack([z * height + y, x], -1), *planes)
    both = torch.stack([totals, coverage(corners, _SQUARE)]).view(2, -1, height, 2, width, 2)
    sums = data.new_zeros((2, *data.shape))
    for plane in range(CUBE):
        sums[:, plane : plane + both.shape[1]] += both[:, :, :, plane // 2, :, plane % 2]
    return sums


def match_cubes(guide: Tensor, corners: Tensor, group: int, alike: float) -> Tensor:
    """(references, group, 3): the corners of the cubes nearest to each, as `match` finds them."""
    floor = int(np.float32(alike * CUBE**3).view(np.int32))
    if has_kernels(guide):
        rows = F.pad(guide, (_REACH, LANES)).flatten(0, 1).numpy()
        distances = np.empty((_SPAN, LANES), np.float32)
        keys, kept = np.empty((2, _RANK.size + 32), np.int32)
        found = np.zeros((len(corners), group), np.int32)
        work = (distances, distances.view(np.int32).ravel(), _RANK.ravel(), keys, kept)
        _search(rows, tuple(guide.shape), corners.numpy(), work, floor, found)
        ranks = torch.from_numpy(found)
    else:
        ranks = torch.cat([_nearest(guide, some, group, floor) for some in corners.split(64)])
    return corners[:, None] + torch.from_numpy(_SHIFTS).to(guide.device)[ranks]


def _nearest(guide: Tensor, corners: Tensor, group: int, floor: int) -> Tensor:
    cubes = guide.unfold(0, CUBE, 1).unfold(1, CUBE, 1).unfold(2, CUBE, 1)
    places = corners[:, None] + torch.from_numpy(_SHIFTS).to(guide.device)
    inside = places.clamp(min=0).minimum(places.new_tensor(cubes.shape[:3]) - 1)
    candidates = cubes[inside.unbind(-1)].flatten(2)
    distances = (candidates - candidates[:, :1]).square().sum(2).view(torch.int32)
    keys = distances.clamp(min=floor) >> INDEX_BITS << INDEX_BITS
    keys = keys | torch.arange(_RANK.size).to(keys)
    keys = torch.where((inside == places).all(2), keys, int(NEVER))
    return keys.topk(group, largest=False).indices


@lean_finite_kernel
def _search(
    rows: np.ndarray,
    shape: tuple[int, ...],
    corners: np.ndarray,
    work: tuple[np.ndarray, ...],
    floor: int,
    result: np.ndarray,
) -> None:
    distances, bits, rank, keys, kept = work
    planes, height, width = shape
    least, minus, one = np.int32(floor), splat(-1.0), splat(1.0)
    for number in range(len(corners)):
        z, y, x = corners[number, 0], corners[number, 1], corners[number, 2]
        top, count = z * height + y, 0
        first, last = max(-_REACH, -y), min(_REACH, height - CUBE - y)
        left, right = _REACH - x, _REACH + width - CUBE - x
        for dz in range(max(-_REACH, -z), min(_REACH, planes - CUBE - z) + 1):
            for dy in range(first, last + 1):
                a = b = splat(0.0)
                for line in range(CUBE * CUBE):
                    here = np.uint64(top + line // CUBE * height + line % CUBE)
                    there, own = np.int64(here) + dz * height + dy, np.uint64(x + _REACH)
                    d0 = fma(minus, splat(rows[here, own]), load(rows, there, x))
                    d1 = fma(minus, splat(rows[here, own + np.uint64(1)]), load(rows, there, x + 1))
                    d2 = fma(minus, splat(rows[here, own + np.uint64(2)]), load(rows, there, x + 2))
                    d3 = fma(minus, splat(rows[here, own + np.uint64(3)]), load(rows, there, x + 3))
                    a, b = fma(d0, d0, fma(d1, d1, a)), fma(d2, d2, fma(d3, d3, b))
                store(distances, dy - first, 0, fma(one, a, b))
            place, out = rank[((dz + _REACH) * _SPAN + first + _REACH) * LANES :], keys[count:]
            for i in range((last - first + 1) * LANES):
                key = (max(bits[i], least) & np.int32(-1 << INDEX_BITS)) | place[i]
                out[i] = key if (i & LANES - 1 >= left) & (i & LANES - 1 <= right) else NEVER
            count += (last - first + 1) * LANES
        smallest(keys[:count], kept, result[number])
