"""Overlapping tiles of a volume, which fade into each other."""

from collections.abc import Callable, Sequence
from itertools import product

import torch
from torch import Tensor

from ..._progress import steps
from ..learned.tiles import fading_spans

Window = tuple[slice, ...]
Tiling = Sequence[tuple[int, int]]  # for each axis: the longest side, and the overlap of two tiles


def in_tiles(
    work: Callable[[Window], Tensor],
    shape: Sequence[int],
    tiling: Tiling,
    margins: Sequence[int] = (0, 0, 0),
) -> Tensor:
    """`work` gives the values (..., d, h, w) in a window and in the margins around it.

    The result has margins too, which come from the tiles at the border.
    """
    axes = [fading_spans(length, *tile) for length, tile in zip(shape, tiling, strict=True)]
    tiles, total = list(product(*axes)), None
    for tile in steps(tiles):
        values = work(window := tuple(span for span, _ in tile))
        if len(tiles) > 1:
            for axis, ((span, weights), margin) in enumerate(zip(tile, margins, strict=True)):
                before, after = span.start == 0, span.stop == shape[axis]
                ends = [weights.new_full((margin,), float(end)) for end in (before, after)]
                weights = torch.cat([ends[0], weights, ends[1]]).to(values)
                values = values * weights.view(-1, *[1] * (2 - axis))
        if total is None:
            whole = (length + 2 * margin for length, margin in zip(shape, margins, strict=True))
            total = values.new_zeros((*values.shape[:-3], *whole))
        planes, rows, columns = grown(window, margins)
        total[..., planes, rows, columns] += values
    assert total is not None
    return total


def grown(window: Window, margins: Sequence[int]) -> Window:
    """A window of the field with its margins, as a window of the field with its margins."""
    return tuple(
        slice(part.start, part.stop + 2 * n) for part, n in zip(window, margins, strict=True)
    )


def network_tiling(planes: int) -> Tiling:
    return ((32, 8), *[(160, 32) if planes > 1 else (640, 64)] * 2)
