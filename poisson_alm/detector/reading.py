"""From stored values to photon counts:  value = gain * photons + offset + N(0, read_noise^2)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..multiscale import Observation
from .gain import noise_curve
from .photons import observe
from .storage import Storage

# What a user should hear, by topic: a stack says each thing once.
Notes = dict[str, str]

_MOST_NEGATIVE = 0.1
_LARGEST_COUNT = 1e15
_FAR_FROM_POISSON = 1.6
_NAME_THE_GAIN = "set detector.gain to the stored units per photon, or to 'auto'"


@dataclass(frozen=True)
class Reading:
    """One plane as photons, with the detector that was assumed or estimated."""

    observation: Observation
    storage: Storage
    read_noise: float
    missing: Tensor
    notes: Notes

    @property
    def read_variance(self) -> float:
        return (self.read_noise / self.storage.gain) ** 2


def read_plane(
    values: Tensor,
    detector: Any,
    maps: Sequence[Tensor | None],
    dtype: torch.dtype,
    lossy: bool = False,
) -> Reading:
    """`maps` are the exposure, background and mask; `lossy` marks a JPEG."""
    exposure, background, mask = maps
    missing = values.isnan()
    if mask is not None:
        missing |= mask != 0
    for name, plane in (("exposure", exposure), ("background", background)):
        if plane is not None:
            missing |= plane.isnan()
            if bool((~missing & ((plane < 0) | plane.isinf())).any()):
                raise InputError(f"the {name} holds negative or infinite values")
    if exposure is not None:
        missing |= exposure == 0
    values = values.masked_fill(missing, torch.nan)
    if infinite := int(values.isinf().sum()):
        raise InputError(f"{infinite:,} values are infinite: set them to NaN to leave them out")

    notes: Notes = {}
    if detector.gain == "auto":
        gain, offset, read_noise = _estimated(values, detector, notes)
    else:
        gain, offset, read_noise = detector.gain, detector.offset, detector.read_noise
        _check_negative(values, detector, notes)
        if not detector.model_fields_set & {"gain", "offset", "read_noise"}:
            _check_units(values, lossy, notes)
    photons = (values - offset) / gain
    if not (most := photons.nan_to_num(0.0).max()) <= _LARGEST_COUNT:
        raise InputError(f"{float(most):.3g} is no photon count: {_NAME_THE_GAIN}")
    observation = observe(photons, (read_noise / gain) ** 2, exposure, background)
    return Reading(observation, Storage(dtype, gain, offset), read_noise, missing, notes)


def _check_negative(values: Tensor, detector: Any, notes: Notes) -> None:
    present = max(int(values.isfinite().sum()), 1)
    share = int((values < detector.offset - 4 * detector.read_noise).sum()) / present
    advice = "if that is read noise, set detector.offset and detector.read_noise"
    if detector.offset or detector.read_noise:
        if share > _MOST_NEGATIVE:
            notes["negative"] = (
                f"{share:.1%} of the values lie well below detector.offset and count as 0 photons: "
                "check detector.offset and detector.read_noise"
            )
    elif share > _MOST_NEGATIVE:
        raise InputError(
            f"{share:.1%} of the values are negative, so these are not counts: {advice}"
        )
    elif share:
        notes["negative"] = (
            f"{100 * share:.3g}% of the values are negative and count as 0: {advice}"
        )


def _check_units(values: Tensor, lossy: bool, notes: Notes) -> None:
    positive = values.nan_to_num(0.0).clamp(min=0)
    if lossy:
        notes["units"] = f"JPEG values are not photon counts: {_NAME_THE_GAIN}"
    elif bool((positive != positive.round()).any()):
        seen = "lie between 0 and 1" if positive.max() <= 1 else "are not whole numbers"
        notes["units"] = f"the values {seen}, so they are not photon counts: {_NAME_THE_GAIN}"
    else:
        curve = noise_curve(values.clamp(min=0).cpu().numpy())
        if curve and not 1 / _FAR_FROM_POISSON < curve.dispersion < _FAR_FROM_POISSON:
            notes["units"] = (
                f"the noise variance is {curve.dispersion:.3g} times the mean, so these are not "
                f"photon counts (estimated gain {curve.line(0, 0)[0]:.3g}): {_NAME_THE_GAIN}"
            )


def _estimated(values: Tensor, detector: Any, notes: Notes) -> tuple[float, float, float]:
    """(gain, offset, read noise). The noise curve fixes only read_noise^2 - gain * offset."""
    offset, read_noise = detector.offset, detector.read_noise
    present = values[values.isfinite()]
    if len(present) == 0 or present.min() == present.max():  # a blank frame in a stack
        return 1.0, float(present.sum() / max(len(present), 1)), 0.0
    curve = noise_curve(values.cpu().numpy())
    if curve is None:
        raise InputError(
            "detector.gain 'auto' needs 32 x 32 noisy pixels or more: give the gain as a number"
        )
    gain, intercept, fitted = curve.line(offset, read_noise)
    if not fitted:
        notes["gain"] = (
            "the smooth areas span too narrow a range of brightness to tell gain from offset: "
            "set detector.offset and detector.read_noise, on which the estimated gain now rests"
        )
        if not 0 < gain < 1e100:  # no signal above the offset: take the noise as Gaussian
            sigma = math.sqrt(curve.variances.mean())
            return sigma / 10, float(curve.levels.mean()) - 10 * sigma, 0.0
    if "offset" not in detector.model_fields_set:
        offset = (read_noise**2 - intercept) / gain
    elif "read_noise" not in detector.model_fields_set:
        read_noise = math.sqrt(max(intercept + gain * offset, 0.0))
    return float(f"{gain:.6g}"), float(f"{offset:.6g}"), float(f"{read_noise:.6g}")


def candidate_image(reading: Reading, candidate: Tensor, notes: Notes) -> Tensor:
    """A candidate in photons, after checking that it is finite and in the counts' units."""
    if bad := int((~candidate.isfinite() & ~reading.missing).sum()):
        raise InputError(f"the candidate is NaN or infinite at {bad:,} pixels that have counts")
    observation = reading.observation
    image = reading.storage.load(candidate).masked_fill(reading.missing, 0.0)
    observed, expected = float(observation.counts.sum()), float(observation.expected(image).sum())
    if abs(expected - observed) > 0.2 * observed + 6 * math.sqrt(observed) + 10:
        scaled = float(candidate.nan_to_num(0.0).max()) <= 1 and expected < observed
        notes["candidate units"] = (
            f"the candidate accounts for {expected:.4g} photons where {observed:.4g} were counted: "
            f"it seems to be in other units{', perhaps scaled to 0-1' if scaled else ''}"
        )
    return image


def check_same_shape(counts: Sequence[int], candidate: Sequence[int]) -> None:
    if tuple(counts) != tuple(candidate):
        hint = ": are its axes in another order?" if sorted(counts) == sorted(candidate) else ""
        raise InputError(
            f"the candidate has shape {tuple(candidate)} and the counts {tuple(counts)}{hint}"
        )
