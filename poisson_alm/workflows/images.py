"""Denoising, deconvolving or repairing one file. The planes wait in a spool until all are done."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._version import __version__
from ..config import Config, flat_settings
from ..errors import naming
from ..estimates.learned.models import model_hash
from ..files.allowances import statement
from ..files.command import Job, Request
from ..files.inputs import FileImage, combined, in_turn
from ..files.maps import portable
from ..files.planning import Plan
from ..files.record import Entry
from ..files.units import per_exposure
from ..io import split_name, write_images
from ..io.source import Header, Stream, frames_of
from ..io.writing import result_dtype
from ..pipeline.denoising import Denoise
from ..pipeline.executor import Report, Workers, execute
from ..pipeline.repairing import Repair
from ..pipeline.result import ImageOperation
from ..pipeline.sinks import Spool
from .pictures import opened, write_page, write_preview
from .table import DeconvolveCommand, RepairCommand

_PER_PLANE = ("certified", "objective", "gap", "violated", "quantile", "guaranteed", "model_error")
_CAMERA = ("gain", "offset", "read_noise")


def _operation(job: Job, image: FileImage) -> ImageOperation:
    command, config, checkpoint = job.request.command, job.request.config, job.request.checkpoint
    if isinstance(command, RepairCommand):
        return Repair(config, command.weighted)
    if isinstance(command, DeconvolveCommand):
        from ..pipeline.deconvolving import Deconvolve

        return Deconvolve.of(image.stack)
    if checkpoint and image.label:
        checkpoint = checkpoint.with_stem(f"{checkpoint.stem}-image{image.number}")
    return Denoise(config, "error" in job.outputs, checkpoint)


def work(job: Job, workers: Workers | None) -> Entry:
    request, config, source = job.request, job.request.config, split_name(job.source)[0]
    assert job.result
    reports, outputs = [], []
    with opened(job, job.paired) as images, ExitStack() as spools:
        for image in in_turn(images):
            header = per_exposure(image.header, config)
            wide = result_dtype(header, config.output.dtype) == "f8"
            stack = replace(image.stack, dtype=torch.float64 if wide else torch.float32)
            spool = spools.enter_context(Spool(job.result.parent))
            with naming(image.label):
                reports.append(execute(stack, _operation(job, image), spool, workers=workers))
            outputs.append((spool, header))
        verdict, notes = combined(images, reports)
        learned = config.objective.kind == "learned" and not job.paired
        model = model_hash(config.objective.model_file) if learned else None
        program, *settings = history(request, verdict.estimated)
        lines = [program, verdict.line, *settings, *map(str, verdict.cameras), *verdict.psf]
        psfs = images[0].stack.psfs
        lines += statement(
            verdict.model_error, any(i.stack.psfs and i.stack.psfs.fitted for i in images)
        )
        lines += [f"model sha256 {model}"] if model else []
        results = [spool.stream("image", header) for spool, header in outputs]
        notes += [n for n in header.metadata["notes"] if n not in image.header.metadata["notes"]]
        notes += write_images(job.result, results, lines, config.output.dtype, source)
        if "error" in job.outputs:
            errors = [spool.stream("error", header) for spool, header in outputs]
            lines.append("each pixel's standard error")
            write_images(job.outputs["error"], errors, lines, source=source)
        if "psf" in job.outputs and psfs:
            write_images(
                job.outputs["psf"], [_psf_image(psfs.kernels, images[0].header)], [program]
            )
    if "preview" in job.outputs:  # last, so that no preview is newer than its result
        write_preview(job, verdict)
    return job.entry(verdict, notes, model_sha256=model, **_figures(images, reports))


def _psf_image(kernels: np.ndarray, header: Header) -> Stream:
    """With a channel axis and the image's pixel sizes, so that `--psf` takes it as it is."""
    data = kernels.reshape(-1, *kernels.shape[-3:]).swapaxes(0, 1)
    sizes = {axis: step for axis, step in header.pixel_sizes.items() if axis in "ZYX"}
    own = Header(data.shape, "ZCYX", {"pixel_sizes": sizes})
    return Stream(own, frames_of(data, own))


def _figures(images: list[FileImage], reports: list[Report]) -> dict[str, Any]:
    planes = [
        {"image": image.number, "index": list(index), "status": result.status.value}
        | {name: getattr(result, name) for name in (*_PER_PLANE, *_CAMERA)}
        for image, report in zip(images, reports, strict=True)
        for index, result in report.figures.items()
    ]
    gaps = [plane["gap"] for plane in planes]
    return {
        "gap": None if None in gaps else max(gaps, default=None),
        "gain": float(np.median([plane["gain"] for plane in planes])),
        "planes": planes,
    }


def history(request: Request, estimated: Iterable[str]) -> list[str]:
    """The program, what defines the problem, and any other setting that was changed.

    The settings that were `estimated` are left to the verdict, which has them for each channel.
    """
    defaults, problem = flat_settings(Config()), ("constraints.", "objective.", "detector.")
    lines = [f"poisson_alm {__version__} {request.command.name}"]
    left_out = {f"detector.{name}" for name in estimated}
    for key, value in flat_settings(portable(request.config, request.working_folder)).items():
        matters = value != defaults[key] or (key.startswith(problem) and value is not None)
        if matters and key not in left_out:
            lines.append(f"{key}={value}")
    return [*lines, "weighted=True"] if getattr(request.command, "weighted", False) else lines


def summarise(path: Path, plan: Plan, entries: Sequence[Entry]) -> None:
    estimated = {name for entry in entries for name in entry.verdict.estimated}
    write_page(path, plan, entries, history(plan.jobs[0].request, estimated))
