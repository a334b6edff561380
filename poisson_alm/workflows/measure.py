"""Measuring one file. All planes of all its images share alpha."""

import json
from collections.abc import Sequence
from dataclasses import replace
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
from ..measuring.rows import Row
from ..pipeline.denoising import Denoise
from ..pipeline.executor import Workers, execute
from ..pipeline.measuring import Measure, numbered_rows
from ..pipeline.sinks import Spool
from ..reports.measurement import MeasurementFigure
from ..reports.positions import records, sky_of
from ..reports.regions import write_regions
from ..reports.table import write_table
from .table import MeasureCommand


def work(job: Job, workers: Workers | None) -> Entry:
    """Write a file's rows for the table, its regions and its figure."""
    config, command, figure = job.request.config, job.request.command, MeasurementFigure()
    assert job.result and isinstance(command, MeasureCommand)
    reports, ringed = [], list[Row]()
    with (
        open_stacks(job.source, config, grid=job.paired) as images,
        atomic_path(job.result) as part,
        part.open("w") as lines,
    ):
        headers, planes = [one.header for one in images], sum(len(one.stack) for one in images)
        if any(header.metadata.get("result") for header in headers):
            raise InputError("it is a denoised result, and only the counts can be measured")
        labels = read_labels(job.paired, headers, config) if job.paired else None
        measure = Measure(config, planes, bool(labels), command.simultaneous, command.max_size)
        for place, image in enumerate(in_turn(images)):
            stack = replace(image.stack, dtype=torch.float64)
            stack = stack.with_labels(labels[place]) if labels else stack
            where: dict[str, Any] = {"file": job.name} if job.name else {}
            where |= {"image": image.number} if image.label else {}
            with naming(image.label), Spool(part.parent) as spool:
                reports.append(execute(stack, measure, spool, workers=workers))
                sky = sky_of(image.header, reports[-1].notes)
                for index, rows in numbered_rows(stack, reports[-1], spool):
                    for record in records(rows, image.header, sky):
                        print(json.dumps(where | record), file=lines)
                    ringed += rows if "regions" in job.outputs else ()
                    figure.see(place, index, stack.paired(index), rows)
        if "regions" in job.outputs:  # of a FITS file, one image is read
            write_regions(job.outputs["regions"], ringed, sky)
        if "figure" in job.outputs:
            _draw(job.outputs["figure"], figure, images[figure.image])
    return job.entry(*combined(images, reports))


def _draw(path: Path, figure: MeasurementFigure, image: FileImage) -> None:
    stack, denoise, denoised = image.stack, Denoise(image.stack.config), dict[Any, Any]()
    with tracking(None, 1):
        report = execute(stack, denoise, denoised, spans=denoise.spans(stack, [figure.index]))
    counts, result = np.asarray(stack.read(figure.index)), denoised["image", figure.index].numpy()
    figure.draw(path, counts, result, report.figures[figure.index].offset, image.header)


def summarise(path: Path, plan: Plan, entries: Sequence[Entry]) -> None:
    pairs = zip(plan.jobs, entries, strict=True)
    parts = [job.result for job, entry in pairs if job.result and not entry.failed]
    if parts:
        write_table(path, parts)
