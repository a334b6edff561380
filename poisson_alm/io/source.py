"""What every format's reader returns.

A frame is the unit of reading and writing: a (Y, X) plane, or (Y, X, S) where colour samples are
interleaved, or the one row of a spectrum. Frames come in the C order of the axes before them.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple, TypedDict, Unpack, cast

import numpy as np

from ..config import LimitsConfig
from ..errors import InputError
from .units import Step

MOST_COLOURS = 4  # an unnamed axis that is no longer may well be colours or channels
ALLOWED = "alm_model_error="  # starts a line of a deconvolved result's history
# The letters of `Header.plane_axes`.
AXIS_NAMES = {
    "Z": "depth",
    "T": "time",
    "C": "channel",
    "S": "colour",
    "E": "wavelength or energy",
    "H": "lifetime",
    "R": "position, tile, angle or phase",
    "Q": "unnamed",
}


class Metadata(TypedDict, total=False):
    """What a reader knows of an image. Users get it as a plain dict."""

    # In every format.
    format: str
    number: int  # among the file's images
    name: str
    notes: list[str]
    pixel_sizes: dict[str, Step]
    channels: list[str]
    colours: list[str]  # of the channels, as RRGGBB
    times: list[float]  # in seconds, along T
    unit: str
    alpha: tuple[int, ...]  # the colour samples that are transparency
    lossy: bool
    detector: str  # "camera" or "counts", if the file says
    not_counts: str  # why the values cannot stand for photons
    is_exposure: bool  # of the image on whose grid events are binned
    guessed_z: bool  # the file names no axes
    rows_are_depth: bool  # as in an XZ scan
    along: str  # the axis to link, where the format knows better than the usual order
    result: bool  # a run of ours wrote it
    bits: int
    optics: list[dict[str, Any]]  # for each channel, the `psf` keys that the file gives
    # FITS and MRC, in their libraries' types.
    header: Any
    primary_header: Any
    extended_header: Any
    tables: list[Any]
    sky: bool
    labels: list[str]
    voxel_size: tuple[float, ...]
    # TIFF, with the entries of each dialect.
    resolution: tuple[Any, ...]
    resolution_unit: int
    rgb: bool
    extra_samples: tuple[int, ...]
    imagej: dict[str, Any]
    ome: dict[str, Any]
    shaped: dict[str, Any]
    # HDF5 and Zarr.
    path: str
    order: Sequence[int]  # the stored place of each axis
    axis_names: list[str]
    attributes: dict[str, Any]
    groups: dict[str, dict[str, Any]]  # the attributes of those above the array
    coordinates: dict[str, tuple[Any, dict[str, Any]]]  # NeXus's axes: values and attributes
    ngff: tuple[str, dict[str, Any]]
    zarr_format: int


@dataclass(frozen=True)
class Image:
    """A file's contents.

    Attributes:
        data: the values as stored; NaN where FITS marks them as missing.
        axes: one letter an axis, as tifffile has them: "YX", "YXS" for colour, "TZCYX".
        metadata: "format", "notes", "pixel_sizes", "channels", and more that depend on the format.

    Examples:
        >>> import numpy as np, poisson_alm as pa
        >>> movie = pa.Image(np.random.default_rng(0).poisson(5, (3, 32, 32)), "TYX")
        >>> pa.denoise(movie).image.shape  # its frames are linked along T
        (3, 32, 32)
    """

    data: np.ndarray
    axes: str
    metadata: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Header:
    """An `Image` without its data. `dtype` is the type in which the file stores them."""

    shape: tuple[int, ...]
    axes: str
    metadata: Metadata
    dtype: np.dtype = np.dtype(np.float32)

    def with_metadata(self, **entries: Unpack[Metadata]) -> "Header":
        return replace(self, metadata={**self.metadata, **entries})

    def with_notes(self, *notes: str) -> "Header":
        return self.with_metadata(notes=[*self.metadata.get("notes", ()), *notes])

    @property
    def pixel_sizes(self) -> dict[str, Step]:
        """The step along each axis that the file calibrates, under the axis's letter."""
        return self.metadata.get("pixel_sizes", {})

    @property
    def origin(self) -> str:
        """Where the format's viewers draw the first row, in Matplotlib's words."""
        return "lower" if self.metadata.get("format") in ("fits", "mrc") else "upper"

    @property
    def interleaved(self) -> bool:
        """Whether colours or channels come after Y and X."""
        return self.axes[-3:-1] == "YX"

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return self.shape[-3:] if self.interleaved else self.shape[-2:]

    @property
    def leading(self) -> tuple[int, ...]:
        return self.shape[: -len(self.frame_shape)]

    @property
    def planes_shape(self) -> tuple[int, ...]:
        """The shape as (..., Y, X), with interleaved samples moved in front of Y."""
        return (*self.leading, *self.frame_shape[2:], *(1, *self.frame_shape[:2])[-2:])

    @property
    def plane_axes(self) -> str:
        """A letter of `AXIS_NAMES` for each axis of `planes_shape` but the last two."""
        letters = self.axes[:-3] + self.axes[-1] if self.interleaved else self.axes[:-2]
        if self.metadata.get("guessed_z") and len(letters) > 1:  # it may as well be the channels
            letters = letters.replace("Z", "Q")
        return "".join(a if a in AXIS_NAMES else "R" if a in "MAPVL" else "Q" for a in letters)

    @property
    def has_named_depth(self) -> bool:
        return "Z" in self.plane_axes and not self.metadata.get("guessed_z")

    @property
    def channel_axes(self) -> list[int]:
        return [axis for axis, letter in enumerate(self.plane_axes) if letter in "CS"]

    def plane_name(self, index: Sequence[int], axes: Sequence[int] | None = None) -> str:
        """Such as "depth 12 of 0-39, channel GFP". Planes count from 0, as in the tables."""
        names, parts = self.metadata.get("channels", ()), []
        for axis, (letter, at) in enumerate(zip(self.plane_axes, index, strict=True)):
            length = self.planes_shape[axis]
            if length == 1 or (axes is not None and axis not in axes):
                continue
            word = "plane" if letter == "Q" else re.split("[ ,]", AXIS_NAMES[letter])[0]
            name = names[at] if letter == "C" and at < len(names) and names[at] else at
            parts.append(f"{word} {name}" if letter in "CS" else f"{word} {at} of 0-{length - 1}")
        return ", ".join(parts)

    def frame_index(self, number: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(number, self.leading)))

    def as_planes(self, data: Any) -> np.ndarray:
        """A view of the data, or of one frame, as (..., Y, X)."""
        return np.moveaxis(data, -1, -3) if self.interleaved else np.atleast_2d(data)

    def is_alpha(self, index: tuple[int, ...]) -> bool:
        """Whether the plane at this index of `planes_shape` is transparency."""
        if "S" not in self.axes:
            return False
        return index[min(self.axes.index("S"), len(index) - 1)] in self.metadata.get("alpha", ())


