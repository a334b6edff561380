"""Pictures of finished results. They are drawn from the files, so a later run can draw them."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._progress import tracking
from ..detector.arrays import Index
from ..io import split_name
from ..notes import Notes
from ..pipeline.comparing import compare
from ..pipeline.loop import run
from ..pipeline.measuring import Measurer
from ..reports.display import contrast, planes_with_signal
from ..reports.view import View
from .inputs import Counts, OpenFile, open_task
from .maps import per_exposure
from .planning import Task

_LONGEST_CUT = 600  # planes; of a longer stack it takes every n-th
_MOST_CHANNELS = 32


def views_of(image: Counts, planes: list[Index]) -> list[View]:
    """Of an image and its candidate."""
    found = compare(image.planes, image.candidate, planes)
    counts, candidate = image.planes.read, image.candidate
    unit = per_exposure(image.header, image.planes.config, Notes()).metadata.get("unit")
    return [
        View(image.header, at, _plain(counts(at)), _plain(candidate(at)), *found[at], unit)
        for at in planes
    ]


def _plain(plane: Any) -> np.ndarray:
    return np.atleast_2d(np.ma.filled(np.ma.asarray(plane, np.float64), np.nan))


@contextmanager
def _finished(task: Task) -> Iterator[tuple[OpenFile, Counts | None]]:
    """The counts with the result as their candidate, and likewise with its error map."""
    with ExitStack() as stack, tracking(None, 1):
        file, *errors = (
            stack.enter_context(open_task(replace(task, companion=path), links=True))
            for path in (task.result, task.error)
            if path
        )
        yield file, errors[0].images[0] if errors else None


def _views(task: Task, file: OpenFile, errors: Counts | None, planes: list[Index]) -> list[View]:
    image = file.images[0]
    views = views_of(image, planes)
    if errors:
        views = [replace(view, error=_plain(errors.candidate(view.index))) for view in views]
    if task.request.rings:
        source = image.planes.afresh()
        measured = run(source, Measurer(source.config, file.planes), only=planes)
        rows = {index: found for index, _, found in measured}
        views = [replace(view, features=rows[view.index]) for view in views]
    return views


def write_preview(task: Task, linked: bool) -> None:
    from ..reports.preview import Cut, draw_preview  # Matplotlib is slow to import

    assert task.figure
    with _finished(task) as (file, errors):
        image, cut = file.images[0], None
        [view] = _views(task, file, errors, planes_with_signal(image.header, image.candidate)[0])
        if linked and (axis := image.planes.layout.axis) is not None:
            stride = -(-(length := image.header.planes_shape[axis]) // _LONGEST_CUT)
            row = max(range(len(view.result)), key=lambda row: contrast(view.result[row]))
            lane = [
                (*view.index[:axis], at, *view.index[axis + 1 :]) for at in range(0, length, stride)
            ]
            rows = [
                [_plain(read(at)[row])[0] for at in lane]
                for read in (image.planes.read, image.candidate)
            ]
            cut = Cut(axis, row, stride, np.array(rows))
        draw_preview(task.figure, split_name(task.source)[0].name, view, cut)


def write_run_page(path: Path, tasks: list[Task], entries: list[dict[str, Any]]) -> None:
    from ..reports.page import Card, write_page

    def views(task: Task, count: int) -> list[View]:
        with _finished(task) as (file, errors):
            image = file.images[0]
            channels = planes_with_signal(image.header, image.candidate, count)[:_MOST_CHANNELS]
            return _views(task, file, errors, [index for planes in channels for index in planes])

    pairs = zip(tasks, entries, strict=True)
    cards = [
        Card(task.name or task.source.name, entry, partial(views, task)) for task, entry in pairs
    ]
    write_page(path, cards, tasks[0].request.history)
