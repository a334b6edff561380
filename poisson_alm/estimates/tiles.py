"""Overlapping tiles of a volume, which fade into each other."""

import math
from collections.abc import Callable, Sequence
from itertools import product

import torch
from torch import Tensor

from .._kernels import in_threads
from .._progress import steps

Window = tuple[slice, ...]
Tiling = Sequence[tuple[int, int]]  # for each axis: the longest side, and the overlap of two tiles

_STRIDE = 8  # tiles start at multiples of this, so that the networks see one grid in all of them
_AT_ONCE = 16  # tiles whose results wait in memory


def fading_spans(length: int, longest: int, overlap: int) -> list[tuple[slice, Tensor]]:
    """Equal tiles along one axis, with weights that fade from one to the next and sum to 1."""
    if length <= longest:
        return [(slice(0, length), torch.ones(length, dtype=torch.float32))]
    count = math.ceil((length - overlap) / (longest - overlap))
    stride = _STRIDE * math.ceil((length - overlap) / count / _STRIDE)
    rise = ((torch.arange(overlap, dtype=torch.float32) + 0.5) * 2 / overlap - 0.5).clamp(0, 1)
    spans = []
    for number in range(count):
        start, last = number * stride, number == count - 1
        weights = rise.new_ones(length - start if last else stride + overlap)
        if number:
            weights[:overlap] *= rise
        if not last:
            weights[-overlap:] *= 1 - rise
        spans.append((slice(start, start + len(weights)), weights))
    return spans


def in_tiles(
    work: Callable[[Window], Tensor],
    shape: Sequence[int],
    tiling: Tiling,
    margins: Sequence[int] = (0, 0, 0),
    threaded: bool = False,
) -> Tensor:
    """`work` gives the values (..., d, h, w) in a window and in the margins around it.

    The result has margins too, which come from the tiles at the border.
    """
    axes = [fading_spans(length, *tile) for length, tile in zip(shape, tiling, strict=True)]
    tiles, total = list(product(*axes)), None

    def faded(tile: Sequence[tuple[slice, Tensor]]) -> tuple[Window, Tensor]:
        window = tuple(span for span, _ in tile)
        values = work(window)
        for axis, ((span, weights), margin) in enumerate(zip(tile, margins, strict=True)):
            if len(axes[axis]) > 1:
                before, after = span.start == 0, span.stop == shape[axis]
                ends = [weights.new_full((margin,), float(end)) for end in (before, after)]
                weights = torch.cat([ends[0], weights, ends[1]]).to(values)
                values = values * weights.view(-1, *[1] * (2 - axis))
        return grown(window, margins), values

    count = _AT_ONCE if threaded else 1
    batches = [tiles[first : first + count] for first in range(0, len(tiles), count)]
    for batch in steps(batches, map(len, batches)):
        done = in_threads(faded, batch, long=True) if batch[1:] else [faded(batch[0])]
        for (planes, rows, columns), values in done:
            if total is None:
                whole = (length + 2 * margin for length, margin in zip(shape, margins, strict=True))
                total = values.new_zeros((*values.shape[:-3], *whole))
            total[..., planes, rows, columns] += values
    assert total is not None
    return total


def grown(window: Window, margins: Sequence[int]) -> Window:
    """A window of the field with its margins, as a window of the field with its margins."""
    return tuple(
        slice(part.start, part.stop + 2 * n) for part, n in zip(window, margins, strict=True)
    )
