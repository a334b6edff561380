"""From stored values to photon counts:  value = gain * photons + offset + N(0, read_noise^2)."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..config import CAMERA_NAMES
from ..errors import InputError
from ..multiscale import Observation
from ..multiscale.divergence import bound
from ..notes import Notes, Topic
from .advice import NAME_THE_GAIN
from .arrays import Array, Index, plane
from .hot_pixels import peaks
from .marks import is_binary, is_whole
from .noise_model import NoiseModel
from .raster import Raster
from .storage import Storage

MOST_NEGATIVE = 0.1
_LARGEST_COUNT = 1e15
FLAT_FIELD = 2.0  # a mean exposure within this factor of 1 leaves the result in the input's units
_COARSEST_STEP = 0.02  # between neighbouring stored results, in units of the photon noise
_SURELY_BELOW = 8.0  # standard deviations: beyond a single pixel's threshold in any image


@dataclass(frozen=True)
class Reading:
    """One plane as photons, with the detector that was given or estimated.

    Attributes:
        name: the plane's, for messages.
        observation: as measured. It leaves out the `missing` pixels and the removed hot ones.
        missing: the pixels that have no result. They get the value of `unchanged`, or else NaN.
        saturated: the pixels that are only lower bounds, if there are any.
        psf: the (d, h, w) kernel that blurs the image, if the image is to be sharp.
        removed: how many of each kind of defect were taken out.
    """

    index: Index
    name: str
    observation: Observation
    storage: Storage
    read_noise: float | Tensor
    model: NoiseModel
    missing: Tensor
    unchanged: Tensor | None
    saturated: Tensor | None
    notes: Notes
    psf: Tensor | None = None
    removed: Counter[str] = field(default_factory=Counter)
    raster: Raster = Raster()
    has_doubtful_pixels: bool = False

    @property
    def tested(self) -> Observation:
        """What the tests see. A saturated pixel has a floor, and voids the tests of its regions.

        Leaving out only the pixel would keep those of its neighbours that fell short by chance.
        """
        seen = self.observation
        if self.saturated is None:
            return seen
        counts, floor = seen.counts[self.saturated], torch.zeros_like(seen.counts)
        variance = torch.zeros_like(floor) if seen.read_variance is None else seen.read_variance
        read = variance[self.saturated]
        floor[self.saturated] = bound(counts, _SURELY_BELOW**2 / 2, False, read, seen.skew).relu()
        variance = variance.masked_scatter(self.saturated, read + (100 * (counts.relu() + 1)) ** 2)
        return replace(seen, read_variance=variance, floor=floor)

    @property
    def for_detection(self) -> Observation:
        """Without pixels that may be hot. An estimated gain gets an EMCCD's tail, the longest."""
        seen = self.observation
        seen = replace(seen, tail=math.sqrt(2)) if "gain" in self.model.estimated else seen
        if not self.has_doubtful_pixels or seen.read_variance is None:
            return seen
        present = torch.ones_like(seen.counts)
        found = peaks(seen.counts.cpu().numpy(), seen.read_variance.cpu().numpy())
        present.view(-1)[found.isolated] = 0
        seen = replace(seen, exposure=present) if seen.exposure is None else seen
        return seen.mapped(lambda _, plane: plane * present)

    def with_fine_noise(self, seen: Observation) -> Observation:
        """Small squares must stand out against the noise of single pixels."""
        if (more := self.model.fine_variance - 1) < 0.05 or seen.read_variance is None:
            return seen
        level = F.avg_pool2d(seen.counts[None], 7, 1, 3, count_include_pad=False)[0].relu()
        present = seen.expose(torch.ones_like(level)) > 0
        return replace(
            seen, read_variance=seen.read_variance + more * (level + seen.read_variance) * present
        )

    def unsaturated(self, seen: Observation) -> Observation:
        """A clipped core is not the PSF's shape, so whatever fits one takes it for missing."""
        if (clipped := self.saturated) is None:
            return seen
        if seen.exposure is None:
            seen = replace(seen, exposure=torch.ones_like(seen.counts))
        return seen.mapped(lambda _, plane: plane.masked_fill(clipped, 0.0))

    @property
    def is_inferred(self) -> bool:
        """Whether the observation rests on an estimate, or on anything else that was found."""
        marked = self.unchanged is not None or self.saturated is not None
        return bool(self.model.estimated or self.removed or marked)

    @property
    def lower_bounds(self) -> Tensor | None:
        """The pixels that may have caught more photons than they show."""
        counts = self.observation.counts
        return counts == 1 if is_binary(counts.where(~self.missing, torch.nan)) else self.saturated

    @property
    def camera(self) -> dict[str, Any]:
        """The gain, offset and read noise; of a map, its mean over the pixels that are there."""
        present, gain = ~self.missing | self.missing.all(), self.storage.gain
        parts = (gain / self.observation.excess_noise**2, self.storage.offset, self.read_noise)
        return {
            name: float(part[present].mean()) if isinstance(part, Tensor) else part
            for name, part in zip(CAMERA_NAMES, parts, strict=True)
        }

    def cropped(self, window: tuple[slice, ...]) -> "Reading":
        def cut(holder: Any) -> dict[str, Any]:
            return {k: v[window] for k, v in vars(holder).items() if getattr(v, "ndim", 0) == 2}

        storage = replace(self.storage, **cut(self.storage))
        return replace(
            self, observation=self.observation.cropped(window), storage=storage, **cut(self)
        )

    def stored(self, image: Tensor) -> Tensor:
        """An image in photons, as the user gets it."""
        values = self.storage.store(image)
        others = torch.nan if self.unchanged is None else self.unchanged.to(values)
        return values.where(~self.missing, others)


