"""The detector behind all planes of one array or file."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch

from ..config import Config, DetectorConfig
from . import arrays
from .arrays import Array, Index
from .maps import MapLike, Maps
from .reading import Reading, read_plane

# Each call starts a new pass over the planes, in C order.
Planes = Callable[[], Iterable[tuple[Index, Array]]]


@dataclass(frozen=True)
class Detector:
    """Turns each plane's stored values into an observation. `lossy` marks a JPEG."""

    config: DetectorConfig
    maps: Maps
    lossy: bool = False

    @classmethod
    def of(
        cls,
        planes: Planes,
        shape: Sequence[int],
        config: Config,
        *,
        axes: str | None = None,
        lossy: bool = False,
        **maps: MapLike,
    ) -> "Detector":
        """`shape` is (..., H, W), and `axes` has a file's letter for each leading axis."""
        return cls(config.detector, Maps.load(shape, config, **maps), lossy)

    @classmethod
    def of_array(cls, counts: Array, config: Config, **maps: MapLike) -> "Detector":
        return cls.of(
            lambda: arrays.planes(counts), counts.shape, config, axes=None, lossy=False, **maps
        )

    def read(self, index: Index, values: Array, dtype: torch.dtype) -> Reading:
        """One plane, whose result will be stored in `dtype`."""
        stored = arrays.plane(values)
        maps = self.maps.at(index, stored.device)
        return read_plane(stored, self.config, maps, dtype, self.lossy)
