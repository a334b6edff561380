"""Solving the planes of an array or a file in order, through a window along the linked axis.

Where a stack is cut depends on its shape alone, so it does not matter who solves which piece.
"""

import ctypes
import math
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice, pairwise, product, repeat
from typing import NamedTuple

from torch import Tensor

from ..detector import Notes
from ..detector.arrays import Array, Index
from .axes import can_link
from .job import Job
from .result import Result

Plane = tuple[Index, Array]
Solved = tuple[Result[Tensor], Notes]

_OVERLAP = 4  # planes on either side of a piece, which it sees and does not solve
_LONGEST, _SHORTEST = 24, 6  # planes that a piece solves; it is shorter for large planes
_VOXELS = 2**25


class Span(NamedTuple):
    """The places along the linked axis that a piece solves, and those that it draws on."""

    wanted: range
    seen: range

    @property
    def within(self) -> range:
        """The wanted places, counted from the first that is seen."""
        return range(self.wanted.start - self.seen.start, self.wanted.stop - self.seen.start)


def spans(length: int, plane: Sequence[int]) -> list[Span]:
    longest = min(max(_VOXELS // math.prod(plane), _SHORTEST), _LONGEST)
    inner = length - 2 * _OVERLAP  # a piece at either end has room to solve more
    count = max(1, math.ceil(inner / longest))
    ends = [0, *(_OVERLAP + number * inner // count for number in range(1, count)), length]
    return [
        Span(range(start, stop), range(max(start - _OVERLAP, 0), min(stop + _OVERLAP, length)))
        for start, stop in pairwise(ends)
    ]


def _return_free_memory() -> None:
    """glibc keeps what the network freed, in holes that would grow from piece to piece."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


class Piece(NamedTuple):
    """One plane, or linked neighbours, with all that another process needs to solve them."""

    job: Job
    planes: list[Plane]
    wanted: range = range(1)
    candidate: Array | None = None

    def solve(self) -> Iterator[Solved]:
        job, images = self.job, deque[Tensor]()
        readings = {place: job.read(*plane) for place, plane in enumerate(self.planes)}
        if len(readings) > 1 or (job.network_device and can_link(job.config)):
            images += job.linked_estimates(list(readings.values()), self.wanted)
            readings = {place: readings[place] for place in self.wanted}
            _return_free_memory()
        for place in self.wanted:
            notes: Notes = {}
            index, image = self.planes[place][0], images.popleft() if images else None
            result = job.solve(index, readings.pop(place), self.candidate, notes, estimate=image)
            yield result, notes


class Solver(NamedTuple):
    """Who solves the pieces: `start` may hand one on, and up to `ahead` are started early."""

    start: Callable[[Piece], Iterator[Solved]] = Piece.solve
    ahead: int = 0


def _linked_rounds(
    job: Job, planes: Iterator[Plane], shape: Sequence[int], axis: int
) -> Iterator[list[Piece]]:
    """For each span, one piece for each index on the axes that come after the linked one."""
    lanes = math.prod(shape[axis + 1 : -2])
    for _ in range(math.prod(shape[:axis])):
        window: dict[int, list[Plane]] = {}
        for span in spans(shape[axis], shape[-2:]):
            window = {place: window[place] for place in span.seen if place in window}
            window |= {at: list(islice(planes, lanes)) for at in span.seen if at not in window}
            yield [
                Piece(job, list(lane), span.within) for lane in zip(*window.values(), strict=True)
            ]


def solve_planes(
    job: Job,
    planes: Iterable[Plane],
    shape: Sequence[int],
    axis: int | None,
    notes: Notes,
    *,
    candidates: Iterable[Array | None] = repeat(None),
    solver: Solver | None = None,
    skipped: Callable[[Index], bool] = lambda index: False,
) -> Iterator[tuple[Index, Array, Result[Tensor] | None]]:
    """Each plane with its result, or with None if it is `skipped`.

    `planes` come in the C order of `shape`, which is (..., H, W), and are linked along `axis`.
    """
    start, ahead = solver or Solver()
    rounds: Iterator[list[Piece]]
    if axis is None:
        pairs = zip(planes, candidates, strict=False)
        rounds = ([Piece(job, [plane], candidate=candidate)] for plane, candidate in pairs)
    else:
        rounds = _linked_rounds(job, iter(planes), shape, axis)
    started: deque[list[tuple[Piece, Iterator[Solved] | None]]] = deque()

    def finish() -> Iterator[tuple[Index, Array, Result[Tensor] | None]]:
        lanes = started.popleft()
        for place, (piece, results) in product(lanes[0][0].wanted, lanes):
            result, found = next(results) if results else (None, {})
            notes.update(found | notes)
            yield *piece.planes[place], result

    for lanes in rounds:
        started.append([(p, None if skipped(p.planes[0][0]) else start(p)) for p in lanes])
        if (len(started) - 1) * len(lanes) >= ahead:
            yield from finish()
    while started:
        yield from finish()
