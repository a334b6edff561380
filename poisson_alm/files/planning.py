"""From what the user asked for to one task for each file. Nothing here imports torch."""

import hashlib
import math
import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

from .._version import __version__
from ..config import Config, flat_settings
from ..config.psf import NO_PSF
from ..errors import InputError
from ..io import open_images, split_name
from ..io.folders import find_files
from ..io.formats import format_of, named_format, output_format
from ..reports import FIGURE_MARK, REGIONS_MARK
from .finding import Companions, find_counts, is_folder, result_name, result_names
from .maps import setting_files
from .ownership import Output, is_vacant, refuse_inputs

_FIGURE_SUFFIXES = (".png", ".jpg", ".pdf", ".svg")
_PREVIEW_SUFFIX = ".preview.png"
_ANY_PLOT = "Matplotlib"  # the only mark that release 0.2 put in its figures


@dataclass(frozen=True)
class Request:
    """A command's arguments.

    Attributes:
        source: a file, perhaps with `[EXT]`, or a folder.
        output: the result or their folder; `audit`'s JSON report; `measure`'s table.
        companion: the candidate or the labels, or their folder.
        figure: `audit`'s or `measure`'s, or their folder.
    """

    command: Literal["denoise", "deconvolve", "repair", "audit", "measure"]
    source: Path
    output: Path | None
    config: Config
    config_file: Path | None = None
    companion: Path | None = None
    figure: Path | None = None
    checkpoint: Path | None = None
    preview: bool = False
    html: bool = False
    rings: bool = False
    weighted: bool = False
    simultaneous: bool = False
    max_size: float | None = None
    error: bool = False
    overwrite: bool = False
    pattern: str = "*"
    recursive: bool = True
    workers: int = 1
    scheduler: str | None = None

    @property
    def makes_images(self) -> bool:
        return self.command in ("denoise", "deconvolve", "repair")

    @property
    def has_psf(self) -> bool:
        return self.command == "deconvolve" or (
            self.command == "audit" and self.config.psf.is_given
        )

    @property
    def history(self) -> list[str]:
        """The program, what defines the problem, and any other setting that was changed."""
        defaults, problem = flat_settings(Config()), ("constraints.", "objective.", "detector.")
        lines = [f"poisson_alm {__version__} {self.command}"]
        for key, value in flat_settings(self.config).items():
            if value != defaults[key] or (key.startswith(problem) and value is not None):
                lines.append(f"{key}={value}")
        return lines + ["weighted=True"] * self.weighted

    @property
    def previews(self) -> bool:
        return self.preview or (self.rings and not self.html)

    @property
    def folder(self) -> Path | None:
        """Of a folder's record. For a report it is hidden, and lasts until that is written."""
        if self.output is None or self.makes_images:
            return self.output
        return self.output.with_name(f".{self.output.name}.parts")


@dataclass(frozen=True)
class Task:
    """One file of counts. `name` is its path below the folder, or None for a single file.

    `result` is its image, or its rows for `measure`'s table.
    """

    request: Request
    name: str | None
    source: Path
    companion: Path | None = None
    result: Path | None = None
    figure: Path | None = None
    regions: Path | None = None
    error: Path | None = None

    @property
    def outputs(self) -> list[Output]:
        """Those that the user sees."""
        images = self.request.makes_images
        marks = (
            (self.result if images else None, None),
            (self.error, None),
            (self.regions, REGIONS_MARK),
        )
        figure = (self.figure, _ANY_PLOT if images else FIGURE_MARK)
        return [Output(path, mark) for path, mark in (*marks, figure) if path]


class Plan(NamedTuple):
    """`unread` are in formats that are not read. A single file has `images` and `planes`."""

    tasks: list[Task]
    inputs: list[Path]
    unread: tuple[Path, ...] = ()
    images: tuple[str, ...] = ()
    planes: int = 0


def plan(request: Request) -> Plan:
    """Raises InputError if the paths make no sense."""
    given = [path for path in (request.source, request.companion, request.config_file) if path]
    for file in (split_name(path)[0] for path in given):
        if not file.exists():
            raise InputError(f"{file} does not exist")
    if request.has_psf and not request.config.psf.is_given:
        raise InputError(NO_PSF)
    table = request.output if request.command == "measure" else None
    if table and (table.suffix.lower() != ".csv" or table.is_dir()):
        raise InputError(f"cannot write the table to {table}: name a .csv file")
    companions = None
    if request.companion and is_folder(request.companion):
        companions = Companions(request.companion, "label image" if table else "candidate")
    found = (_folder if is_folder(request.source) else _file)(request, companions)
    results = {task.result: task for task in found.tasks}
    if taken := next(
        (results[t.error] for t in found.tasks if t.error and t.error in results), None
    ):
        raise InputError(f"the result of {taken.name} would have an error map's name: rename it")
    own = [task.companion for task in found.tasks if task.companion]
    return found._replace(inputs=[*found.inputs, *own, *given, *setting_files(request.config)])


