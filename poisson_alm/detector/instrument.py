"""The detector behind all planes of one array or file."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..config import CAMERA_NAMES
from ..errors import InputError
from ..notes import Notes
from . import channels, marks
from .arrays import Array, Index
from .given import DetectorSettings
from .maps import check_maps
from .photons import observe
from .reading import Reading, added_offset, as_photons, check_counts, check_negative
from .storage import Storage
from .survey import Channel, for_fit, survey


@dataclass(frozen=True)
class Detector(DetectorSettings):
    """Turns each plane's stored values into an observation.

    Attributes:
        shared: the leading axes along which the camera stays the same.
        channels: by the index on the other axes. A plane that has none is surveyed alone.
        psfs: kernels (..., d, h, w) that broadcast to the leading axes, for deconvolution.
        brightness: each plane's, as a factor of its exposure. It broadcasts likewise.
        model_errors: the share of the light by which each plane's model is off, likewise.
    """

    shared: tuple[int, ...] = ()
    channels: dict[Index, Channel] = field(default_factory=dict)
    psfs: np.ndarray | None = None
    brightness: np.ndarray | None = None
    model_errors: np.ndarray | None = None

    def surveyed(
        self,
        read: Callable[[Index], Array],
        axes: str | None,
        along: int | None,
        name: Callable[[Index, Sequence[int]], str],
    ) -> "Detector":
        """`axes` has a file's letter for each leading axis, and the caller links the axis `along`.

        `read` is called only for the few planes from which each channel is surveyed. `name`
        gives a plane's name by some of its axes.
        """
        leading, found = self.maps.shape[:-2], {}
        shared = channels.shared_axes(
            lambda index: for_fit(self, index, read(index)), leading, axes, along
        )
        letters = "".join(axes[axis] for axis in shared) if axes else ""
        every = list(np.ndindex(channels.channel_of(leading, shared))) if shared else []
        for channel in every:
            pairs = channels.sampled_pairs(channel, leading, shared)
            sample = ([(index, read(index)) for index in pair] for pair in pairs)
            own = [axis for axis in range(len(leading)) if axis not in shared]
            found[channel] = survey(self, sample, name(pairs[0][0], own), letters)
        return replace(self, shared=shared, channels=found)

    def piece(self, origin: Index, shape: Sequence[int], **maps: Array) -> "Detector":
        """For a block of the planes, indexed from `origin`. `maps` are in the block's shape."""
        first = channels.channel_of(origin, self.shared)
        moved = {
            tuple(at - start for at, start in zip(channel, first, strict=True)): found
            for channel, found in self.channels.items()
        }
        parts: Any = {
            name: part[*(slice(at % n, None) for at, n in zip(origin, part.shape, strict=False))]
            for name in ("psfs", "brightness", "model_errors")
            if (part := getattr(self, name)) is not None
        }
        return replace(self, maps=self.maps.piece(origin, shape, maps), channels=moved, **parts)

    def read(self, index: Index, values: Array, dtype: torch.dtype, name: str = "") -> Reading:
        """One plane, whose result will be stored in `dtype`."""
        notes, config = Notes(), self.config
        stored, maps = self.present(index, values, notes)
        check_maps(maps, stored.isnan())
        if infinite := int(stored.isinf().sum()):
            raise InputError(f"{infinite:,} values are infinite: set them to NaN to leave them out")
        channel = self.channels.get(channels.channel_of(index, self.shared))
        model, remarks, defects, raster = channel or survey(self, [[(index, values)]])
        notes.extend(remarks)
        if config.gain == "auto" and model.fit is None and _varies(stored):
            raise InputError(
                "detector.gain 'auto' needs 32 x 32 noisy pixels or more: give the gain as a number"
            )
        gain, offset, read_noise = self.response(model, maps, stored.isnan())
        if (unchanged := marks.camera_border(stored, offset, read_noise, notes)) is not None:
            stored = stored.masked_fill(unchanged.isfinite(), torch.nan)
        if not model.estimated and config.gain != "auto":
            check_negative(stored, offset, read_noise, notes)
            if len(self.free) == len(CAMERA_NAMES) or (self.kind == "lossy" and not self.named):
                check_counts(stored, self.kind == "lossy", notes)

        guessed, deviation = "offset" in model.estimated, read_noise / gain
        photons, zeros = as_photons(stored, gain, offset, deviation, guessed), stored == 0
        removed = Counter[str]()
        if defects.are_any:
            variance = torch.zeros_like(photons) + deviation**2
            values, removed = defects.removed(
                *(a.cpu().numpy() for a in (photons, variance, zeros))
            )
            photons = torch.from_numpy(values).to(photons)
        if _is_clipped(stored, offset, read_noise):
            floor = (0.5 * marks.is_whole(stored) - offset) / gain
            photons = marks.unclipped(photons, zeros & photons.isfinite(), floor, deviation)
        offset = added_offset(photons, gain, offset, maps.get("exposure"), guessed, dtype)
        measured = stored.masked_fill(photons.isnan(), torch.nan)
        if (lamp := _at(self.brightness, index, 1)) != 1:
            maps = maps | {"exposure": lamp * maps.get("exposure", torch.ones_like(photons))}
        seen = observe(photons, deviation**2, maps, config.excess_noise, model.excess_noise)
        error, psf = float(_at(self.model_errors, index, 0)), _at(self.psfs, index, None)
        return Reading(
            index=index,
            name=name,
            observation=replace(seen, model_error=error) if error else seen,
            storage=Storage(dtype, gain, offset),
            read_noise=read_noise,
            model=model,
            missing=stored.isnan(),
            unchanged=unchanged,
            saturated=marks.saturated(measured, config.saturation, notes),
            notes=notes,
            psf=None if psf is None else torch.from_numpy(psf).to(stored.device),
            removed=removed,
            raster=raster,
            has_doubtful_pixels=defects.doubtful,
        )


def _at(values: np.ndarray | None, index: Index, default: Any) -> Any:
    """Of an array whose first axes broadcast to the leading ones."""
    if values is None:
        return default
    return values[*(at % length for at, length in zip(index, values.shape, strict=False))]


def _is_clipped(stored: Tensor, offset: Any, read_noise: Any) -> bool:
    """Whether read noise should reach below zero, and the values stop there."""
    reaches = torch.as_tensor((read_noise > 0) & (offset < 3 * read_noise)).any()
    return bool(reaches) and float(stored.nan_to_num(1.0).min()) == 0


def _varies(stored: Tensor) -> bool:
    present = stored[stored.isfinite()]
    return bool(len(present) and present.min() < present.max())
