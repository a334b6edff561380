"""The one loop: it reads each chunk of a stack as photons, and gives it to an operation."""

from collections import Counter, deque
from collections.abc import Callable, Container
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._kernels import lending_threads
from .._progress import steps
from ..alm.trainer import own_mode
from ..detector import Detector, Reading
from ..detector.arrays import Array, Index
from ..detector.raster import Raster
from ..errors import naming
from ..notes import Note, Notes, Topic
from ..verdict import ChannelNoise, Verdict, defect_phrases, distinct, worst_check
from .spans import Span, spans_along
from .stack import Stack

_MIXED = (
    "neighbouring pixels belong to a colour mosaic or to shifted lines, and this mixes them: take "
    "each colour alone, such as [0::2, 1::2], or align the lines first"
)
Window = tuple[slice, ...]
# What hands on some work and gives the function that waits for its value, and how many chunks are
# started before they are needed.
Workers = tuple[Callable[[Callable[[], Any]], Callable[[], Any]], int]


class Chunk(NamedTuple):
    """A span's planes as photons, with the candidate, labels or prior `paired` with each."""

    readings: list[Reading]
    paired: list[Any]
    wanted: range
    linked: bool

    @property
    def solved(self) -> list[Reading]:
        return self.readings[self.wanted.start : self.wanted.stop]


class PlaneResult(NamedTuple):
    """The `outputs` go to the sink by their names, and the `figures` stay for the report."""

    outputs: dict[str, Any]
    figures: Any = None


class PlaneReport(NamedTuple):
    figures: Any
    notes: tuple[Note, ...]
    camera: ChannelNoise
    noise_check: str
    trusted: bool
    removed: Counter[str]
    raster: Raster


class Report(NamedTuple):
    """`figures` are the operation's own, for each plane that is no transparency."""

    verdict: Verdict
    notes: Notes
    figures: dict[Index, Any]


class Sink(Protocol):
    """It takes each output by its name and its plane. A dict will do."""

    def __setitem__(self, key: tuple[str, Index], value: Any, /) -> None: ...


class _Dropping:
    def __setitem__(self, key: tuple[str, Index], value: Any) -> None:
        pass


class Operation:
    """What is done with the planes. It holds settings alone, so that any process can run it."""

    dtype: torch.dtype | None = None  # in which the planes are read, if not the stack's

    @property
    def follows_raster(self) -> bool:
        """Whether it keeps a mosaic's colours, or a scan's shifted lines, from being mixed."""
        return False

    @property
    def pictures(self) -> tuple[str, ...]:
        """The outputs that are images like the input, and keep its transparency."""
        return ()

    def spans(self, stack: Stack, only: Container[Index] | None = None) -> list[Span]:
        """By default each plane is alone, unless a 3-D PSF links it."""
        return spans_along(stack, stack.layout.axis if stack.psfs else None, only)

    def pairing(self, stack: Stack, window: Window | None) -> Callable[[Index], Any]:
        """What goes with each plane into its chunk."""
        return stack.paired

    def __call__(self, chunk: Chunk) -> list[PlaneResult]:
        """For each solved plane. What the user should hear goes into its reading's notes."""
        raise NotImplementedError

    def finish(self, stack: Stack, planes: dict[Index, PlaneReport]) -> Report:
        return report_of(stack, planes, "converged")


def report_of(stack: Stack, planes: dict[Index, PlaneReport], status: str, **facts: Any) -> Report:
    """What every operation reports. `facts` are its own fields of the verdict."""
    notes, cameras = Notes(stack.notes), dict[str, ChannelNoise]()
    own = [axis for axis in range(len(stack.layout.leading)) if axis not in stack.detector.shared]
    for index, plane in planes.items():
        notes.extend(plane.notes, stack.plane_name(index))
        name = stack.plane_name(index, own)
        cameras.setdefault(name, replace(plane.camera, name=name))
    rasters = dict.fromkeys(plane.raster for plane in planes.values())
    verdict = Verdict(
        status,
        noise_check=worst_check(plane.noise_check for plane in planes.values()),
        cameras=distinct(cameras.values()),
        confident=all(plane.trusted for plane in planes.values()),
        plane_count=len(planes),
        defects=defect_phrases([plane.removed for plane in planes.values()], rasters),
        psf=tuple(stack.psfs.descriptions) if stack.psfs else (),
        **facts,
    )
    return Report(verdict, notes, {index: plane.figures for index, plane in planes.items()})


def execute(
    stack: Stack,
    operation: Operation,
    sink: Sink = _Dropping(),  # noqa: B008
    *,
    workers: Workers | None = None,
    spans: list[Span] | None = None,
    window: Window | None = None,
    paired: Callable[[Index], Any] | None = None,
) -> Report:
    """Without a sink the outputs are dropped. `spans` and `window` take a part of the stack.

    `paired` takes the place of the operation's own pairing.
    """
    start, ahead = workers or (partial, 0)
    spans = operation.spans(stack) if spans is None else spans
    work = partial(_process, operation, stack.detector, operation.dtype or stack.dtype, window)
    unstarted = deque(span for span in spans if not stack.layout.is_alpha(span.planes[0]))
    paired = paired or operation.pairing(stack, window)
    started, planes = deque[Callable[[], Any]](), {}
    for span in steps(spans, (len(span.wanted) for span in spans)):
        indices = [span.planes[place] for place in span.wanted]
        if stack.layout.is_alpha(indices[0]):
            for name, index in product(operation.pictures, indices):
                sink[name, index] = stack.read(index)
            continue
        while unstarted and len(started) <= ahead:
            later = unstarted.popleft()
            stored = [(stack.plane_name(i), stack.read(i), paired(i)) for i in later.planes]
            started.append(start(partial(work, later, stored)))
        for index, (outputs, planes[index]) in zip(indices, started.popleft()(), strict=True):
            for name, value in outputs.items():
                sink[name, index] = value
    return operation.finish(stack, planes)


def _process(
    operation: Operation,
    detector: Detector,
    dtype: torch.dtype,
    window: Window | None,
    span: Span,
    stored: list[tuple[str, Array, Any]],
) -> list[tuple[dict[str, Any], PlaneReport]]:
    """`stored` has each plane's name, its values and what is paired with it."""
    first, readings = stored[0][1], []
    device = first.device.type if isinstance(first, Tensor) else "cpu"
    with own_mode(), torch.autocast(device, enabled=False):
        for index, (name, values, _) in zip(span.planes, stored, strict=True):
            with naming(name), lending_threads():
                reading = detector.read(index, values, dtype, name)
            if any(reading.raster) and not operation.follows_raster:
                reading.notes.add(Topic.RASTER, _MIXED)
            readings.append(reading.cropped(window) if window else reading)
        chunk = Chunk(readings, [paired for _, _, paired in stored], span.wanted, span.linked)
        results = operation(chunk)
    return [
        (outputs, _plane_report(reading, figures))
        for (outputs, figures), reading in zip(results, chunk.solved, strict=True)
    ]


def _plane_report(reading: Reading, figures: Any) -> PlaneReport:
    model = reading.model
    correlated = bool(model.estimated and model.fit and model.fit.is_correlated)
    facts: Any = {"estimated": model.estimated, "correlated": correlated, "assumed": model.assumed}
    camera, notes = ChannelNoise("", **reading.camera, **facts), tuple(reading.notes)
    check, trusted = model.check.value, model.is_trusted
    return PlaneReport(figures, notes, camera, check, trusted, reading.removed, reading.raster)
