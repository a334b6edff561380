"""Values that differ from pixel to pixel, given as arrays, numbers or files."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..config import MAP_NAMES, Config
from ..errors import InputError
from ..io import read_image
from .arrays import Array, Index, numeric, plane

MapLike = Array | float | str | os.PathLike[str] | None


@dataclass(frozen=True)
class Maps:
    """Exposure, background and mask, each absent or broadcastable to `shape`."""

    shape: tuple[int, ...]
    exposure: Array | None
    background: Array | None
    mask: Array | None

    @classmethod
    def load(cls, shape: Sequence[int], config: Config, **given: MapLike) -> "Maps":
        """A map that is given replaces the config's."""
        loaded: dict[str, Array | None] = {}
        for name in MAP_NAMES:
            source = given.get(name)
            source = getattr(config.detector, name) if source is None else source
            if isinstance(source, str | os.PathLike):
                source = read_image(source, limits=config.limits).data
            loaded[name] = None if source is None else _fitted(numeric(source, name), shape, name)
        return cls(tuple(shape), **loaded)

    def at(self, index: Index, device: torch.device) -> list[Tensor | None]:
        """The three maps of one plane."""

        def cut(array: Array) -> Tensor:
            sizes = array.shape[:-2]
            within = tuple(i if size > 1 else 0 for i, size in zip(index, sizes, strict=True))
            return plane(array[within], device).expand(self.shape[-2:])

        return [None if m is None else cut(m) for m in (self.exposure, self.background, self.mask)]


def _fitted(array: Array, shape: Sequence[int], name: str) -> Array:
    """With as many axes as `shape`, each of its length or of 1."""
    sizes = (1,) * (len(shape) - array.ndim) + tuple(array.shape)
    extra = len(sizes) - len(shape)
    if any(n not in (1, full) for n, full in zip(sizes, (1,) * extra + tuple(shape), strict=True)):
        raise InputError(
            f"the {name} has shape {tuple(array.shape)}, and the counts {tuple(shape)}"
        )
    return array.reshape(sizes[extra:])
