"""From what the user asked for to one job for each file. Nothing here imports torch."""

import hashlib
import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from ..io import open_images, split_name
from ..io.folders import find_files
from ..io.formats import exists, format_of, named_format, output_format
from .command import Job, Request
from .finding import PairedFiles, find_counts, is_folder, result_name, result_names
from .maps import setting_files
from .ownership import is_vacant, refuse_inputs

_FIGURE_SUFFIXES = (".png", ".jpg", ".pdf", ".svg")


class Plan(NamedTuple):
    """`unread` are in formats that are not read. A single file has `images` and `planes`."""

    jobs: list[Job]
    inputs: list[Path]
    unread: tuple[Path, ...] = ()
    images: tuple[str, ...] = ()
    planes: int = 0


def plan(request: Request) -> Plan:
    """Raises InputError if the arguments make no sense."""
    if request.workers < 1:
        raise InputError(f"workers must be 1 or more, not {request.workers}")
    given = [path for path in (request.source, request.paired, request.config_file) if path]
    for file in (split_name(path)[0] for path in given):
        if not exists(file):
            raise InputError(f"{file} does not exist")
    request.command.check(request)
    paired, pairing = None, request.command.pairing
    if pairing and request.paired and is_folder(request.paired):
        paired = PairedFiles(request.paired, pairing)
    found = (_folder if is_folder(request.source) else _file)(request, paired)
    others = {path for job in found.jobs for path in job.outputs.values()}
    for job in found.jobs:
        if job.result in others:
            raise InputError(f"the result of {job.name} would be named as an error map: rename it")
    own = [job.paired for job in found.jobs if job.paired]
    return found._replace(inputs=[*found.inputs, *own, *given, *setting_files(request.config)])


def check_figure_name(figure: Path | None) -> None:
    if figure and figure.suffix.lower() not in _FIGURE_SUFFIXES:
        raise InputError(f"cannot draw to {figure.name}: name it .png, .jpg, .pdf or .svg")


def _file(request: Request, paired: PairedFiles | None) -> Plan:
    file, output, config = split_name(request.source)[0], request.output, request.config
    check_figure_name(request.figure)
    with open_images(request.source, config.input, config.limits) as images:
        names = tuple(str(image.header.metadata.get("name") or "unnamed") for image in images)
        planes = sum(math.prod(image.header.planes_shape[:-2]) for image in images)
    named = Path(result_name(file))
    own = paired.of(file, Path(file.name), named) if paired else request.paired
    if output and request.command.writes_images:
        new_store = named_format(output) == "zarr" and is_vacant(output)
        output = output / named if is_folder(output) and not new_store else output
        output_format(output, file)
    return Plan([_job(request, None, request.source, own, output)], [], images=names, planes=planes)


def _folder(request: Request, paired: PairedFiles | None) -> Plan:
    folder, figures, pairing = request.source, request.figure, request.command.pairing
    results = request.output if request.command.writes_images else None
    if request.checkpoint:
        raise InputError("--checkpoint is for one file: a folder resumes by itself")
    if results and results.exists() and (results.is_file() or format_of(results)):
        raise InputError(f"{results} is a file, and a folder's results need a folder")
    if figures and (figures.is_file() or figures.suffix.lower() in _FIGURE_SUFFIXES):
        raise InputError(f"COUNTS is a folder, so --figure must name one too, not {figures}")
    if pairing and pairing.is_result and not paired:
        raise InputError(f"COUNTS is a folder, so CANDIDATE must be one too, not {request.paired}")
    refuse_inputs(filter(None, (folder, request.paired)), filter(None, [results]))
    every, _ = find_files(folder, "*", request.recursive, results)
    others = [*paired.files_apart_from(folder)] if paired else []
    others += [split_name(request.paired)[0]] if request.paired else []
    found, unread = find_counts(
        folder, request.config, request.pattern, request.recursive, results, others
    )
    # Names are given out among all images, so that they do not depend on the pattern.
    names, jobs = result_names(folder, sorted({*every, *found} - {*others})), []
    for path in found:
        name, result = path.relative_to(folder), names[path]
        own = paired.of(path, name, result) if paired else request.paired
        jobs.append(_job(request, name.as_posix(), path, own, results and results / result))
    drawn = {path for job in jobs for path in job.outputs.values()} - set(found)
    protected = [path for path in every if path not in drawn]
    return Plan(jobs, protected, tuple(path.relative_to(folder) for path in unread))


def _job(
    request: Request, name: str | None, source: Path, paired: Path | None, result: Path | None
) -> Job:
    if request.folder and not request.command.writes_images:
        result = request.folder / hashlib.sha256(ascii(name).encode()).hexdigest()[:24]
    job = Job(request, name, source, paired, result)
    outputs = request.command.outputs(job)
    if request.figure:
        outputs["figure"] = request.figure / f"{name}.png" if name else request.figure
    return replace(job, outputs=outputs)
