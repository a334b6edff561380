"""A pyramid of binned counts, each level denoised by groups of similar patches.

Binned counts are Poisson again, with four times the photons. A level starts from a blend of the
coarser result and a first estimate under Anscombe's transform. It then refines that on the raw
counts under the Poisson variance, giving back less of the noise each time, much as Azzari and Foi
(2016) do.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...multiscale import Observation
from ...multiscale.divergence import divergence
from ..flux import with_flux, without_voids
from .filters import Collaborative, Ridge
from .passes import Filter, Pass, separable_filter
from .peaks import bright_peaks, widened
from .recipes import recipe_for

_SMALLEST_SIDE = 24  # enough for a full group of the largest patches
_LEVELS = 4
_MISFIT = 1.8  # a local mean of the squared residual, in variances, that noise hardly reaches
_EXACT_COUNTS = 2400.0  # a peak's pixel well above this is given as measured
_LEAST_EXPOSURE = 0.02  # of the mean; below it a pixel leans on its neighbours
_MATCHING_NOISE = 0.15  # the share of the noise that matching sees, with the detail in it
_ALIKE = 0.09  # a mean squared difference of bright patches that noise alone explains
_LEAST_VARIANCE = 0.01
_SOURCE_WIDTH = 1.2
_SPARSE = 0.025  # counts a pixel
_FIRST_PASSES = (
    Pass(7, 3, [(Collaborative(16, 2.6**2, hard=True), 0.4)]),
    Pass(9, 4, [(Ridge(16, 1.4, loading=0.2), 0.6)]),
)


class _Level(NamedTuple):
    """float32 planes; the exposure is near 1, so that an image is in counts."""

    counts: Tensor
    exposure: Tensor
    background: Tensor

    def binned(self) -> "_Level":
        counts, exposure, background = (_bin(plane) for plane in self)
        return _Level(counts, exposure / 4, background)

    @property
    def divisor(self) -> Tensor:
        return torch.where(self.exposure > 0, self.exposure.clamp(min=_LEAST_EXPOSURE), 1.0)

    @property
    def base(self) -> Tensor:
        """The background in the image's units."""
        return self.background / self.divisor

    def residual(self, image: Tensor) -> Tensor:
        """The noise that the image leaves, in its units; 0 at missing pixels."""
        return (self.counts - self.background - self.exposure * image) / self.divisor


def _bin(image: Tensor) -> Tensor:
    return F.avg_pool2d(image[None], 2, ceil_mode=True, divisor_override=1)[0]


def _blur(image: Tensor, width: float) -> Tensor:
    radius = math.ceil(3 * width)
    taps = torch.exp(-0.5 * (torch.arange(-radius, radius + 1) / width) ** 2)
    mode = "reflect" if min(image.shape) > radius else "replicate"
    surround = F.pad(image[None], (radius,) * 4, mode=mode)[0]
    return separable_filter(surround, (taps / taps.sum()).tolist())


def _enlarge(coarse: Tensor, size: torch.Size) -> Tensor:
    """Twice the size, smoothly, and with nearly the same sum in each 2 x 2 block."""

    def interpolate(image: Tensor) -> Tensor:
        return F.interpolate(image[None, None] / 4, scale_factor=2, mode="bicubic")[0, 0]

    fine = interpolate(coarse)
    return (fine + interpolate(coarse - _bin(fine)))[: size[0], : size[1]]


def _anscombe(counts: Tensor) -> Tensor:
    return 2 * (counts.clamp(min=0) + 3 / 8).sqrt()


def _unbiased_inverse(stabilised: Tensor) -> Tensor:
    """Mäkitalo and Foi's closed form for the mean whose transform has this expectation."""
    root = math.sqrt(1.5)
    d = stabilised.clamp(min=root)
    return (d * d / 4 - 1 / 8 + (root / 4 + (5 * root / 8 / d - 11 / 8) / d) / d).clamp(min=0)


def _smooth(level: _Level, width: float) -> Tensor:
    """A blur that passes over missing pixels, and falls back to the mean."""
    signal, weight = level.counts - level.background, 1e-4
    mean = signal.sum() / level.exposure.sum()
    return (_blur(signal, width) + weight * mean) / (_blur(level.exposure, width) + weight)


def _brightness(level: _Level) -> float:
    """A geometric mean of the local counts, weighted by their noise: where the error is."""
    local = _blur(level.counts, 1.5).double().clamp(min=1e-12)
    return float(((local.sqrt() * local.log()).sum() / local.sqrt().sum()).exp())


def _first_estimate(level: _Level, coarse: Tensor) -> Tensor:
    """Needs no pilot: the transform makes the variance known."""
    stabilised = _anscombe(coarse + level.residual(coarse) + level.base)
    planes = (stabilised, stabilised, stabilised, 1 / level.divisor)
    first, second = (one_pass(*planes) for one_pass in _FIRST_PASSES)
    return _unbiased_inverse(first + second) - level.base


def _with_sources(level: _Level, image: Tensor, sigmas: float) -> Tensor:
    """Give back the compact excesses that the image has lost: patches smear a faint star.

    A Gaussian of width w averages like a region of 4 pi w^2 pixels, on which T^2 is tested.
    """
    observed = _blur(level.counts, _SOURCE_WIDTH).clamp(min=1e-9)
    expected = _blur(level.exposure * image + level.background, _SOURCE_WIDTH).clamp(min=1e-4)
    score = 8 * math.pi * _SOURCE_WIDTH**2 * divergence(observed, expected)
    # Under a few photons T^2 overstates the evidence, and a chance pair would become a star.
    score = score / (1 + _SPARSE / (_SPARSE + expected))
    kept = (1 - (sigmas**2 / score.clamp(min=1e-9)) ** 2).clamp(min=0) * (observed > expected)
    return image + (2 * _blur(kept, 1.0)).clamp(max=1) * (observed - expected) / level.divisor


