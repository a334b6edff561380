"""One pass over an image: match, filter and put back, a tile of reference patches at a time.

Tiles read beyond their edges and add into one picture, so they leave no seams.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..._kernels import has_kernels, in_threads
from ..simd import LANES
from . import filter_kernels
from .filters import Collaborative, Ridge, cosine_basis, haar_basis
from .matching import match
from .matching_kernels import REACH

_TILE = 22  # reference patches along a tile's side
_TILES_AT_ONCE = 32

Filter = Collaborative | Ridge


@cache
def _taper(patch: int) -> np.ndarray:
    """A patch counts for less at its rim."""
    return np.kaiser(patch, 2.0).astype(np.float32)


@dataclass(frozen=True)
class Pass:
    """Filters that share their matching, each with its share of the result."""

    patch: int
    stride: int
    filters: Sequence[tuple[Filter, float]]
    reach: int = REACH
    alike: float = 0.0

    def __call__(self, guide: Tensor, data: Tensor, pilot: Tensor, variance: Tensor) -> Tensor:
        """Denoise `data`, whose pixels have this variance, grouping by `guide`. All are float32."""
        variance = separable_filter(variance, [1 / self.patch] * self.patch)
        sums = data.new_zeros((len(self.filters), 2, *data.shape))
        axes = (references(length, self.patch, self.stride, data.device) for length in data.shape)
        tiles = list(product(*axes))

        def run(tile: tuple[Tensor, ...]) -> tuple[tuple[slice, ...], Tensor]:
            window = tuple(
                slice(
                    max(int(starts[0]) - self.reach, 0), int(starts[-1]) + self.reach + self.patch
                )
                for starts in tile
            )
            rows, columns = (starts - part.start for starts, part in zip(tile, window, strict=True))
            size = max(method.group for method, _ in self.filters)
            groups = match(guide[window], rows, columns, self.patch, size, self.reach, self.alike)
            planes = (data[window], pilot[window], variance[window])
            parts = [filtered(method, self.patch, groups, *planes) for method, _ in self.filters]
            return window, torch.stack(parts)

        for first in range(0, len(tiles), _TILES_AT_ONCE):
            for window, part in in_threads(run, tiles[first : first + _TILES_AT_ONCE]):
                sums[:, :, window[0], window[1]] += part
        result = torch.zeros_like(data)
        for (totals, corners), (_, share) in zip(sums, self.filters, strict=True):
            result.addcdiv_(totals, coverage(corners, self.patch), value=share)
        return result


def references(length: int, patch: int, stride: int, device: torch.device) -> tuple[Tensor, ...]:
    """Where the reference patches start along one axis, tile by tile."""
    last = length - patch
    starts = torch.tensor([*range(0, last, stride), last], device=device)
    return starts.tensor_split(-(-len(starts) // _TILE))


def filtered(
    method: Filter, patch: int, groups: Tensor, data: Tensor, pilot: Tensor, variance: Tensor
) -> Tensor:
    """(2, H, W): the weighted patches, and the weights at their corners."""
    (height, width), taper = data.shape, _taper(patch)
    window = np.outer(taper, taper)
    if has_kernels(data):
        sums = np.zeros((2, height, width + LANES), np.float32)
        planes = (F.pad(plane, (0, LANES)).numpy() for plane in (data, pilot, variance))
        shared: Any = (
            *planes,
            groups.numpy(),
            np.pad(window, ((0, 0), (0, LANES - patch))),
            *sums,
        )
        if isinstance(method, Ridge):
            filter_kernels.ridge(*shared + (method.group, method.strength, method.loading))
        else:
            bases = (haar_basis(method.group), cosine_basis(patch))
            filter_kernels.collaborative(*shared + bases + (method.strength, method.hard))
        return torch.from_numpy(sums)[..., :width]
    top, left = groups[:, : method.group].unbind(-1)
    steps = torch.arange(patch, device=data.device)
    corners = top * width + left
    pixels = corners[..., None] + (steps[:, None] * width + steps).flatten()
    patches, weights = method(data.take(pixels), pilot.take(pixels), variance[top, left], patch)
    patches = patches * weights[..., None] * torch.from_numpy(window).to(data).flatten()
    totals = data.new_zeros(data.numel()).index_add_(0, pixels.flatten(), patches.flatten())
    at_corners = torch.zeros_like(totals).index_add_(0, corners.flatten(), weights.flatten())
    return torch.stack([totals, at_corners]).view(2, height, width)


def coverage(corners: Tensor, patch: int) -> Tensor:
    """Each pixel's weight, from the weights at the patches' corners."""
    return separable_filter(F.pad(corners, (patch - 1, 0, patch - 1, 0)), _taper(patch).tolist())


def separable_filter(image: Tensor, taps: Sequence[float]) -> Tensor:
    """A separable filter, at the positions where it fits."""
    for axis in (0, 1):
        length = image.shape[axis] - len(taps) + 1
        total = image.narrow(axis, 0, length) * taps[0]
        for offset, tap in enumerate(taps[1:], start=1):
            total.add_(image.narrow(axis, offset, length), alpha=tap)
        image = total
    return image
