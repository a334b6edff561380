"""Measuring one file. Stacks pass through a plane at a time."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from .._atomic import atomic_path
from ..errors import InputError
from ..measuring.rows import Row
from ..notes import Notes
from ..pipeline.denoising import Denoiser
from ..pipeline.loop import Workers, run
from ..pipeline.measuring import NO_LABELS, Measurer, label_planes, object_numbers
from ..reports.measurement import MeasurementFigure
from ..reports.positions import records, sky_of
from ..reports.regions import write_regions
from .inputs import open_task
from .labels import read_labels
from .planning import Task


def measure_file(task: Task, workers: Workers | None) -> dict[str, Any]:
    """Write a file's rows for the table, its regions and its figure. Returns most of its entry.

    All planes of all its images share alpha.
    """
    config, figure, count, ringed = task.request.config, MeasurementFigure(), 0, list[Row]()
    spots = 0
    assert task.result
    with open_task(task) as file, atomic_path(task.result) as path, path.open("w") as lines:
        headers = [image.header for image in file.images]
        if any(header.metadata.get("result") for header in headers):
            raise InputError("it is a denoised result, and only the counts can be measured")
        given = read_labels(task.companion, headers, config) if task.companion else None
        measurer = Measurer(config, file.planes, task.request.simultaneous, task.request.max_size)
        for number, (image, header) in enumerate(zip(file.images, headers, strict=True)):
            labels = label_planes(given[number] if given else None, header.planes_shape)
            sky, image.planes.dtype = sky_of(header, image.planes.notes), torch.float64
            where: dict[str, Any] = {"file": task.name} if task.name else {}
            where |= {"image": header.metadata["number"]} if len(headers) > 1 else {}
            numbered = object_numbers(image.planes)
            with file.working_on(image):
                for index, values, rows in run(image.planes, measurer, labels, workers=workers):
                    if rows is not None:
                        rows, spots = numbered(rows), spots + sum(r.kind == "spot" for r in rows)
                        lines.writelines(
                            f"{json.dumps(where | r)}\n" for r in records(rows, header, sky)
                        )
                        count, ringed = count + len(rows), ringed + rows if task.regions else []
                        figure.see(number, index, np.asarray(values), labels(index), rows)
        file.remarks += [NO_LABELS] * bool(given and not count)
        if task.regions:  # of a FITS file, one image is read
            write_regions(task.regions, ringed, sky)
        if task.figure:
            image = file.images[figure.image]
            source = replace(image.planes, dtype=torch.float32, notes=Notes())
            chunk = run(source, Denoiser(config), only={figure.index})
            [result] = (result for index, _, result in chunk if result and index == figure.index)
            figure.draw(task.figure, result.image.numpy(), result.offset, image.header)
    return {"status": "measured", "rows": count, "spots": spots, **file.noise, "notes": file.notes}
