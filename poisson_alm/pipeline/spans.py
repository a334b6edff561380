"""Where a stack is cut into chunks. That depends on its shape alone, and not on who does them."""

import math
from collections.abc import Container, Iterator
from itertools import groupby, islice, pairwise
from typing import NamedTuple

from ..detector.arrays import Index
from ..io.source import lanes
from .stack import Stack

_OVERLAP = 4  # planes on either side of a chunk, which it sees and does not solve
_LONGEST, _SHORTEST = 24, 6  # planes that a chunk solves; it is shorter for large planes
_WIDEST_OVERLAP = 16
_VOXELS, _BATCH_PIXELS = 2**25, 2**22


class Span(NamedTuple):
    """The planes that a chunk sees, and the places of those that it solves.

    They are `linked` neighbours, or else a batch.
    """

    planes: list[Index]
    wanted: range
    linked: bool = True


def cuts(stack: Stack, length: int) -> Iterator[tuple[range, range]]:
    """Along an axis: the places that each chunk sees, and which of those it solves.

    A 3-D PSF needs more neighbours, and so gets as deep a chunk as fits.
    """
    overlap, fitting = _OVERLAP, _VOXELS // math.prod(stack.layout.planes_shape[-2:])
    longest = min(max(fitting, _SHORTEST), _LONGEST)
    psf_planes = stack.psfs.kernels.shape[-3] if stack.psfs else 1
    if psf_planes > 1:
        overlap = min(psf_planes // 2 + 2 * _OVERLAP, _WIDEST_OVERLAP)
        longest = max(fitting - 2 * overlap, overlap)
    inner = length - 2 * overlap  # a chunk at either end has room to solve more
    count = max(1, math.ceil(inner / longest))
    ends = [0, *(overlap + number * inner // count for number in range(1, count)), length]
    for start, stop in pairwise(ends):
        first = max(start - overlap, 0)
        yield range(first, min(stop + overlap, length)), range(start - first, stop - first)


def spans_along(stack: Stack, axis: int | None, only: Container[Index] | None = None) -> list[Span]:
    """Without an axis, each plane is alone. Each span solves some plane that is among `only`."""
    leading = stack.layout.leading
    return [
        Span([lane[place] for place in seen], wanted)
        for lane in lanes(leading, axis)
        for seen, wanted in cuts(stack, len(lane))
        if only is None or any(lane[seen[place]] in only for place in wanted)
    ]


def batched(stack: Stack, single: list[Span]) -> Iterator[Span]:
    """Several planes at a time, for a GPU."""
    size = min(max(_BATCH_PIXELS // math.prod(stack.layout.planes_shape[-2:]), 1), _LONGEST)
    for _, alike in groupby((span.planes[0] for span in single), stack.layout.is_alpha):
        while batch := list(islice(alike, size)):
            yield Span(batch, range(len(batch)), linked=False)
