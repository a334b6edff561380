"""A task's files, opened: the counts as sources of planes, and a candidate for them."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._progress import steps
from ..config import CAMERA_NAMES, Config, InputConfig
from ..detector import NoiseCheck, arrays, check_same_shape
from ..detector.arrays import Index
from ..errors import InputError
from ..io import Header, Source, open_image, open_images, split_name
from ..io.source import Frames, assemble, by_planes, frames_of, reframed
from ..notes import Topic
from ..pipeline.source import PlaneSource
from .maps import grid_image, map_notes, maps_within
from .planning import Task


class Counts(NamedTuple):
    """One of a file's images. `candidate` reads the same planes of its candidate, or gives None."""

    header: Header
    planes: PlaneSource
    candidate: Callable[[Index], Any] = lambda index: None


@dataclass
class OpenFile:
    """`remarks` are the notes that are about no single image."""

    images: list[Counts]
    remarks: list[str]

    def __post_init__(self) -> None:
        self.planes = sum(len(image.planes) for image in self.images)
        self._parts = steps(self.images, (len(image.planes) for image in self.images))

    def _label(self, image: Counts) -> str:
        number, name = image.header.metadata["number"], image.header.metadata.get("name")
        return f"image {number}{f' ({name})' if name else ''}: " * (len(self.images) > 1)

    @contextmanager
    def working_on(self, image: Counts) -> Iterator[None]:
        """For each image in turn: it gets its share of the progress, and its name in errors."""
        next(self._parts)
        try:
            yield
        except InputError as error:
            raise InputError(f"{self._label(image)}{error}") from None

    @property
    def notes(self) -> list[str]:
        heard = [(image, note) for image in self.images for note in image.planes.notes]
        heard.sort(key=lambda pair: pair[1].topic is not Topic.NOISE_CHECK)
        own = (f"{self._label(image)}{note}" for image, note in heard)
        return list(dict.fromkeys([*own, *self.remarks]))

    @property
    def noise(self) -> dict[str, Any]:
        """For its entry: the worst check, and whether any noise model is estimated or in doubt."""
        models = [model for image in self.images for model in image.planes.models]
        return {
            "noise_check": NoiseCheck.worst(model.check for model in models).value,
            "estimated": [n for n in CAMERA_NAMES if any(n in m.estimated for m in models)],
            "confident": all(model.is_trusted for model in models),
        }


@contextmanager
def open_task(task: Task, links: bool = False) -> Iterator[OpenFile]:
    config, sharp = task.request.config, task.request.has_psf
    with (
        open_counts(task.source, config, task.companion) as sources,
        naming_file(task.source),
        ExitStack() as stack,
    ):
        planes = [PlaneSource.of_file(one, config, links and not sharp) for one in sources]
        planes = [source.with_psf() if sharp else source for source in planes]
        images = [Counts(one.header, source) for one, source in zip(sources, planes, strict=True)]
        remarks = map_notes(config)
        if task.companion and task.request.command != "measure":
            given = _paired(
                sources, stack.enter_context(open_images(task.companion, None, config.limits))
            )
            remarks += [
                f"the candidate: {n}" for one in given for n in one.header.metadata["notes"]
            ]
            pairs = zip(images, given, strict=True)
            images = [i._replace(candidate=_reader(one, i.header)) for i, one in pairs]
        yield OpenFile(images, remarks)


def _reader(candidate: Source, header: Header) -> Callable[[Index], Any]:
    """Integers stay integers beside missing pixels, so that `audit` allows for their rounding."""
    planes, rounded = _laid_out_like(candidate, header), candidate.header.dtype.kind in "iu"

    def read(index: Index) -> Any:
        plane = planes.plane(index)
        if rounded and plane.dtype.kind == "f" and (plane % 1)[np.isfinite(plane)].sum() == 0:
            plane = np.ma.masked_array(np.nan_to_num(plane).astype(np.int64), np.isnan(plane))
        return arrays.numeric(plane, "the candidate")

    return read


@contextmanager
def naming_file(path: Path) -> Iterator[None]:
    name = split_name(path)[0].name
    try:
        yield
    except InputError as error:
        if name in str(error):
            raise
        raise InputError(f"{name}: {error}") from None


def with_last_axis_linked(path: Path, config: Config) -> InputConfig:
    """An index that names the last axis says that it is a spectrum's, and not the planes' X."""
    if config.input.axes or not isinstance(along := config.stack.along, int):
        return config.input
    with open_image(path, config.input, config.limits) as (header, _):
        axes = header.axes
    if len(axes) > 2 and axes.endswith("YX") and along in (-1, len(axes) - 1):
        return config.input.model_copy(update={"axes": "Q" * (len(axes) - 3) + "YXE"})
    return config.input


@contextmanager
def open_counts(
    path: Path, config: Config, companion: Path | None = None
) -> Iterator[list[Source]]:
    """The images to work on: all of the file's, or the chosen one, but never one of the maps.

    Events are binned on the grid of a map, or else of the candidate or the labels.
    """
    file = split_name(path)[0]
    maps = maps_within(file, config)
    wanted, like = with_last_axis_linked(path, config), partial(grid_image, config, companion)
    with open_images(path, wanted, config.limits, like=like) as every:
        images = [image for image in every if image.header.metadata["number"] not in maps]
        if not images:
            key = maps[every[0].header.metadata["number"]]
            raise InputError(
                f"{key} is the counts themselves: choose its image as {file.name}[EXT]"
            )
        yield images


def _laid_out_like(candidate: Source, header: Header) -> Source:
    """Its format may order the axes otherwise, or not name them and hold the colours last too."""
    own = candidate.header
    letters = set(own.axes)
    if own.axes != header.axes and letters == set(header.axes) and len(letters) == len(own.axes):
        order = [own.axes.index(letter) for letter in header.axes]
        if tuple(own.shape[axis] for axis in order) == header.shape:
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
    if len(given) == 1 < len(counts) == header.shape[0] and len(header.shape) > len(
        counts[0].header.shape
    ):  # several images, as a format that holds only one stores them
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
