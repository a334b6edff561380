"""Denoising, deconvolving or repairing one file. Stacks pass through a chunk at a time."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..detector.arrays import Index
from ..estimates.learned.models import model_hash
from ..io import split_name, write_images
from ..io.writing import Spool, result_dtype, stream_of
from ..pipeline.deconvolving import Deconvolver
from ..pipeline.denoising import Denoiser
from ..pipeline.loop import Workers, run
from .inputs import Counts, open_task
from .maps import per_exposure
from .planning import Task

_PER_PLANE = (
    "objective",
    "gap",
    "violated",
    "quantile",
    "gain",
    "offset",
    "read_noise",
    "guaranteed",
)


def denoise_file(task: Task, workers: Workers | None) -> dict[str, Any]:
    """Make the result of each of a file's images. Returns most of its entry."""
    request, config, target = task.request, task.request.config, task.result
    repairs, mapped = request.command == "repair", bool(task.error)
    denoiser: Any = Denoiser(config, repairs=repairs, weighted=request.weighted, error=mapped)
    model = model_hash(config.objective.model_file) if denoiser.links else None
    denoiser = Deconvolver(config) if request.has_psf else denoiser
    planes: list[dict[str, Any]] = []

    def results(image: Counts, errors: Spool) -> Iterator[tuple[Index, np.ndarray]]:
        path, number = request.checkpoint, image.header.metadata["number"]
        if path and len(file.images) > 1:
            path = path.with_stem(f"{path.stem}-image{number}")
        own = replace(denoiser, checkpoint=path) if path else denoiser
        with file.working_on(image):
            for index, values, result in run(image.planes, own, image.candidate, workers=workers):
                if result:
                    place = {"image": number, "index": list(index), "status": result.status.value}
                    planes.append(place | {name: getattr(result, name) for name in _PER_PLANE})
                if mapped:
                    errors.add(index, result.error.numpy() if result else np.asarray(values))
                yield index, result.image.numpy() if result else np.asarray(values)

    assert target
    with open_task(task, links=not repairs) as file, ExitStack() as stack:
        source, images, maps = split_name(task.source)[0], [], []
        for image in file.images:
            header = per_exposure(image.header, config, image.planes.notes)
            wide = result_dtype(header, config.output.dtype) == "f8"
            image.planes.dtype = torch.float64 if wide else torch.float32
            errors = stack.enter_context(closing(Spool(target.parent)))
            axis = image.planes.layout.axis if denoiser.links else None
            images.append(stream_of(results(image, errors), header, axis, target, source))
            maps += [stream_of(errors, header, axis, task.error, source)] if task.error else []
        told = [line for i in file.images if i.planes.psfs for line in i.planes.psfs.told]
        history = request.history + (told := list(dict.fromkeys(told)))
        history += [f"model sha256 {model}"] if model else []
        file.remarks += write_images(target, images, history, config.output.dtype, source)
        if task.error:
            write_images(task.error, maps, [*history, "each pixel's standard error"], source=source)
    if task.figure:  # last, so that no preview is newer than its result
        from .viewing import write_preview

        write_preview(task, denoiser.links)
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
