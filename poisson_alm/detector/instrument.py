"""The detector behind all planes of one array or file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from ..config import CAMERA_NAMES, DetectorConfig
from ..errors import InputError
from ..notes import Notes, Topic
from . import arrays, marks, stacks, units
from .arrays import Array, Index
from .gain import Camera, Given, Sample
from .maps import Maps, check_maps, missing_pixels
from .noise import cut
from .reading import Reading, Response, check_counts, check_negative, read_plane
from .units import Units


@dataclass(frozen=True)
class Detector:
    """Turns each plane's stored values into an observation.

    Attributes:
        lossy: the values come from a JPEG.
        linked: the leading axes along which all planes share an estimate.
        channels: that estimate, by the index on the other axes. A plane with none makes its own.
    """

    config: DetectorConfig
    maps: Maps
    lossy: bool = False
    linked: tuple[int, ...] = ()
    channels: dict[Index, Units] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        read: Callable[[Index], Array],
        maps: Maps,
        config: DetectorConfig,
        *,
        axes: str | None = None,
        along: int | None = None,
        lossy: bool = False,
    ) -> "Detector":
        """`axes` has a file's letter for each leading axis, and the caller links the axis `along`.

        `read` is called only for the planes from which a stack's gain is estimated.
        """
        detector, leading = cls(config, maps, lossy), maps.shape[:-2]

        def plane(index: Index) -> np.ndarray:
            return detector._for_sample(index, read(index))

        if not (
            detector._estimates and (linked := stacks.linked_axes(plane, leading, axes, along))
        ):
            return detector
        channels = {
            channel: found
            for channel, sample in stacks.channel_samples(plane, leading, linked)
            if (found := detector._units(sample))
        }
        return replace(detector, linked=linked, channels=channels)

    def piece(self, origin: Index, shape: Sequence[int], **maps: Array) -> "Detector":
        """For a block of the planes, indexed from `origin`. `maps` are in the block's shape."""
        first = stacks.channel_of(origin, self.linked)
        channels = {
            tuple(at - start for at, start in zip(channel, first, strict=True)): found
            for channel, found in self.channels.items()
        }
        return replace(self, maps=self.maps.piece(origin, shape, maps), channels=channels)

    def read(self, index: Index, values: Array, dtype: torch.dtype) -> Reading:
        """One plane, whose result will be stored in `dtype`."""
        notes = Notes()
        stored, maps = self._present(index, values, notes)
        missing = stored.isnan()
        check_maps(maps, missing)
        if infinite := int(stored.isinf().sum()):
            raise InputError(f"{infinite:,} values are infinite: set them to NaN to leave them out")
        marks.check_saturation(stored, notes)

        response = self._given(maps)
        if self.config.gain != "auto":
            check_negative(stored, response, notes)
        measurable = self._measurable(stored, maps, notes)
        camera = self._estimated(index, measurable, notes) if self._estimates else None
        if camera:
            notes.discard(Topic.NEGATIVE)  # they are read noise
            response = response.completed(
                camera, self._is_set("offset"), self._is_set("read_noise")
            )
        elif self._is_unknown:
            check_counts(stored, self.lossy, notes)
        return read_plane(index, stored, response, maps, dtype, notes)

    def _is_set(self, name: str) -> bool:
        return name in self.config.model_fields_set or name in self.maps.arrays

    @property
    def _is_unknown(self) -> bool:
        return not any(map(self._is_set, CAMERA_NAMES))

    @property
    def _estimates(self) -> bool:
        """JPEG keeps too little of the noise to estimate from unasked."""
        return self.config.gain == "auto" or (self._is_unknown and not self.lossy)

    def _given(self, maps: dict[str, Tensor]) -> Response:
        def setting(name: str, default: float) -> float | Tensor:
            number = getattr(self.config, name)
            return maps.get(name, number if isinstance(number, float) else default)

        return Response(setting("gain", 1.0), setting("offset", 0.0), setting("read_noise", 0.0))

    def _present(
        self, index: Index, values: Array, notes: Notes
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """The values with NaN wherever they are missing, and the plane's maps."""
        stored = torch.atleast_2d(arrays.plane(values))
        maps = self.maps.of_plane(index, stored.device)
        stored = stored.masked_fill(missing_pixels(stored, maps), torch.nan)
        is_32_bit = arrays.is_integer(values) and values.dtype.itemsize == 4
        config = self.config
        signed = config.offset != 0 or config.read_noise != 0 or config.gain == "auto"
        return marks.without_gaps(stored, is_32_bit, signed, notes), maps

    def _measurable(self, stored: Tensor, maps: dict[str, Tensor], notes: Notes) -> np.ndarray:
        """Less a given offset, and of a mosaic one colour: either pattern would read as noise."""
        values: np.ndarray = (stored - self._given(maps).offset).cpu().numpy()
        if not marks.is_mosaic(values):
            return values
        notes.add(
            Topic.MOSAIC,
            "the pixels of each 2 x 2 cell differ in their means, as in a Bayer colour mosaic, so "
            "denoising would mix the colours: denoise each, such as [0::2, 1::2], alone",
        )
        return values[::2, ::2]

    def _for_sample(self, index: Index, values: Array) -> np.ndarray:
        """Bad values are left out here, so that `read` can name their plane."""
        stored, maps = self._present(index, values, Notes())
        return self._measurable(stored.masked_fill(stored.isinf(), torch.nan), maps, Notes())

    def _units(self, sample: Sample) -> Units | None:
        if self.config.gain != "auto":
            return units.unasked(sample)
        read_noise = None
        if self._is_set("read_noise"):
            given = self.maps.arrays.get("read_noise", self.config.read_noise)
            squares = arrays.plane(arrays.numeric(given, "the read_noise")).square()
            read_noise = float(squares[squares.isfinite()].mean().nan_to_num(0.0).sqrt())
        return units.asked_for(sample, Given(0.0 if self._is_set("offset") else None, read_noise))

    def _estimated(self, index: Index, values: np.ndarray, notes: Notes) -> Camera | None:
        shared = self.channels.get(stacks.channel_of(index, self.linked))
        found = shared or self._units(Sample([cut(values)]))
        if found is None:
            return self._blank(values) if self.config.gain == "auto" else None
        notes.extend(found.notes)
        if found.estimate is None:
            return None
        return (found.estimate.reaching(cut(values)) if shared else found.estimate).allowed

    @staticmethod
    def _blank(values: np.ndarray) -> Camera:
        """A frame of one value needs no gain."""
        present = values[np.isfinite(values)]
        if len(present) and present.min() < present.max():
            raise InputError(
                "detector.gain 'auto' needs 32 x 32 noisy pixels or more: give the gain as a number"
            )
        return Camera(1.0, float(present[0]) if len(present) else 0.0, 0.0)
