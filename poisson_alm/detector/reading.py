"""From stored values to photon counts:  value = gain * photons + offset + N(0, read_noise^2)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..config import CAMERA_NAMES
from ..errors import InputError
from ..multiscale import Observation
from ..notes import Notes, Topic
from .arrays import Array, Index, plane
from .gain import Camera
from .marks import is_whole
from .photons import observe
from .storage import Storage
from .units import NAME_THE_GAIN

_MOST_NEGATIVE = 0.1
_LARGEST_COUNT = 1e15
_FLAT_FIELD = 2.0  # a mean exposure within this factor of 1 leaves the result in the input's units
_COARSEST_STEP = 0.02  # between neighbouring stored results, in units of the photon noise


@dataclass(frozen=True)
class Reading:
    """One plane as photons, with the detector that was given or estimated."""

    index: Index
    observation: Observation
    storage: Storage
    read_noise: float | Tensor
    missing: Tensor
    notes: Notes

    @property
    def camera(self) -> dict[str, Any]:
        """The gain, offset and read noise; of a map, its mean over the pixels that are there."""
        present = ~self.missing | self.missing.all()
        parts = (self.storage.gain, self.storage.offset, self.read_noise)
        return {
            name: float(part[present].mean()) if isinstance(part, Tensor) else part
            for name, part in zip(CAMERA_NAMES, parts, strict=True)
        }

    def stored(self, image: Tensor) -> Tensor:
        """An image in photons, as the user gets it."""
        return self.storage.store(image).masked_fill(self.missing, torch.nan)


@dataclass(frozen=True)
class Response:
    """One plane's gain, offset and read noise, each a number or a map."""

    gain: float | Tensor
    offset: float | Tensor
    read_noise: float | Tensor
    offset_estimated: bool = False

    def completed(self, camera: Camera, has_offset: bool, has_read_noise: bool) -> "Response":
        """With an estimate in place of what the user did not give."""
        return Response(
            camera.gain,
            self.offset if has_offset else camera.offset,
            self.read_noise if has_read_noise else camera.read_noise,
            offset_estimated=not has_offset,
        )


def read_plane(
    index: Index,
    values: Tensor,
    response: Response,
    maps: dict[str, Tensor],
    dtype: torch.dtype,
    notes: Notes,
) -> Reading:
    """`values` is NaN where it is missing."""
    missing = values.isnan()

    def filled(setting: float | Tensor, neutral: float) -> float | Tensor:
        return setting.masked_fill(missing, neutral) if isinstance(setting, Tensor) else setting

    gain, offset = filled(response.gain, 1.0), filled(response.offset, 0.0)
    read_noise = filled(response.read_noise, 0.0)
    photons, deviation = (values - offset) / gain, read_noise / gain
    if response.offset_estimated:
        # Borders and dead pixels, which the estimate passed over, and a tail that it does not fix.
        photons = photons.masked_fill(photons < -6 * deviation, 0.0)
        photons = torch.where(photons < -3 * deviation, -3 * deviation, photons)
    if not (most := photons.nan_to_num(0.0).abs().max()) <= _LARGEST_COUNT:
        raise InputError(f"{float(most):.3g} is no photon count: {NAME_THE_GAIN}")

    exposure = maps.get("exposure")
    if exposure is not None and not bool(missing.all()):
        if not response.offset_estimated:
            _check_room(photons, exposure * offset / gain, dtype)
        elif not 1 / _FLAT_FIELD <= float(exposure[~missing].mean()) <= _FLAT_FIELD:
            offset = 0.0  # the result is a flux, to which a dark level does not belong
    observation = observe(photons, deviation**2, exposure, maps.get("background"))
    storage = Storage(dtype, gain, offset)
    return Reading(index, observation, storage, read_noise, missing, notes)


def _check_room(photons: Tensor, pedestal: Tensor, dtype: torch.dtype) -> None:
    """`pedestal` is the photons that the offset would stand for, were it part of the flux."""
    present = ~photons.isnan()
    step = torch.finfo(dtype).eps * float(pedestal[present].abs().max())
    if step > _COARSEST_STEP * math.sqrt(max(float(photons[present].mean()), 0.01)):
        raise InputError(
            f"detector.offset would swamp the result, gain * flux + offset: at this exposure "
            f"{str(dtype).removeprefix('torch.')} holds it only in steps of {step:.2g} photons. "
            "Subtract the offset from the values first, or divide the exposure by its mean"
        )


def check_negative(values: Tensor, response: Response, notes: Notes) -> None:
    present = max(int(values.isfinite().sum()), 1)
    share = int((values < response.offset - 4 * response.read_noise).sum()) / present
    advice = "if that is read noise, set detector.offset and detector.read_noise"
    if any(isinstance(x, Tensor) or x for x in (response.offset, response.read_noise)):
        if share > _MOST_NEGATIVE:
            notes.add(
                Topic.NEGATIVE,
                f"{share:.1%} of the values lie well below detector.offset: "
                "check detector.offset and detector.read_noise",
            )
    elif share > _MOST_NEGATIVE:
        raise InputError(
            f"{share:.1%} of the values are negative, so these are not counts: {advice}"
        )
    elif share:
        notes.add(
            Topic.NEGATIVE,
            f"{100 * share:.3g}% of the values are negative and count as 0: {advice}",
        )


def check_counts(values: Tensor, lossy: bool, notes: Notes) -> None:
    """For values that are taken as counts because nothing else is known."""
    positive = values.nan_to_num(0.0).clamp(min=0)
    if lossy:
        notes.add(Topic.UNITS, f"JPEG values are not photon counts: {NAME_THE_GAIN}")
    elif not is_whole(positive):
        seen = "lie between 0 and 1" if positive.max() <= 1 else "are not whole numbers"
        notes.add(Topic.UNITS, f"the values {seen}, so they are not photon counts: {NAME_THE_GAIN}")


def candidate_image(reading: Reading, candidate: Array) -> Tensor:
    """A candidate in photons, after checking that it is finite and in the counts' units."""
    candidate = plane(candidate, reading.missing.device).reshape(
        reading.missing.shape
    )  # a spectrum is one row
    if bad := int((~candidate.isfinite() & ~reading.missing).sum()):
        raise InputError(f"the candidate is NaN or infinite at {bad:,} pixels that have counts")
    observation = reading.observation
    image = reading.storage.load(candidate).masked_fill(reading.missing, 0.0)
    observed, expected = float(observation.counts.sum()), float(observation.expected(image).sum())
    variance = max(observed, 0.0)  # with read noise the counts are signed
    if observation.read_variance is not None:
        variance += float(observation.read_variance.sum())
    if abs(expected - observed) > 0.2 * abs(observed) + 6 * math.sqrt(variance) + 10:
        scaled = float(candidate.nan_to_num(0.0).max()) <= 1 and expected < observed
        reading.notes.add(
            Topic.CANDIDATE_UNITS,
            f"the candidate accounts for {expected:.4g} photons where {observed:.4g} were counted: "
            f"it seems to be in other units{', perhaps scaled to 0-1' if scaled else ''}",
        )
    return image


def check_same_shape(counts: Sequence[int], candidate: Sequence[int]) -> None:
    if tuple(counts) != tuple(candidate):
        hint = ": are its axes in another order?" if sorted(counts) == sorted(candidate) else ""
        raise InputError(
            f"the candidate has shape {tuple(candidate)} and the counts {tuple(counts)}{hint}"
        )
