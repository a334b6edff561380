"""How an array or a file is laid out as planes, and which axis `stack.along` links."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._kernels import has_float64
from ..errors import ConfigError
from ..io import Header, Image
from ..io.source import MOST_COLOURS, has_colours_last, header_of


@dataclass(frozen=True)
class Layout:
    """From a user's array to planes (..., H, W) on a device with float64, and back.

    Attributes:
        shape: the user's.
        header: of a file or an `Image`, which name their axes.
        axis: the linked one, among the planes' leading axes.
        origin: the place of the user's axis that goes in front of the planes, if it is behind.
        device: the user's, if it has no float64. The network still runs there.
    """

    shape: tuple[int, ...]
    header: Header | None = None
    axis: int | None = None
    origin: int | None = None
    device: torch.device | None = None

    @classmethod
    def of(cls, values: Any, along: str | int, links: bool) -> "Layout":
        """Work that `links` no planes passes over an `along` that does not apply to these."""
        named = header_of(values) if isinstance(values, Image) else values
        shape, header = tuple(named.shape), named if isinstance(named, Header) else None
        away = isinstance(values, Tensor) and not has_float64(values.device)
        device, letters = values.device if away else None, header.axes if header else ""
        if header and len(letters) != len(shape):
            raise ConfigError(f"the image's axes are {letters}, and its shape is {shape}")
        lacking = isinstance(along, str) and len(along) == 1 and along not in letters
        if not links and (lacking or len(shape) < 3):
            along = "auto"
        spectrum_last = along in (-1, len(shape) - 1) and letters.endswith("YX")
        if header and not (spectrum_last and isinstance(values, Image)):
            origin = len(shape) - 1 if header.interleaved else None
            return cls(shape, header, _named_axis(along, header), origin)
        colours = len(shape) - 1 if has_colours_last(shape) else None
        if along in ("auto", "none"):
            return cls(shape, origin=colours, device=device)
        if isinstance(along, str):
            raise ConfigError(
                f"stack.along is {along}, but arrays have no axis names: give an index, such as 0"
            )
        axis, last = _indexed(along, len(shape)), len(shape) - 3
        if axis > last:
            return cls(shape, None, last, axis, device)
        return cls(shape, None, axis, colours if axis < last else None, device)

    @property
    def planes_shape(self) -> tuple[int, ...]:
        """(..., H, W); a spectrum is one row."""
        shape = [1, *self.shape] if len(self.shape) < 2 else [*self.shape]
        if self.origin is not None:
            shape.insert(-2, shape.pop(self.origin))
        return tuple(shape)

    @property
    def leading(self) -> tuple[int, ...]:
        return self.planes_shape[:-2]

    def depth(self, along: str | int) -> int | None:
        """The axis that a 3-D PSF would blur along: the chosen one, Z, or the last unnamed one."""
        if along != "auto":
            return self.axis
        letters = self.header.plane_axes if self.header else "Q" * len(self.leading)
        letters = letters[:-1] if self.origin is not None and not self.header else letters
        found = letters.rfind("Z" if "Z" in letters else "Q")
        return found if found >= 0 and self.leading[found] > 1 else None

    def is_alpha(self, index: tuple[int, ...]) -> bool:
        return self.header is not None and self.header.is_alpha(index)

    def planar(self, array: Any) -> Any:
        array = array.cpu() if self.device and isinstance(array, Tensor) else array
        return array if self.origin is None else _moved(array, self.origin, -3)

    def restored(self, array: Any) -> Any:
        array = array if self.origin is None else _moved(array, -3, self.origin)
        return array.to(self.device) if self.device and isinstance(array, Tensor) else array

    def planar_map(self, map_: Any) -> Any:
        """A map is one plane, or broadcasts to the user's shape, or else to the planes'."""
        sizes = zip(map_.shape[::-1], self.shape[::-1], strict=False)
        if tuple(map_.shape) != self.planes_shape[-2:] and all(n in (1, full) for n, full in sizes):
            return self.planar(map_[(None,) * (len(self.shape) - map_.ndim)])
        return map_.cpu() if self.device and isinstance(map_, Tensor) else map_


def _indexed(index: int, ndim: int) -> int:
    if ndim < 3:
        raise ConfigError(f"stack.along is {index}, but a single image has no planes to link")
    if not -ndim <= index < ndim:
        raise ConfigError(f"stack.along is {index}, but there are only {ndim} axes")
    return index % ndim


def _named_axis(along: str | int, header: Header) -> int | None:
    """The linked axis's place in `header.planes_shape`."""
    letters, lengths = header.plane_axes, header.planes_shape[:-2]
    long = [axis for axis, length in enumerate(lengths) if length > 1]
    if along == "none" or not long:
        return None
    if along == "auto":
        is_unnamed = [a == "Q" or (a == "Z" and not header.has_named_depth) for a in letters]
        long = [axis for axis in long if lengths[axis] > MOST_COLOURS or not is_unnamed[axis]]
        for kinds in (header.metadata.get("along", ""), "Z", "T", "EHQ"):
            if len(found := [axis for axis in long if letters[axis] in kinds]) == 1:
                return found[0]
        return None
    if isinstance(along, str) and along not in header.axes:
        raise ConfigError(f"stack.along is {along}, but the image's axes are {header.axes}")
    place = (
        header.axes.index(along) if isinstance(along, str) else _indexed(along, len(header.axes))
    )
    if header.axes[place] in "YX":
        raise ConfigError(
            f"stack.along names {header.axes[place]}, which lies in the planes of {header.axes}: "
            "name the axes with input.axes if they are others"
        )
    axis = min(place, len(lengths) - 1)
    return axis if axis in long else None


def _moved(array: Any, source: int, target: int) -> Any:
    return (torch.movedim if isinstance(array, Tensor) else np.moveaxis)(array, source, target)
