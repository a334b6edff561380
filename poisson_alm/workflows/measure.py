"""Measuring one file. All planes of all its images share alpha."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._atomic import atomic_path
from .._progress import tracking
from ..errors import InputError, naming
from ..files.command import Job
from ..files.inputs import FileImage, combined, in_turn, open_stacks
from ..files.labels import read_labels
from ..files.planning import Plan
from ..files.record import Entry
from ..files.units import per_exposure
from ..io.sky import sky_of
from ..io.source import lanes
from ..measuring.rows import Row
from ..pipeline.denoising import Denoise
from ..pipeline.executor import Report, Workers, execute
from ..pipeline.measuring import Measure, depth_axis, numbered_rows, spots_within, with_shape
from ..pipeline.sinks import Spool
from ..pipeline.stack import Stack
from ..reports.measurement import MeasurementFigure
from ..reports.positions import records
from ..reports.regions import write_regions
from ..reports.table import Record, write_records, write_table
from .table import MeasureCommand


def work(job: Job, workers: Workers | None) -> Entry:
    """Write a file's rows for the table, its regions and its figure."""
    config, command, figure = job.request.config, job.request.command, MeasurementFigure()
    assert job.result and isinstance(command, MeasureCommand)
    reports, ringed, counted = [], list[Row](), list[Record]()
    labelled = command.is_labelled(job)
    with (
        open_stacks(job.source, config, grid=job.paired) as images,
        atomic_path(job.result) as part,
        part.open("w") as lines,
    ):
        headers, planes = [one.header for one in images], sum(len(one.stack) for one in images)
        if any(header.metadata.get("result") for header in headers):
            raise InputError("it is a denoised result, and only the counts can be measured")
        labels = read_labels(job.paired, headers, config) if job.paired else None
        measure = Measure(config, planes, labelled, command.simultaneous, command.max_size)
        for place, image in enumerate(in_turn(images)):
            stack = replace(image.stack, dtype=torch.float64)
            stack = stack.with_labels(labels[place]) if labels else stack
            stack = with_shape(stack) if config.psf.is_given and not labelled else stack
            where: dict[str, Any] = {"file": job.name} if job.name else {}
            where |= {"image": image.number} if image.label else {}
            with naming(image.label), Spool(part.parent) as spool:
                reports.append(execute(stack, measure, spool, workers=workers))
                sky = sky_of(image.header, reports[-1].notes)
                for index, rows in numbered_rows(stack, reports[-1], spool):
                    for record in records(rows, image.header, sky):
                        print(json.dumps(where | record), file=lines)
                    ringed += rows if "regions" in job.outputs else ()
                    shown = stack.paired(index) if labelled else None
                    figure.see(place, index, shown, rows, None if labelled else depth_axis(stack))
            if command.counts_within:
                counted += [where | record for record in _counted(stack, reports[-1])]
        if command.counts_within:
            write_records(job.outputs["within"], lambda: counted, ())
        if "regions" in job.outputs:  # of a FITS file, one image is read
            write_regions(job.outputs["regions"], ringed, sky)
        if "figure" in job.outputs:
            _draw(job.outputs["figure"], figure, images[figure.image])
    return job.entry(*combined(images, reports))


def _counted(stack: Stack, report: Report) -> Iterator[Record]:
    """The spots in each label, for each channel and frame."""
    axis, leading = depth_axis(stack), stack.layout.leading
    others = [other for other in range(len(leading)) if other != axis]
    for lane in lanes(leading, axis):
        name = stack.plane_name(lane[0], others)
        for label, spots in sorted(spots_within(report, set(lane) & report.figures.keys()).items()):
            yield ({"planes": name} if name else {}) | {"label": label, "spots": spots}


def _draw(path: Path, figure: MeasurementFigure, image: FileImage) -> None:
    """The spots of a z-stack are drawn on its maximum projection too."""
    stack, denoise, denoised = image.stack, Denoise(image.stack.config), dict[Any, Any]()
    with tracking(None, 1):
        report = execute(stack, denoise, denoised, spans=denoise.spans(stack, [figure.index]))
    counts, result = np.asarray(stack.read(figure.index)), denoised["image", figure.index].numpy()
    planes = (np.asarray(stack.read(index)) for index in figure.lane)
    projection = reduce(np.fmax, planes) if len(figure.lane) > 1 else None
    offset = report.figures[figure.index].offset
    unit = per_exposure(image.header, stack.config).metadata.get("unit")
    figure.draw(path, counts, result, projection, offset, image.header, unit)


def summarise(path: Path, plan: Plan, entries: Sequence[Entry]) -> None:
    pairs = zip(plan.jobs, entries, strict=True)
    parts = [job.result for job, entry in pairs if job.result and not entry.failed]
    if parts:
        write_table(path, parts)
