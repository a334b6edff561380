"""Which axis `stack.along` means, and how an array is laid out as planes for it."""

import os
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..config import MAP_NAMES, Config, StackConfig, validated
from ..detector import arrays
from ..errors import ConfigError
from ..io import Header, read_image

NOT_LINKED = "the planes are denoised one by one: only the presets default and best link them"


def can_link(config: Config) -> bool:
    return config.objective.kind == "learned"


def with_along(config: Config, along: int | str | None) -> Config:
    """An argument `along` is short for the key."""
    if along is None:
        return config
    return config.model_copy(update={"stack": validated(StackConfig, {"along": along}, "stack")})


def _indexed(index: int, ndim: int) -> int:
    if ndim < 3:
        raise ConfigError(f"stack.along is {index}, but a single image has no planes to link")
    if not -ndim <= index < ndim:
        raise ConfigError(f"stack.along is {index}, but there are only {ndim} axes")
    return index % ndim


def file_axis(along: str | int, header: Header) -> int | None:
    """The linked axis's place in `header.planes_shape`."""
    letters, lengths = header.plane_axes, header.planes_shape[:-2]
    long = [axis for axis, length in enumerate(lengths) if length > 1]
    if along == "none" or not long:
        return None
    if along == "auto":
        for kinds in ("Z", "T", "EHQ"):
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


def has_float64(device: torch.device) -> bool:
    return device.type != "mps"


class Layout(NamedTuple):
    """From a user's array to planes (..., H, W) on a device with float64, and back.

    Attributes:
        axis: the linked one, among the planes' leading axes.
        origin: where the user has that axis, if it is one of their last two.
        home: the user's device, if it has no float64.
    """

    shape: tuple[int, ...]
    axis: int | None = None
    origin: int | None = None
    home: torch.device | None = None

    @classmethod
    def of(cls, counts: Any, along: str | int) -> "Layout":
        shape = tuple(counts.shape)
        away = isinstance(counts, Tensor) and not has_float64(counts.device)
        home = counts.device if away else None
        if along in ("auto", "none"):
            return cls(shape, home=home)
        if isinstance(along, str):
            raise ConfigError(f"stack.along is {along}, but an array has no letters: give an index")
        axis, last = _indexed(along, len(shape)), len(shape) - 3
        return cls(shape, min(axis, last), axis if axis > last else None, home)

    @classmethod
    def unlinked(cls, counts: Any, along: str | int) -> "Layout":
        """The same planes, for work that links none: an axis's letter then changes nothing."""
        return cls.of(counts, along if isinstance(along, int) else "none")._replace(axis=None)

    def planar(self, array: Any) -> Any:
        if self.home and isinstance(array, Tensor):
            array = array.cpu()
        return array if self.origin is None else _moved(array, self.origin, -3)

    def restored(self, array: Any) -> Any:
        array = array if self.origin is None else _moved(array, -3, self.origin)
        return array.to(self.home) if self.home and isinstance(array, Tensor) else array

    def maps(self, config: Config, *given: Any) -> dict[str, Any]:
        """The exposure, background and mask. Each broadcasts to the counts, or is one plane."""
        return {
            name: self._map(getattr(config.detector, name) if map_ is None else map_, name, config)
            for name, map_ in zip(MAP_NAMES, given, strict=True)
        }

    def _map(self, map_: Any, name: str, config: Config) -> Any:
        if map_ is None:
            return None
        if self.origin is None:
            return self.planar(map_)
        if isinstance(map_, str | os.PathLike):
            map_ = read_image(map_, limits=config.limits).data
        map_ = map_ if hasattr(map_, "dask") else arrays.numeric(map_, f"the {name}")
        plane = tuple(n for axis, n in enumerate(self.shape) if axis != self.origin)[-2:]
        if tuple(map_.shape) == plane:
            return self._replace(origin=None).planar(map_)
        return self.planar(map_[(None,) * (len(self.shape) - map_.ndim)])


def _moved(array: Any, source: int, target: int) -> Any:
    return (torch.movedim if isinstance(array, Tensor) else np.moveaxis)(array, source, target)