class Frames(Sequence[np.ndarray]):
    """An image's frames. `read` gives one by its number, when it is asked for and in any order."""

    def __init__(self, header: Header, read: Callable[[int], np.ndarray]):
        self._numbers, self._read = range(math.prod(header.leading)), read

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, number: Any) -> Any:
        return self._read(self._numbers[number])

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self._read(number) for number in self._numbers)


class Source(NamedTuple):
    """An image in an open file."""

    header: Header
    frames: Sequence[np.ndarray]

    def plane(self, index: tuple[int, ...]) -> np.ndarray:
        """The (Y, X) plane at this index of `planes_shape`."""
        leading = self.header.leading
        number = np.ravel_multi_index(index[: len(leading)], leading) if leading else 0
        return self.header.as_planes(self.frames[int(number)])[index[len(leading) :]]


class Stream(NamedTuple):
    """An image to write, whose frames come once and in order."""

    header: Header
    frames: Iterable[np.ndarray]


class Part(NamedTuple):
    """One of a file's images, not yet opened.

    Attributes:
        names: what chooses it, besides its number. The first is shown.
        main: whether it is denoised when none is chosen, as a thumbnail or a mask is not.
        number: its place in the list of parts, unless the format counts otherwise.
        shown: whether it is offered as a choice, as a list of numbers beside an image is not.
        takes_grid: whether it is events, so that `open` takes the header of an image to bin on.
    """

    open: Callable[..., Source]
    names: tuple[str, ...] = ()
    main: bool = True
    number: int | None = None
    shown: bool = True
    takes_grid: bool = False


def header_of(image: Image) -> Header:
    return Header(tuple(np.shape(image.data)), image.axes, cast(Metadata, image.metadata))


def only(header: Header, frames: Sequence[np.ndarray]) -> list[Part]:
    """The parts of a file that holds one image."""
    return [Part(lambda: Source(header, frames))]


def is_result(program: object) -> bool:
    """Whether this is the first line of the history that a run of ours puts in its results."""
    return bool(
        re.match(r"poisson_alm (\S+ )?(denoise|deconvolve|repair|calibrate|figure)", str(program))
    )


