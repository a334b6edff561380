"""A job's files as streams of planes: the counts, their detector, and a candidate for them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import prod
from pathlib import Path

import numpy as np

from ..config import Config, InputConfig
from ..detector import Detector, arrays, check_same_shape
from ..detector.arrays import Index
from ..errors import InputError
from ..io import Header, Source, open_image, open_images, split_name
from ..io.source import Frames, assemble, by_planes, frames_of, reframed
from .maps import maps_within

Plane = tuple[Index, np.ndarray]

_MOST_CHANNELS = 32


@contextmanager
def naming(path: Path) -> Iterator[None]:
    name = split_name(path)[0].name
    try:
        yield
    except InputError as error:
        if name in str(error):
            raise
        raise InputError(f"{name}: {error}") from None


def label(header: Header) -> str:
    """One of a file's several images, in a message."""
    name = header.metadata.get("name")
    return f"image {header.metadata['number']}" + (f" ({name})" if name else "")


def planes_of(source: Source, name: str = "the image") -> Iterator[Plane]:
    """Every plane with its index in `planes_shape`, in C order."""
    header = source.header
    for index, frame in zip(np.ndindex(header.leading), source.frames, strict=True):
        planes = header.as_planes(arrays.numeric(frame, name))
        yield from (((*index, *at), planes[at]) for at in np.ndindex(planes.shape[:-2]))


def plane_count(images: list[Source]) -> int:
    return sum(prod(image.header.planes_shape[:-2]) for image in images)


def without_alpha(header: Header, index: Index, values: np.ndarray) -> np.ndarray:
    """A plane of transparency becomes one of missing pixels."""
    return np.full(values.shape, np.nan) if header.is_alpha(index) else values


def file_detector(path: Path, header: Header, config: Config) -> Detector:
    """The detector of an image, which may read the file once more to estimate its gain."""

    def planes() -> Iterator[Plane]:
        with open_image(path, header.metadata["choice"], config.limits) as source:
            for index, values in planes_of(source):
                yield index, without_alpha(header, index, values)

    lossy = header.metadata.get("lossy", False)
    return Detector.of(planes, header.planes_shape, config, axes=header.plane_axes, lossy=lossy)


def _layout_notes(header: Header, config: Config) -> list[str]:
    """What is left out of an image, or may be misread."""
    if header.metadata.get("alpha"):
        return ["its alpha channel is transparency, and is neither denoised nor audited"]
    shape, axes = header.shape, header.axes
    unnamed = len(shape) > 2 and axes[-3] in "ZQI" and not config.input.axes
    if unnamed and 1 < shape[-1] <= _MOST_CHANNELS and 2 * shape[-1] < min(shape[-3:-1]):
        return [
            f"shape {shape} is read as planes of {shape[-2]} x {shape[-1]}: if its last axis is "
            f"channels or time, set input.axes to {axes[:-3]}YXC or {axes[:-3]}YXT"
        ]
    return []


def _with_last_axis_linked(path: Path, config: Config) -> InputConfig:
    """An index that names the last axis says that it is a spectrum's, and not the planes' X."""
    if config.input.axes or not isinstance(along := config.stack.along, int):
        return config.input
    with open_image(path, config.input, config.limits) as (header, _):
        axes = header.axes
    if len(axes) > 2 and axes.endswith("YX") and along in (-1, len(axes) - 1):
        return config.input.model_copy(update={"axes": "Q" * (len(axes) - 3) + "YXE"})
    return config.input


@contextmanager
def open_counts(path: Path, config: Config) -> Iterator[list[Source]]:
    """The images to work on: all of the file's, or the chosen one, but never one of the maps."""
    file = split_name(path)[0]
    maps = maps_within(file, config)
    with open_images(path, _with_last_axis_linked(path, config), config.limits) as every:
        images = [image for image in every if image.header.metadata["number"] not in maps]
        if not images:
            key = maps[every[0].header.metadata["number"]]
            raise InputError(
                f"detector.{key} is the counts themselves: choose its image as {file.name}[EXT]"
            )
        yield [Source(h.with_notes(*_layout_notes(h, config)), frames) for h, frames in images]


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


@contextmanager
def open_candidates(
    path: Path, counts: list[Source], config: Config
) -> Iterator[tuple[list[Source], list[str]]]:
    """A candidate for each image of the counts, with the same planes; and the file's notes."""
    with open_images(path, None, config.limits) as given:
        given = _paired(counts, given)
        notes = [f"the candidate: {note}" for one in given for note in one.header.metadata["notes"]]
        yield [_laid_out_like(one, c.header) for one, c in zip(given, counts, strict=True)], notes