def check_figure_name(figure: Path | None) -> None:
    if figure and figure.suffix.lower() not in _FIGURE_SUFFIXES:
        raise InputError(f"cannot draw to {figure.name}: name it .png, .jpg, .pdf or .svg")


def _file(request: Request, companions: Companions | None) -> Plan:
    file, output, config = split_name(request.source)[0], request.output, request.config
    check_figure_name(request.figure)
    with open_images(request.source, config.input, config.limits) as images:
        names = tuple(str(image.header.metadata.get("name") or "unnamed") for image in images)
        planes = sum(math.prod(image.header.planes_shape[:-2]) for image in images)
    named = Path(result_name(file))
    companion = companions.of(file, Path(file.name), named) if companions else request.companion
    if output and request.makes_images:
        new_store = named_format(output) == "zarr" and is_vacant(output)
        output = output / named if is_folder(output) and not new_store else output
        output_format(output, file)
    task = _task(request, None, request.source, companion, output)
    return Plan([task], [], images=names, planes=planes)


def _folder(request: Request, companions: Companions | None) -> Plan:
    folder, figures, companion = request.source, request.figure, request.companion
    results = request.output if request.makes_images else None
    if request.checkpoint:
        raise InputError("--checkpoint is for one file: a folder resumes by itself")
    if results and results.exists() and (results.is_file() or format_of(results)):
        raise InputError(f"{results} is a file, and a folder's results need a folder")
    if figures and (figures.is_file() or figures.suffix.lower() in _FIGURE_SUFFIXES):
        raise InputError(f"COUNTS is a folder, so --figure must name one too, not {figures}")
    if companion and not companions and request.command != "measure":
        raise InputError(f"COUNTS is a folder, so CANDIDATE must be one too, not {companion}")
    refuse_inputs(filter(None, (folder, companion)), filter(None, [results]))
    every, _ = find_files(folder, "*", request.recursive, results)
    others = [*companions.files_apart_from(folder)] if companions else []
    others += [split_name(companion)[0]] if companion else []
    # Names are given out among all images, so that they do not depend on the pattern.
    names = result_names(folder, sorted(set(every) - set(others)))
    mark = _ANY_PLOT if request.command == "measure" else FIGURE_MARK
    others += [p for p in every if p.suffix in _FIGURE_SUFFIXES and Output(p, mark).is_marked()]
    found, unread = find_counts(
        folder, request.config, request.pattern, request.recursive, results, others
    )
    tasks = []
    for path in found:
        name, result = path.relative_to(folder), names[path]
        own = companions.of(path, name, result) if companions else companion
        tasks.append(_task(request, name.as_posix(), path, own, results and results / result))
    return Plan(tasks, every, tuple(path.relative_to(folder) for path in unread))


def _error_name(result: Path) -> Path:
    """a.tif has a.error.tif, and a.fits.gz has a.error.fits.gz."""
    stem, suffix = re.fullmatch(
        r"(.*?)((?:\.ome)?(?:\.\w+)?(?:\.gz|\.fz)?)", result.name, re.S
    ).groups()  # type: ignore[union-attr]
    return result.with_name(f"{stem}.error{suffix}")


def _task(
    request: Request, name: str | None, source: Path, companion: Path | None, image: Path | None
) -> Task:
    """With the outputs that follow from the command. `image` is for one that makes images."""
    task, table = partial(Task, request, name, source, companion), request.output
    if request.makes_images:  # a preview that is there is drawn again, or it would be outdated
        preview = Path(f"{image}{_PREVIEW_SUFFIX}")
        drawn = request.previews or Output(preview, _ANY_PLOT).is_marked()
        assert image
        error = image.with_name(result_name(_error_name(image)))
        possible = request.command == "denoise" and request.config.objective.kind == "learned"
        mapped = request.error or (possible and Output(error).is_marked())
        return task(image, preview if drawn else None, None, error if mapped else None)
    figure = request.figure / f"{name}.png" if request.figure and name else request.figure
    if request.command == "audit" or not (table and request.folder):
        return task(None, figure)
    regions = table.parent / (f"{table.stem}_regions/{name}.reg" if name else f"{table.stem}.reg")
    has_regions = not companion and format_of(split_name(source)[0]) == "fits"
    rows = request.folder / hashlib.sha256(ascii(name).encode()).hexdigest()[:24]
    return task(rows, figure, regions if has_regions else None)