def as_photons(values: Tensor, gain: Any, offset: Any, deviation: Any, guessed: bool) -> Tensor:
    """`deviation` is the read noise in photons. `guessed` means that the offset is estimated."""
    photons = (values - offset) / gain
    if guessed and (photons < -4 * deviation).float().mean() < MOST_NEGATIVE:
        # Dead pixels, and a tail that the estimate does not fix, must not drag the result down.
        photons = torch.where(photons < -4 * deviation, -4 * deviation, photons)
    if not (most := photons.nan_to_num(0.0).abs().max()) <= _LARGEST_COUNT:
        raise InputError(f"{float(most):.3g} is no photon count: {NAME_THE_GAIN}")
    return photons


def added_offset(
    photons: Tensor,
    gain: Any,
    offset: Any,
    exposure: Tensor | None,
    guessed: bool,
    dtype: torch.dtype,
) -> Any:
    """The offset that the result gets. An estimated dark level does not belong to a flux."""
    if exposure is None or bool(photons.isnan().all()):
        return offset
    if not guessed:
        _check_room(photons, exposure * offset / gain, dtype)
    flat = 1 / FLAT_FIELD <= float(exposure[~photons.isnan()].mean()) <= FLAT_FIELD
    return offset if flat or not guessed else 0.0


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


def check_negative(values: Tensor, offset: Any, read_noise: Any, notes: Notes) -> None:
    present = max(int(values.isfinite().sum()), 1)
    share = int((values < offset - 4 * read_noise).sum()) / present
    advice = "if that is read noise, set detector.offset and detector.read_noise"
    if any(isinstance(x, Tensor) or x for x in (offset, read_noise)):
        if share > MOST_NEGATIVE:
            notes.add(
                Topic.NEGATIVE,
                f"{share:.1%} of the values lie well below detector.offset: "
                "check detector.offset and detector.read_noise",
            )
    elif share > MOST_NEGATIVE:
        raise InputError(
            f"{share:.1%} of the values are negative, so these are not counts: {advice}, "
            "or set detector.gain to 'auto'"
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
    compared = ~reading.missing if reading.saturated is None else ~reading.saturated
    if reading.psf is not None and len(reading.psf) > 1:  # its light is in other planes too
        return image
    observed, expected = (
        float(part[compared].sum()) for part in (observation.counts, observation.expected(image))
    )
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
