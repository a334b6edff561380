"""A job's files, opened as stacks with their candidates or labels."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._progress import steps
from ..config import Config, InputConfig
from ..detector import arrays, check_same_shape
from ..detector.arrays import Index
from ..errors import InputError, naming
from ..io import Header, Source, open_image, open_images, split_name
from ..io.source import Frames, assemble, by_planes, frames_of, in_order, reframed
from ..notes import Topic
from ..pipeline.executor import Report
from ..pipeline.stack import Stack
from ..verdict import Verdict, merged
from .maps import check_same_sky, grid_image, map_notes, maps_within


class FileImage(NamedTuple):
    """`label` names it in messages, if the file has several."""

    header: Header
    stack: Stack
    label: str

    @property
    def number(self) -> int:
        return self.header.metadata["number"]


@contextmanager
def open_stacks(
    path: Path,
    config: Config,
    candidate: Path | None = None,
    *,
    grid: Path | None = None,
    links: bool = False,
    blurred: bool = False,
    fit: bool = True,
) -> Iterator[list[FileImage]]:
    """The images to work on: all of the file's, or the chosen one, but never one of the maps.

    Events are binned on the grid of a map, or else of the candidate or the image `grid`. If the
    images are `blurred`, they get their PSFs, which `fit` refines.
    """
    file = split_name(path)[0]
    maps, like = maps_within(file, config), partial(grid_image, config, candidate or grid)
    wanted = with_last_axis_linked(path, config)
    with ExitStack() as files, naming(file.name):
        every = files.enter_context(open_images(path, wanted, config.limits, like=like))
        sources = [image for image in every if image.header.metadata["number"] not in maps]
        if not sources:
            key = maps[every[0].header.metadata["number"]]
            raise InputError(
                f"{key} is the counts themselves: choose its image as {file.name}[EXT]"
            )
        check_same_sky(sources[0].header, config)
        stacks = [Stack.of_file(source, config, links and not blurred) for source in sources]
        stacks = [_with_psf(stack, fit) if blurred else stack for stack in stacks]
        stacks[0] = stacks[0].with_notes(Topic.FILE, *map_notes(config))
        if candidate:
            given = files.enter_context(open_images(candidate, None, config.limits))
            for at, one in enumerate(_paired(sources, given)):
                notes = (f"the candidate: {note}" for note in one.header.metadata["notes"])
                stack = replace(stacks[at], paired=_reader(one, sources[at].header))
                stacks[at] = stack.with_notes(Topic.FILE, *notes)
        yield [
            FileImage(source.header, stack, _label(source.header) if len(sources) > 1 else "")
            for source, stack in zip(sources, stacks, strict=True)
        ]


def _with_psf(stack: Stack, fit: bool) -> Stack:
    from ..pipeline.instrument import fitted  # SciPy's parts are slow to import

    return fitted(stack.with_psf()) if fit else stack.with_psf()


def _label(header: Header) -> str:
    number, name = header.metadata["number"], header.metadata.get("name")
    return f"image {number} ({name})" if name else f"image {number}"


def in_turn(images: list[FileImage]) -> Iterator[FileImage]:
    """Each gets its share of the progress."""
    return steps(images, (len(image.stack) for image in images))


def combined(images: list[FileImage], reports: list[Report]) -> tuple[Verdict, list[str]]:
    """The file's verdict and its notes, with a failed noise check in front."""
    pairs = zip(images, reports, strict=True)
    notes = [(image.label, note) for image, report in pairs for note in report.notes]
    notes.sort(key=lambda pair: pair[1].topic is not Topic.NOISE_CHECK)
    texts = (f"{label}: {note}" if label else str(note) for label, note in notes)
    verdict = merged([report.verdict for report in reports], [image.label for image in images])
    return verdict, list(dict.fromkeys(texts))


def _reader(candidate: Source, header: Header) -> Callable[[Index], Any]:
    """Integers stay integers beside missing pixels, so that `audit` allows for their rounding."""
    planes, rounded = _laid_out_like(candidate, header), candidate.header.dtype.kind in "iu"

    def read(index: Index) -> Any:
        plane = planes.plane(index)
        if rounded and plane.dtype.kind == "f" and (plane % 1)[np.isfinite(plane)].sum() == 0:
            plane = np.ma.masked_array(np.nan_to_num(plane).astype(np.int64), np.isnan(plane))
        return arrays.numeric(plane, "the candidate")

    return read


def with_last_axis_linked(path: Path, config: Config) -> InputConfig:
    """An index that names the last axis says that it is a spectrum's, and not the planes' X."""
    if config.input.axes or not isinstance(along := config.stack.along, int):
        return config.input
    with open_image(path, config.input, config.limits) as (header, _):
        axes = header.axes
    if len(axes) > 2 and axes.endswith("YX") and along in (-1, len(axes) - 1):
        return config.input.model_copy(update={"axes": "Q" * (len(axes) - 3) + "YXE"})
    return config.input


def _laid_out_like(candidate: Source, header: Header) -> Source:
    """Its format may order the axes otherwise, or not name them and hold the colours last too."""
    own = candidate.header
    letters = set(own.axes)
    if own.axes != header.axes and letters == set(header.axes) and len(letters) == len(own.axes):
        order = [own.axes.index(letter) for letter in header.axes]
        if tuple(own.shape[axis] for axis in order) == header.shape:
            count = len(header.leading)
            if own.axes[count:] == header.axes[count:]:
                return in_order(candidate, header.axes[:count])
            data = assemble(candidate.frames, own).transpose(order)
            return Source(header, frames_of(data, header))
    if own.shape == header.shape:
        return reframed(candidate, header)
    if [n for n in own.planes_shape if n > 1] != [n for n in header.planes_shape if n > 1]:
        check_same_shape(header.planes_shape, own.planes_shape)
    if own.planes_shape == header.planes_shape:
        return candidate
    check_same_shape(header.planes_shape[-2:], own.planes_shape[-2:])
    return by_planes(candidate, Header(header.planes_shape, header.plane_axes + "YX", {}))


def _paired(counts: list[Source], given: list[Source]) -> list[Source]:
    header, frames = given[0]
    has_more_axes = len(header.shape) > len(counts[0].header.shape)
    # Several images, as a format that holds only one stores them.
    if len(given) == 1 < len(counts) == header.shape[0] and has_more_axes:
        each = replace(header, shape=header.shape[1:], axes=header.axes[1:])

        def image(start: int) -> Source:
            return Source(each, Frames(each, lambda number: frames[start + number]))

        return [image(start) for start in range(0, len(frames), prod(each.leading))]
    if len(counts) == 1 < len(given):  # one image was chosen: the same one of the candidate's
        for key in ("name", "number"):
            wanted = counts[0].header.metadata.get(key)
            same = [one for one in given if one.header.metadata.get(key) == wanted]
            if wanted != "" and len(same) == 1:
                return same
    if len(given) != len(counts):
        raise InputError(
            f"the counts have {len(counts)} images and the candidate {len(given)}: "
            "choose one of each, as in counts.tif[0]"
        )
    return given
