"""Values that differ from pixel to pixel, given as arrays, numbers or files."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..config import CAMERA_NAMES, MAP_NAMES, Config, PixelValues
from ..errors import InputError
from ..io import open_image
from ..io.source import assemble
from .arrays import Array, Index, numeric, plane

MapLike = Array | float | str | os.PathLike[str] | None


@dataclass(frozen=True)
class Maps:
    """The maps that were given, by their config keys, each broadcastable to `shape`."""

    shape: tuple[int, ...]
    arrays: dict[str, Array]

    @classmethod
    def load(
        cls,
        shape: Sequence[int],
        config: Config,
        given: Mapping[str, MapLike],
        arrange: Callable[[Array], Array],
    ) -> "Maps":
        """A map that is `given` replaces the config's. `arrange` lays one out as the planes are."""
        loaded = {}
        for name in (*MAP_NAMES, *CAMERA_NAMES):
            source = given.get(name)
            if source is None:
                source = getattr(config.detector, name)
                if name in CAMERA_NAMES and (isinstance(source, float) or source == "auto"):
                    continue
            if isinstance(source, PixelValues):
                source = source.array()
            elif isinstance(source, str | os.PathLike):
                source = _read(
                    source, name, config, lambda map_, n=name: _fitted(arrange(map_), shape, n)
                )
            if source is not None:
                loaded[name] = _fitted(
                    arrange(numeric(source, f"the {name}", lazy=True)), shape, name
                )
        return cls(tuple(shape), loaded)

    def piece(self, origin: Index, shape: Sequence[int], given: dict[str, Array]) -> "Maps":
        """For the planes of this shape from `origin` on, with some maps of their own."""

        def cut(array: Array) -> Array:
            spans = zip(origin, shape, array.shape, strict=False)
            return array[
                tuple(slice(at, at + n) if size > 1 else slice(1) for at, n, size in spans)
            ]

        return Maps(tuple(shape), {name: cut(array) for name, array in self.arrays.items()} | given)

    def of_plane(self, index: Index, device: torch.device) -> dict[str, Tensor]:
        def cut(array: Array) -> Tensor:
            sizes = array.shape[:-2]
            within = tuple(i if size > 1 else 0 for i, size in zip(index, sizes, strict=True))
            return plane(array[within], device).expand(self.shape[-2:])

        return {name: cut(array) for name, array in self.arrays.items()}


def missing_pixels(values: Tensor, maps: dict[str, Tensor]) -> Tensor:
    """Where a value or a map is NaN, the mask is set or the exposure is zero."""
    missing = values.isnan()
    for name, map_ in maps.items():
        missing |= map_ != 0 if name == "mask" else map_.isnan()
    if "exposure" in maps:
        missing |= maps["exposure"] == 0
    return missing


def check_maps(maps: dict[str, Tensor], missing: Tensor) -> None:
    """At a missing pixel a map may hold anything."""
    for name, map_ in maps.items():
        wrong, kind = map_.isinf(), "infinite"
        if name == "gain":
            wrong, kind = wrong | (map_ <= 0), "zero, negative or infinite"
        elif name != "offset":
            wrong, kind = wrong | (map_ < 0), "negative or infinite"
        if count := int((wrong & ~missing).sum()):
            raise InputError(
                f"the {name} holds {kind} values at {count:,} pixels that have counts: "
                "set them to NaN to leave them out"
            )


def _read(
    path: str | os.PathLike[str], name: str, config: Config, check: Callable[..., object]
) -> Array:
    """`check` is shown an array of the file's shape, before any memory is taken for its values."""
    try:
        with open_image(path, None, config.limits) as (header, frames):
            check(np.broadcast_to(0.0, header.shape))
            return assemble(frames, header)
    except InputError as error:
        named = str(error).startswith(f"the {name}")
        raise InputError(str(error) if named else f"the {name}: {error}") from None


def _fitted(array: Array, shape: Sequence[int], name: str) -> Array:
    """With as many axes as `shape`, each of its length or of 1."""
    sizes = (1,) * (len(shape) - array.ndim) + tuple(array.shape)
    extra = len(sizes) - len(shape)
    if any(n not in (1, full) for n, full in zip(sizes, (1,) * extra + tuple(shape), strict=True)):
        raise InputError(
            f"the {name} has shape {tuple(array.shape)}, and the counts {tuple(shape)}"
        )
    return array.reshape(sizes[extra:])