def _with_misfit(level: _Level, image: Tensor) -> Tensor:
    """Lean on the counts where the residual is plainly more than noise, as on a wide star."""
    noise = level.residual(image)
    expected = (level.exposure * image + level.background).clamp(min=0)
    # The 10 keeps single photons on dark ground from counting as a misfit.
    misfit = _blur((noise * level.divisor).square() / (expected + 10), 2.0)
    return image + noise * (1 - (_MISFIT / misfit.clamp(min=_MISFIT)).square())


def _denoise_level(level: _Level, coarse: Tensor) -> Tensor:
    base, brightness = level.base, _brightness(level)
    recipe = recipe_for(brightness)

    def coarse_where_dark(image: Tensor, count: float) -> Tensor:
        local = (torch.maximum(coarse, _blur(image, 1.0)) + base).clamp(min=0)
        return torch.lerp(coarse, image, local / (local + count)).clamp(min=-base)

    image = coarse_where_dark(_first_estimate(level, coarse), recipe.trust)
    image = _with_sources(level, image, sigmas=2.4)  # generous: the refinements drop false ones
    filters: list[tuple[Filter, float]] = [
        (Collaborative(recipe.wiener_group, recipe.wiener_strength), recipe.wiener_share)
    ]
    if recipe.wiener_share < 1:
        filters.append((Ridge(64, 1.0), 1 - recipe.wiener_share))
    alike = _ALIKE * brightness / (brightness + 3)
    for patch, feedback, strength in zip(
        recipe.patches, recipe.feedback, recipe.strengths, strict=True
    ):
        expected, noise = image + base, level.residual(image)
        guide = _anscombe(expected + _MATCHING_NOISE * expected / (expected + 2) * noise)
        variance = strength * feedback**2 * (expected + _LEAST_VARIANCE) / level.divisor
        image = Pass(patch, 4, filters, alike=alike)(
            guide, image + feedback * noise, image, variance
        )
        image = image.clamp(min=-base)
    # Patches cannot see noise that is wider than they are; the coarser level could.
    # A difference that such noise cannot explain is the coarser level's own blur.
    width = recipe.coarse_width
    limit = 3 * ((image + base + _LEAST_VARIANCE) / (4 * math.pi * level.divisor)).sqrt() / width
    image = image + recipe.coarse_share * _blur(coarse - image, width).clamp(-limit, limit)
    return _with_sources(level, coarse_where_dark(image, recipe.keep), sigmas=3.8)


def _estimate(level: _Level, levels: int) -> Tensor:
    height, width = level.counts.shape
    extra = (0, max(_SMALLEST_SIDE - width, 0), 0, max(_SMALLEST_SIDE - height, 0))
    if any(extra):  # as missing pixels
        level = _Level(*(F.pad(plane, extra) for plane in level))
    if levels > 1 and max(height, width) >= _SMALLEST_SIDE:
        coarse = _enlarge(_estimate(level.binned(), levels - 1), level.counts.shape)
    else:
        coarse = _smooth(level, 2.0)
    return _denoise_level(level, coarse)[:height, :width]


def _trust(counts: Tensor) -> Tensor:
    """How far an estimate that saw a peak of this height is to be believed."""
    return 1 / (1 + (counts / _EXACT_COUNTS) ** 4)


def _around_peaks(level: _Level, image: Tensor, peaks: Tensor) -> Tensor:
    """Estimate the surround again with the peaks missing, and hold those to their counts."""
    hidden = widened(peaks) & (level.exposure > 0)
    rest = _Level(*(plane.masked_fill(hidden, 0) for plane in level))
    if not rest.exposure.any():  # a dense lattice of peaks has no surround
        return image
    surround = _with_misfit(rest, _estimate(rest, _LEVELS))
    measured = (level.counts - level.background) / level.divisor
    deviation = (level.counts.clamp(min=0) + 1).sqrt() / level.divisor
    # The rim has the last of a peak's wings, which `image` sees, and its rings, which are false.
    rim = image.clamp(torch.minimum(surround, measured), torch.maximum(surround, measured))
    rim = torch.lerp(surround, rim, _trust(_blur(level.counts, 2.0)))
    error = torch.where(peaks, image, rim) - measured
    error = error / (1 + (error / (3 * deviation)) ** 6)  # beyond the noise, the counts are right
    # The sharper a peak, the less its neighbours say about it.
    height = level.counts.square() / _blur(level.counts, 1.0).clamp(min=1)
    return torch.where(hidden, measured + _trust(height) * error, surround)


def nonlocal_estimate(observation: Observation) -> Tensor:
    """A non-negative estimate of the image behind the counts, with their flux."""
    counts, unit = observation.counts, observation.mean_exposure
    exposure = observation.expose(torch.ones_like(counts)) / unit
    background = observation.expected(torch.zeros_like(counts))
    if not counts.any():
        return torch.zeros_like(counts)
    if (variance := observation.read_variance) is not None:
        # Shifted by the read variance, the counts have the variance of Poisson counts.
        counts, background = counts + variance, background + variance
    level = _Level(counts.float(), exposure.float(), background.float())
    image = _with_misfit(level, _estimate(level, _LEVELS))
    if (peaks := bright_peaks(level.counts, level.exposure)).any():
        image = _around_peaks(level, image, peaks)
    return with_flux(observation, without_voids(observation, image.double() / unit))
