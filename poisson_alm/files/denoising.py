"""Denoising, deconvolving or repairing one file. Stacks pass through a chunk at a time."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._version import __version__
from ..config import Config, flat_settings
from ..detector.arrays import Index
from ..estimates.learned.models import model_hash
from ..io import split_name, write_images
from ..io.writing import result_dtype, stream_of
from ..measuring.rows import Row
from ..notes import Notes
from ..pipeline.deconvolving import Deconvolver
from ..pipeline.denoising import Denoiser
from ..pipeline.loop import Workers, run
from ..pipeline.measuring import Measurer
from ..reports.preview import Preview
from .inputs import Counts, OpenFile, open_task
from .maps import per_exposure
from .planning import Task
from .record import message

_PER_PLANE = ("objective", "gap", "violated", "quantile", "gain", "offset", "read_noise")


def denoise_file(task: Task, workers: Workers | None) -> dict[str, Any]:
    """Denoise a file's images, or repair a candidate for them. Returns most of its entry."""
    request, config, target = task.request, task.request.config, task.result
    repairs = request.command == "repair"
    denoiser: Any = Denoiser(config, repairs=repairs, weighted=request.weighted)
    model = model_hash(config.objective.model_file) if denoiser.links else None
    denoiser = Deconvolver(config) if request.has_psf else denoiser
    planes: list[dict[str, Any]] = []

    def results(image: Counts, preview: Preview | None) -> Iterator[tuple[Index, np.ndarray]]:
        path, number = request.checkpoint, image.header.metadata["number"]
        if path and len(file.images) > 1:
            path = path.with_stem(f"{path.stem}-image{number}")
        own = replace(denoiser, checkpoint=path) if path else denoiser
        with file.working_on(image):
            for index, values, result in run(image.planes, own, image.candidate, workers=workers):
                if result:
                    place = {"image": number, "index": list(index), "status": result.status.value}
                    planes.append(
                        place | {n: getattr(result, n) for n in (*_PER_PLANE, "guaranteed")}
                    )
                    if preview:
                        preview.see(index, np.asarray(values), result.image)
                yield index, result.image.numpy() if result else np.asarray(values)

    with open_task(task, links=not repairs) as file:
        first, source, streams = file.images[0], split_name(task.source)[0], []
        preview = Preview(first.header, first.planes.layout.axis if denoiser.links else None)
        assert target
        for image in file.images:
            header = per_exposure(image.header, config, image.planes.notes)
            wide = result_dtype(header, config.output.dtype) == "f8"
            image.planes.dtype = torch.float64 if wide else torch.float32
            made = results(image, preview if image is first and task.figure else None)
            axis = image.planes.layout.axis if denoiser.links else None
            streams.append(stream_of(made, header, axis, target, source))
        history = _history(request.command, config) + ["weighted=True"] * request.weighted
        told = [line for i in file.images if i.planes.psfs for line in i.planes.psfs.told]
        history += (told := list(dict.fromkeys(told)))
        history += [f"model sha256 {model}"] if model else []
        file.remarks += write_images(target, streams, history, config.output.dtype, source)
        if task.figure:  # last, so that no preview is newer than its result
            index, values, _ = preview.plane
            reading = first.planes.detector.read(index, values, first.planes.dtype)
            preview.draw(task.figure, reading, _features(file, index) if request.rings else None)
    gaps = [plane["gap"] for plane in planes]
    along = [
        image.header.plane_axes[axis]
        for image in file.images
        if (axis := image.planes.layout.axis) is not None and not repairs
    ]
    return {
        "status": next((p["status"] for p in planes if p["status"] != "converged"), "converged"),
        "gap": None if None in gaps else max(gaps, default=None),
        "violated": sum(plane["violated"] for plane in planes),
        "guaranteed": all(plane["guaranteed"] for plane in planes),
        "gain": float(np.median([plane["gain"] for plane in planes])),
        "along": along[-1] if along else None,
        "linked": bool(along) and denoiser.links,
        "model_sha256": model,
        **({"psf": told} if told else {}),
        **file.noise,
        "notes": file.notes,
        "planes": planes,
    }


def _history(command: str, config: Config) -> list[str]:
    """The program, what defines the problem, and any other setting that was changed."""
    defaults, problem = flat_settings(Config()), ("constraints.", "objective.", "detector.")
    lines = [f"poisson_alm {__version__} {command}"]
    for key, value in flat_settings(config).items():
        if value != defaults[key] or (key.startswith(problem) and value is not None):
            lines.append(f"{key}={value}")
    return lines


def _features(file: OpenFile, index: Index | None = None) -> list[Row]:
    """What `measure` lists for a plane of the first image; by default for its first."""
    source = replace(file.images[0].planes, notes=Notes())
    index = (0,) * len(source.layout.leading) if index is None else index
    [(_, _, rows)] = run(source, Measurer(source.config, file.planes), only={index})
    return rows or []


def write_run_sheet(path: Path, tasks: list[Task], entries: list[dict[str, Any]]) -> None:
    from ..reports.sheet import Card, write_sheet

    def features(task: Task) -> list[Row]:
        with open_task(task) as file:
            return _features(file)

    cards = [
        Card(
            entry,
            message(entry),
            task.source,
            task.result,
            partial(features, task) if task.request.rings else None,
        )
        for task, entry in zip(tasks, entries, strict=True)
    ]
    write_sheet(path, cards, tasks[0].request.config)