def lanes(leading: Sequence[int], axis: int | None) -> Iterator[list[tuple[int, ...]]]:
    """Every index, grouped into the runs along one axis; with no axis, each is alone."""
    for index in np.ndindex(*(1 if at == axis else n for at, n in enumerate(leading))):
        if axis is None:
            yield [index]
        else:
            yield [(*index[:axis], at, *index[axis + 1 :]) for at in range(leading[axis])]


def stack_axes(ndim: int) -> str:
    """For formats that do not name their axes."""
    return ("Q" * ndim + "ZYX")[-ndim:]


def has_colours_last(shape: Sequence[int]) -> bool:
    """Of an array that names no axes. Nobody means planes that are three pixels wide."""
    return len(shape) > 2 and shape[-1] in (3, MOST_COLOURS) and min(shape[-3:-1]) > 8


def check_size(leading: Sequence[int], frame: Sequence[int], limits: LimitsConfig) -> None:
    """Refuse by the header alone, before anything is decoded."""
    size = " x ".join(f"{length:,}" for length in frame)
    if math.prod(frame) > limits.max_pixels:
        raise InputError(
            f"a plane of {size} pixels is above the limit of {limits.max_pixels:,}: "
            "raise limits.max_pixels if it is real"
        )
    if math.prod(leading) > limits.max_planes:
        raise InputError(
            f"{math.prod(leading):,} planes are above the limit of {limits.max_planes:,}: "
            "raise limits.max_planes if they are real"
        )


def frames_of(data: np.ndarray, header: Header) -> Frames:
    return Frames(header, lambda number: np.array(data[header.frame_index(number)]))


def with_missing(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """As they are if none is missing, and else as floats that hold them, with NaN."""
    if not missing.any():
        return values
    return np.where(missing, np.nan, values.astype(np.result_type(values.dtype, np.float32)))


def assemble(frames: Iterable[np.ndarray], header: Header) -> np.ndarray:
    data = None
    for index, frame in zip(np.ndindex(header.leading), frames, strict=True):
        if data is None:
            data = np.empty(header.shape, frame.dtype.newbyteorder("="))
        elif not np.can_cast(frame.dtype, data.dtype):
            data = data.astype(np.result_type(data, frame))
        data[index] = frame
    assert data is not None
    return data


def planar_header(header: Header, letter: str = "") -> Header:
    """Interleaved samples as planes, along an axis that `letter` may rename."""
    if not header.interleaved:
        return header
    axes = header.axes[:-3] + (letter or header.axes[-1]) + "YX"
    return replace(header, shape=header.planes_shape, axes=axes)


def planar(image: Stream, letter: str = "") -> Stream:
    header, frames = image
    if not header.interleaved:
        return image
    planes = (plane for frame in frames for plane in header.as_planes(frame))
    return Stream(planar_header(header, letter), planes)


def by_planes(source: Source, header: Header) -> Source:
    """The same planes in the same order, as the frames of another header."""
    leading = source.header.planes_shape[:-2]

    def plane(number: int) -> np.ndarray:
        return source.plane(tuple(map(int, np.unravel_index(number, leading))))

    return Source(header, Frames(header, plane))


def reframed(source: Source, header: Header) -> Source:
    """The same array under a header of the same shape, which may cut it into other frames."""
    if header.frame_shape == source.header.frame_shape:
        return Source(header, source.frames)
    whole = cache(lambda: assemble(source.frames, source.header))
    return Source(header, Frames(header, lambda number: frames_of(whole(), header)[number]))


def brief(history: Sequence[str]) -> list[str]:
    """The program, what it allowed for, and its verdict, for a format that has little room."""
    return [*history[:1], *(line for line in history if line.startswith(ALLOWED)), *history[1:2]]


def short_history(history: Sequence[str]) -> bytes:
    """As one line of ASCII."""
    return "; ".join(brief(history)).encode("ascii", "backslashreplace").replace(b"\n", b" ")


def in_imagej_order(image: Stream) -> Stream:
    """Times, depths and then channels, if it has no other axes and can be read in any order."""
    header, frames = image
    letters = header.axes[:-2]
    if not (isinstance(frames, Sequence) and header.axes.endswith("YX") and {*letters} <= {*"TZC"}):
        return image
    return Stream(*in_order(Source(header, frames), sorted(letters, key="TZC".index)))


def in_order(source: Source, letters: Sequence[str]) -> Source:
    """With its leading axes in the order of these letters."""
    header, frames = source
    numbers = np.arange(len(frames)).reshape(header.leading)
    numbers = numbers.transpose([header.axes.index(letter) for letter in letters])
    axes = "".join(letters) + header.axes[len(letters) :]
    ordered = replace(header, shape=(*numbers.shape, *header.frame_shape), axes=axes)
    return Source(ordered, Frames(ordered, lambda number: frames[int(numbers.flat[number])]))
