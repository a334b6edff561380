"""Opening a file in any format, and choosing among its images."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..config import InputConfig, LimitsConfig
from ..errors import InputError
from . import numbered
from .formats import FORMATS, format_of, how_to_convert, module_of, split_name
from .source import (
    Frames,
    Header,
    Image,
    Metadata,
    Part,
    Source,
    assemble,
    check_size,
    has_colours_last,
    reframed,
)

# An image's number or name, or all of a config's `input`.
Choice = int | str | InputConfig | None
# Gives the image, if any, on whose grid an event list is binned.
Like = Callable[[], Header | None] | None

_MOST_LISTED = 12
_HOW = "with input.image, or in brackets after the file's name"


@contextmanager
def _naming_file(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    except Exception as error:  # decoders raise types of their own for a damaged file
        denied = isinstance(error, PermissionError | MemoryError | NotImplementedError)
        cause = "cannot be read" if denied else "is damaged, truncated or in another format"
        raise InputError(f"{path.name} {cause} ({str(error) or type(error).__name__})") from error


def _listed(parts: Iterable[Part]) -> str:
    labels = [
        f"{part.number} ({part.names[0]})" if part.names else f"{part.number}" for part in parts
    ]
    more = len(labels) - _MOST_LISTED
    return ", ".join(labels[:_MOST_LISTED]) + (f" and {more:,} more" if more > 0 else "")


def _matching(parts: list[Part], image: int | str) -> list[Part]:
    if isinstance(image, str):
        exact = [part for part in parts if image in part.names[:1]]
        wanted = image.strip("/ ").replace(", ", ",").casefold()
        return exact or [part for part in parts if wanted in map(str.casefold, part.names)]
    return [part for part in parts if part.number == image]


def _choose(
    parts: list[Part], image: int | str | None, every: bool, noun: str
) -> tuple[list[Part], list[str]]:
    """The parts to read, and a note on those that the user may have meant as well."""
    shown = [part for part in parts if part.shown]
    if image is None:
        meant, matching = shown, [part for part in parts if part.main]
    else:
        meant = matching = _matching(parts, image)
    if not (matching or shown):
        raise InputError("it holds no image")
    if not matching and image is None:
        raise InputError(
            f"it does not say which of its {noun} is the image: choose {_listed(shown)} {_HOW}. "
            "The command info lists their shapes"
        )
    if not matching:
        raise InputError(f"{image!r} is none of its {noun}: {_listed(shown)}")
    chosen = matching if every and image is None else matching[:1]
    numbers = {part.number for part in chosen}
    if not (others := [part for part in meant if part.number not in numbers]):
        return chosen, []
    return chosen, [f"of its {noun}, read {_listed(chosen)}; choose {_listed(others)} {_HOW}"]


def _checked(source: Source, axes: str | None, limits: LimitsConfig) -> Source:
    header = source.header
    if not header.shape or 0 in header.shape:
        raise InputError(f"it holds no image: its shape is {header.shape}")
    if not axes and header.metadata.get("guessed_z") and has_colours_last(header.shape):
        axes = "Q" * (len(header.shape) - 3) + "YXS"
    if axes:
        if len(axes) != len(header.shape):
            raise InputError(f"input.axes is {axes}, and the image has shape {header.shape}")
        letters = dict(zip(header.axes, axes, strict=True))
        sizes = {letters[old]: step for old, step in header.pixel_sizes.items() if old in letters}
        header = replace(header, axes=axes).with_metadata(pixel_sizes=sizes, guessed_z=False)
    check_size(header.leading, header.frame_shape, limits)
    return reframed(source, header)


class Contents(NamedTuple):
    """An open file. `wanted.image` is the choice, by the settings or by `[EXT]`."""

    path: Path
    kind: str
    parts: list[Part]
    wanted: InputConfig
    limits: LimitsConfig

    def chosen(self, every: bool = True) -> tuple[list[Part], list[str]]:
        with _naming_file(self.path):
            return _choose(self.parts, self.wanted.image, every, FORMATS[self.kind].parts)

    def open(self, part: Part, like: Like = None) -> Source:
        grid = [like()] if like and part.takes_grid else []
        with _naming_file(self.path):
            source = _checked(part.open(*grid), self.wanted.axes, self.limits)
        common = Metadata(format=self.kind, number=part.number or 0)
        common |= Metadata(notes=[], pixel_sizes={}, channels=[])

        @lru_cache(1)  # each colour of a frame asks for it
        def read(number: int) -> np.ndarray:
            with _naming_file(self.path):
                return source.frames[number]

        header = replace(source.header, metadata=common | source.header.metadata)
        return Source(header, Frames(header, read))


@contextmanager
def open_contents(
    name: str | os.PathLike[str], choice: Choice, limits: LimitsConfig
) -> Iterator[Contents]:
    path, named = split_name(name)
    wanted = choice if isinstance(choice, InputConfig) else InputConfig()
    image = wanted.image if isinstance(choice, InputConfig) else choice
    wanted = wanted.model_copy(update={"image": image if named is None else named})
    kind = format_of(path)
    if kind and numbered.axis_in(path) and numbered.members(path):
        with ExitStack() as files:
            opened = partial(open_image, image=wanted, limits=limits)
            part = Part(partial(numbered.stacked, path, opened, files), number=0)
            yield Contents(path, kind, [part], InputConfig(), limits)
        return
    if not (path.is_file() or (kind and path.is_dir())):
        raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}")
    if kind is None:
        raise InputError(f"{path.name} is in a format that is not read: {how_to_convert(path)}")
    with ExitStack() as stack:
        with _naming_file(path):
            found = stack.enter_context(module_of(kind).read(path, wanted, limits))
        parts = [p._replace(number=i) if p.number is None else p for i, p in enumerate(found)]
        # One `input.image` serves a folder in which some formats have nothing to choose.
        if named is None and len(parts) == 1 and not parts[0].names:
            wanted = wanted.model_copy(update={"image": None})
        yield Contents(path, kind, parts, wanted, limits)


@contextmanager
def open_images(
    name: str | os.PathLike[str],
    choice: Choice,
    limits: LimitsConfig,
    every: bool = True,
    like: Like = None,
) -> Iterator[list[Source]]:
    """All series, scenes and positions of a file, unless one is chosen."""
    with open_contents(name, choice, limits) as contents:
        parts, notes = contents.chosen(every)
        sources = (contents.open(part, like) for part in parts)
        yield [Source(header.with_notes(*notes), frames) for header, frames in sources]


@contextmanager
def open_image(
    path: str | os.PathLike[str], image: Choice, limits: LimitsConfig
) -> Iterator[Source]:
    """Read one image's header now, and each frame when it is asked for."""
    with open_images(path, image, limits, every=False) as sources:
        yield sources[0]


def read_image(
    path: str | os.PathLike[str], image: Choice = None, *, limits: LimitsConfig | None = None
) -> Image:
    """Read one image of a file, in any supported format, and never rescale its values.

    Args:
        path: may end in `[EXT]`, which takes the place of `image`. A name such as
            "frame_{T}.tif" stands for numbered files, which give one stack along that axis.
        image: the index or name of an extension, series or data set; the first image if None,
            and then `metadata["notes"]` names the others. Or a `Config`'s `input`.
        limits: a `Config`'s `limits`.

    Returns:
        The values, with their axes and metadata.

    Raises:
        InputError: naming the file and the cause.

    Examples:
        >>> import numpy as np, poisson_alm as pa
        >>> pa.write_image("counts.fits", np.ones((4, 6)))
        >>> image = pa.read_image("counts.fits")
        >>> image.data.shape, image.axes
        ((4, 6), 'YX')
    """
    with open_image(path, image, limits or LimitsConfig()) as (header, frames):
        return Image(assemble(frames, header), header.axes, dict(header.metadata))
