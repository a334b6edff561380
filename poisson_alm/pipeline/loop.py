"""The one loop: it cuts a source into chunks, reads each as photons, and gives it to a task.

Where a stack is cut depends on its shape alone, so it does not matter who works on which chunk.
"""

import math
from collections import deque
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import groupby, islice, pairwise
from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

import torch
from torch import Tensor

from .._kernels import lending_threads
from .._progress import steps
from ..alm.trainer import own_mode
from ..detector import Detector, NoiseModel, Reading
from ..detector.arrays import Array, Index
from ..errors import InputError
from ..io.source import lanes
from ..notes import Notes
from .source import PlaneSource

Outcome = TypeVar("Outcome", covariant=True)

_OVERLAP = 4  # planes on either side of a chunk, which it sees and does not solve
_LONGEST, _SHORTEST = 24, 6  # planes that a chunk solves; it is shorter for large planes
_WIDEST_OVERLAP = 16
_VOXELS, _BATCH_PIXELS = 2**25, 2**22


class Task(Protocol[Outcome]):
    """What is done with the planes. A task that `links` them gets neighbours along that axis."""

    @property
    def links(self) -> bool: ...

    def __call__(
        self, readings: list[Reading], wanted: range, companions: list[Any], /
    ) -> Sequence[Outcome]:
        """An outcome for each wanted plane. What the user should hear goes into its reading."""


@runtime_checkable
class Batching(Protocol):
    def batched(self, device: torch.device) -> Task[Any] | None:
        """The task for planes that are not linked, if it gains from getting several at once."""


class Span(NamedTuple):
    """The places along the linked axis that a chunk draws on, and which of those it solves."""

    seen: range
    wanted: range


class Chunk(NamedTuple):
    """A plane, a batch or linked neighbours, with all that another process needs for them."""

    task: Task[Any]
    detector: Detector
    dtype: torch.dtype
    planes: list[tuple[Index, Array]]
    wanted: range
    companions: list[Any]

    def process(self) -> list[tuple[Any, Notes, NoiseModel]]:
        values, readings = self.planes[0][1], []
        device = values.device.type if isinstance(values, Tensor) else "cpu"
        with own_mode(), torch.autocast(device, enabled=False):
            for index, values in self.planes:
                with naming_plane(index), lending_threads():
                    readings.append(self.detector.read(index, values, self.dtype))
            outcomes = self.task(readings, self.wanted, self.companions)
        solved = zip(outcomes, (readings[place] for place in self.wanted), strict=True)
        return [(outcome, r.notes, replace(r.model, fit=None)) for outcome, r in solved]


class Workers(NamedTuple):
    """`start` hands on some work, and gives the function that waits for its value.

    Up to `ahead` chunks are started before they are needed.
    """

    start: Callable[[Callable[[], Any]], Callable[[], Any]] = partial
    ahead: int = 0


def spans(length: int, plane: Sequence[int], psf_planes: int = 1) -> list[Span]:
    """A 3-D PSF needs more neighbours, and so gets as deep a chunk as fits."""
    overlap, fitting = _OVERLAP, _VOXELS // math.prod(plane)
    longest = min(max(fitting, _SHORTEST), _LONGEST)
    if psf_planes > 1:
        overlap = min(psf_planes // 2 + 2 * _OVERLAP, _WIDEST_OVERLAP)
        longest = max(fitting - 2 * overlap, overlap)
    inner = length - 2 * overlap  # a chunk at either end has room to solve more
    count = max(1, math.ceil(inner / longest))
    ends = [0, *(overlap + number * inner // count for number in range(1, count)), length]
    found = []
    for start, stop in pairwise(ends):
        first = max(start - overlap, 0)
        seen = range(first, min(stop + overlap, length))
        found.append(Span(seen, range(start - first, stop - first)))
    return found


def _batches(source: PlaneSource, planes: list[Index]) -> Iterator[tuple[list[Index], range]]:
    size = min(max(_BATCH_PIXELS // math.prod(source.layout.planes_shape[-2:]), 1), _LONGEST)
    for _, alike in groupby(planes, source.layout.is_alpha):
        while batch := list(islice(alike, size)):
            yield batch, range(len(batch))


def run(
    source: PlaneSource,
    task: Task[Outcome],
    companions: Callable[[Index], Any] = lambda index: None,
    *,
    workers: Workers | None = None,
    only: Container[Index] | None = None,
    cuts: Sequence[Span] | None = None,
) -> Iterator[tuple[Index, Array, Outcome | None]]:
    """Each plane's index, values and outcome, in the order of `lanes`. Transparency has None.

    Args:
        companions: gives what goes with a plane: its candidate, or its labels.
        only: leave out the chunks that solve none of these planes.
        cuts: in place of `spans`, for a source that is one chunk of a longer stack.
    """
    layout, (start, ahead) = source.layout, workers or Workers()
    axis = layout.axis if task.links else None
    length = 1 if axis is None else layout.leading[axis]
    cuts = cuts or spans(length, layout.planes_shape[-2:], source.psf_planes)
    work = [
        ([lane[place] for place in seen], wanted)
        for lane in lanes(layout.leading, axis)
        for seen, wanted in cuts
        if only is None or any(lane[seen[place]] in only for place in wanted)
    ]
    device = source.array.device if isinstance(source.array, Tensor) else torch.device("cpu")
    if axis is None and isinstance(task, Batching) and (batched := task.batched(device)):
        task, work = batched, list(_batches(source, [index for [index], _ in work]))
    unstarted, started = deque(work), deque[tuple[Chunk, Callable[[], Any] | None]]()
    for _ in steps(work, (len(wanted) for _, wanted in work)):
        while unstarted and len(started) <= ahead:
            indices, wanted = unstarted.popleft()
            planes = [(index, source.read(index)) for index in indices]
            beside = [companions(index) for index in indices]
            chunk = Chunk(task, source.detector, source.dtype, planes, wanted, beside)
            started.append((chunk, None if layout.is_alpha(indices[0]) else start(chunk.process)))
        chunk, finish = started.popleft()
        outcomes = finish() if finish else []
        for place in chunk.wanted:
            (index, values), outcome = chunk.planes[place], None
            if outcomes:
                outcome, notes, model = outcomes.pop(0)
                source.notes.extend(notes, f"plane {list(index)}" if index else "")
                source.models.add(model)
            yield index, values, outcome


@contextmanager
def naming_plane(index: Index) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not index:
            raise
        raise InputError(f"plane {list(index)}: {error}") from None
