"""What every format's reader returns.

A frame is the unit of reading and writing: a (Y, X) plane, or (Y, X, S) where colour samples are
interleaved. Frames come in the C order of the axes before them.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..config import LimitsConfig
from ..errors import InputError


@dataclass(frozen=True)
class Image:
    """A file's contents.

    Attributes:
        data: the values as stored; NaN where FITS marks them as missing.
        axes: one letter an axis, as tifffile has them: "YX", "YXS" for colour, "TZCYX".
        metadata: "format", "notes", and that format's calibration: see docs/files.md.
    """

    data: np.ndarray
    axes: str
    metadata: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Header:
    """An `Image` without its data."""

    shape: tuple[int, ...]
    axes: str
    metadata: dict[str, Any]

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
        return (*self.leading, *self.frame_shape[2:], *self.frame_shape[:2])

    def as_planes(self, data: Any) -> np.ndarray:
        """A view of the data, or of one frame, as (..., Y, X)."""
        return np.moveaxis(data, -1, -3) if self.interleaved else data

    def is_alpha(self, index: tuple[int, ...]) -> bool:
        """Whether the plane at this index of `planes_shape` is transparency."""
        if "S" not in self.axes:
            return False
        return index[min(self.axes.index("S"), len(index) - 1)] in self.metadata.get("alpha", ())


class Source(NamedTuple):
    header: Header
    frames: Iterator[np.ndarray]


def stack_axes(ndim: int) -> str:
    """For formats that do not name their axes."""
    return ("Q" * ndim + "ZYX")[-ndim:]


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


def frames_of(data: np.ndarray, header: Header) -> Iterator[np.ndarray]:
    return (np.array(data[index]) for index in np.ndindex(header.leading))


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
