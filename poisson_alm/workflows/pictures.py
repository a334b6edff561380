"""Pictures of finished results. They are drawn from the files, so a later run can draw them."""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._progress import tracking
from ..detector.arrays import Index
from ..files.command import Job
from ..files.inputs import FileImage, open_stacks
from ..files.planning import Plan
from ..files.record import Entry
from ..files.units import per_exposure
from ..io import split_name
from ..pipeline.comparing import compare
from ..pipeline.executor import execute
from ..pipeline.measuring import Measure
from ..reports.display import contrast, planes_with_signal
from ..reports.view import View
from ..verdict import Verdict
from .table import DeconvolveCommand, ImageCommand

_LONGEST_CUT = 600  # planes; of a longer stack it takes every n-th
_MOST_CHANNELS = 32


def opened(job: Job, candidate: Path | None) -> AbstractContextManager[list[FileImage]]:
    """The counts of a job that makes images."""
    blurred = isinstance(job.request.command, DeconvolveCommand)
    links = not job.paired
    return open_stacks(job.source, job.request.config, candidate, links=links, blurred=blurred)


def views_of(image: FileImage, planes: list[Index]) -> list[View]:
    """Of an image and its candidate."""
    stack = image.stack
    unit = per_exposure(image.header, stack.config).metadata.get("unit")
    return [
        View(image.header, at, _plain(stack.read(at)), _plain(stack.paired(at)), *comparison, unit)
        for at, comparison in zip(planes, compare(stack, planes), strict=True)
    ]


def _plain(plane: Any) -> np.ndarray:
    return np.atleast_2d(np.ma.filled(np.ma.asarray(plane, np.float64), np.nan))


@contextmanager
def _finished(job: Job, count: int, channels: int) -> Iterator[tuple[FileImage, list[View]]]:
    """The first image with its result, and so many planes of each of so many channels."""
    with ExitStack() as files, tracking(None, 1):
        images = files.enter_context(opened(job, job.result))
        image, command = images[0], job.request.command
        chosen = planes_with_signal(image.header, image.stack.paired, count)[:channels]
        planes = [index for channel in chosen for index in channel]
        views = views_of(image, planes)
        if "error" in job.outputs:
            errors = files.enter_context(opened(job, job.outputs["error"]))[0].stack.paired
            views = [replace(view, error=_plain(errors(view.index))) for view in views]
        if isinstance(command, ImageCommand) and command.rings:
            stack, rows = replace(image.stack, paired=lambda index: None), dict[Any, Any]()
            measure = Measure(stack.config, sum(len(one.stack) for one in images))
            execute(stack, measure, rows, spans=measure.spans(stack, planes))
            views = [replace(view, features=rows["rows", view.index]) for view in views]
        yield image, views


def write_preview(job: Job, verdict: Verdict) -> None:
    from ..reports.preview import Cut, draw_preview  # Matplotlib is slow to import

    with _finished(job, 1, 1) as (image, [view]):
        stack, axis, cut = image.stack, image.stack.layout.axis, None
        if verdict.linked and axis is not None:
            length = stack.layout.leading[axis]
            stride = math.ceil(length / _LONGEST_CUT)
            row = max(range(len(view.result)), key=lambda row: contrast(view.result[row]))
            before, after = view.index[:axis], view.index[axis + 1 :]
            lane = [(*before, at, *after) for at in range(0, length, stride)]
            rows = [
                [_plain(read(at)[row])[0] for at in lane] for read in (stack.read, stack.paired)
            ]
            cut = Cut(axis, row, stride, np.array(rows))
        name = split_name(job.source)[0].name
        draw_preview(job.outputs["preview"], name, verdict.headline, view, cut)


def write_page(path: Path, plan: Plan, entries: Sequence[Entry], settings: list[str]) -> None:
    from ..reports import page

    def views(job: Job, count: int) -> tuple[str, list[View]]:
        with _finished(job, count, _MOST_CHANNELS) as (image, found):
            return image.label, found

    cards = [
        page.Card(job.name or job.source.name, entry.verdict, entry.notes, partial(views, job))
        for job, entry in zip(plan.jobs, entries, strict=True)
    ]
    page.write_page(path, cards, settings, plan.unread)
