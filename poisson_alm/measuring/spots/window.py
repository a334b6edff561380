"""The likelihood of some spots on a local ground, in a small window, and its maximum.

Read noise enters as a shift: counts + variance is taken for Poisson, with the right mean and
variance and a longer tail than the truth.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch

from ...multiscale import Observation
from ...multiscale.divergence import divergence
from ..sums import Sums, planes_of
from .shape import NARROWEST, PARAMETERS, Shape

PLACED, STRETCHED = 4, PARAMETERS  # how many of a spot's parameters are free
_FEW_PHOTONS = 40  # on fewer in a plane of the window, the ground is flat
_MOST_STEPS, _SETTLED = 30, 0.02  # the latter is a change of deviance


class Volume(NamedTuple):
    """The four planes of `Sums` for each pixel, as (Z, Y, X). A constant takes no memory."""

    pixels: Sums
    skew: float

    @classmethod
    def of(cls, planes: Sequence[Observation]) -> "Volume":
        size = (len(planes), *planes[0].counts.shape)

        def stacked(parts: Sequence[torch.Tensor | None], missing: float) -> np.ndarray:
            arrays = [missing if part is None else part.cpu().numpy() for part in parts]
            ends = {float(end(array)) for array in arrays for end in (np.min, np.max)}
            if len(ends) == 1:
                return np.broadcast_to(np.float32(ends.pop()), size)
            return np.stack([np.broadcast_to(a, size[1:]) for a in arrays], dtype=np.float32)

        parts = zip(*map(planes_of, planes), strict=True)
        return cls(Sums(*map(stacked, parts, (0.0, 1.0, 0.0, 0.0))), planes[0].skew)

    @property
    def size(self) -> np.ndarray:
        return np.array(self.pixels.counts.shape)

    def with_known(self, shape: Shape, spots: np.ndarray) -> "Volume":
        """With the light of these spots as background."""
        light = np.zeros(self.size, np.float32)
        for spot in spots:
            start, cut = self._around(spot[1:4], shape.reach)
            local = spot - np.r_[0, start, 0, 0, 0]
            light[cut] += shape.light(local[None], light[cut].shape).reshape(light[cut].shape)
        light *= self.pixels.exposure
        light += self.pixels.background
        return self._replace(pixels=self.pixels._replace(background=light))

    def _around(
        self, centre: np.ndarray, reach: np.ndarray
    ) -> tuple[np.ndarray, tuple[slice, ...]]:
        middle = np.rint(centre).astype(int).clip(0, self.size - 1)
        start = np.maximum(middle - reach, 0)
        return start, tuple(map(slice, start, middle + reach + 1))

    def window(self, centre: np.ndarray, reach: np.ndarray) -> "Window":
        """A dark one is wider, so that a few photons stand out against its ground."""
        start, cut = self._around(centre, reach)
        if self.pixels.counts[cut].sum() + self.pixels.variance[cut].sum() < _FEW_PHOTONS:
            start, cut = self._around(centre, reach * (1, 2, 2))
        pixels = self.pixels.map(lambda values: values[cut].astype(float).ravel())
        size = self.pixels.counts[cut].shape
        planes = (pixels.counts + pixels.variance).reshape(size[0], -1)
        is_dark = np.minimum(planes, np.quantile(planes, 0.8)).sum(axis=1).max() < _FEW_PHOTONS
        ground = np.ones((1, planes.size)) if is_dark else _smooth_ground(size)
        return Window(pixels, start, size, ground, self.skew)


class Fit(NamedTuple):
    """`spots` are in the volume's coordinates. `design` has the free parameters' derivatives."""

    spots: np.ndarray
    levels: np.ndarray
    mean: np.ndarray
    deviance: float
    design: np.ndarray
    weights: np.ndarray

    @property
    def covariance(self) -> np.ndarray:
        """Of the spots' free parameters, and then the ground's."""
        return _inverse((self.design * self.weights) @ self.design.T)


@dataclass(frozen=True)
class Window:
    """`ground` has a row for each term of the light under the spots."""

    pixels: Sums
    start: np.ndarray
    size: tuple[int, ...]
    ground: np.ndarray
    skew: float

    def local(self, spots: np.ndarray) -> np.ndarray:
        moved = spots.copy()
        moved[:, 1:4] -= self.start
        return moved

    def with_known(self, shape: Shape, spots: np.ndarray) -> "Window":
        """With the light of these spots as background."""
        light = self.pixels.exposure * shape.light(self.local(spots), self.size)
        return replace(self, pixels=self.pixels._replace(background=self.pixels.background + light))

    @cached_property
    def _shifted(self) -> tuple[np.ndarray, float, float]:
        """The counts, the least mean that is weighed, and the deviance's constant."""
        counts = np.maximum(self.pixels.counts + self.pixels.variance, 0)
        least = 1e-3 * min(counts.mean(), 1) + 1e-9
        return counts, least, float(counts @ np.log(counts + 1e-300) - counts.sum())

    def at(self, shape: Shape, spots: np.ndarray, levels: np.ndarray, free: int) -> Fit:
        _, exposure, background, variance = self.pixels
        counts, least, constant = self._shifted
        derivatives = shape.derivatives(self.local(spots), self.size, free)
        image = spots[:, 0] @ derivatives[:, 0] + levels @ self.ground
        mean = np.maximum(exposure * image + background + variance, 1e-9)
        deviance = 2 * (mean.sum() - counts @ np.log(mean) + constant)
        design = np.concatenate([derivatives.reshape(-1, len(mean)), self.ground]) * exposure
        design *= (mean > 1e-9) | (counts > 0)  # an empty pixel cannot get any darker
        return Fit(spots, levels, mean, deviance, design, 1 / np.maximum(mean, least))

    def residual(self, fit: Fit) -> np.ndarray:
        """Half the deviance's slope against each pixel's mean, with the sign turned."""
        return (self._shifted[0] - fit.mean) / fit.mean

    def misfit(self, fit: Fit) -> float:
        """Pearson's chi-squared, in standard deviations above its mean."""
        terms = (self.residual(fit) ** 2 * fit.mean)[self.pixels.exposure > 0]
        return float((terms - 1).sum() / math.sqrt(2 * len(terms) + 1))

    def fit(
        self, shape: Shape, spots: np.ndarray, free: int = PLACED, levels: np.ndarray | None = None
    ) -> Fit:
        """By Fisher scoring, damped as Levenberg and Marquardt do."""
        given = [self._first_level(shape, spots)] if levels is None else levels
        levels = np.zeros(len(self.ground))
        levels[: len(given)] = given
        low, high = self._bounds(shape, spots)
        best, damping = self.at(shape, spots, levels, free), 1e-3
        information = gradient = None
        for _ in range(_MOST_STEPS):
            if information is None or gradient is None:
                information = (best.design * best.weights) @ best.design.T
                gradient = best.design @ self.residual(best)
            step = _inverse(information, damping) @ gradient
            if step @ gradient < _SETTLED and damping < 0.1:
                break
            own = len(spots) * free
            moved = best.spots.copy()
            moved[:, :free] += step[:own].reshape(-1, free)
            moved = np.minimum(np.maximum(moved, np.maximum(low, best.spots * _KEPT + _FREE)), high)
            tried = self.at(shape, moved, best.levels + step[own:], free)
            gain = best.deviance - tried.deviance
            if gain > 0:
                best, damping, information = tried, damping / 10, None
            else:
                damping = max(damping * 10, 0.01)
            if abs(gain) < _SETTLED:
                break
        return best

    def _first_level(self, shape: Shape, spots: np.ndarray) -> float:
        counts, exposure, background, _ = self.pixels
        light = shape.light(self.local(spots), self.size)
        aside = exposure * (light <= np.median(light))
        photons = (counts - background) @ (aside > 0) - aside @ light
        return max(photons, 0.5) / max(aside.sum(), exposure.max(), 1e-300)

    def _bounds(self, shape: Shape, spots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A spot stays near its start, and the first one in the window."""
        low, high, leeway = spots.copy(), spots.copy(), 2 * shape.core + 0.5
        low[:, 0], high[:, 0] = 0, np.inf
        low[:, 1:4] -= leeway
        high[:, 1:4] += leeway
        low[:1, 1:4] = np.maximum(low[:1, 1:4], self.start - 0.5)
        high[:1, 1:4] = np.minimum(high[:1, 1:4], self.start + self.size - 0.5)
        low[:, 4:], high[:, 4:] = np.log(NARROWEST / shape.core), math.log(4)
        for bound in (low, high):
            flat = np.flatnonzero(np.equal(self.size, 1))
            bound[:, 1 + flat], bound[:, 4 + flat] = spots[:, 1 + flat], 0
        return low, high

    def significance(self, better: Fit, worse: Fit) -> float:
        """The likelihood ratio in standard deviations, with the tail of any excess noise."""
        ratio = worse.deviance - better.deviance
        if self.skew:
            counts, variance = map(torch.from_numpy, (self.pixels.counts, self.pixels.variance))
            means = torch.from_numpy(np.stack([worse.mean, better.mean])) - variance
            sums = divergence(counts, means.clamp(min=1e-9), variance + 1e-9, self.skew).sum(dim=1)
            ratio = min(ratio, 2 * float(sums[0] - sums[1]))
        return math.sqrt(max(ratio, 0))


# One step may take a total down to a fifth, and has no such limit for the other parameters.
_KEPT, _FREE = np.r_[0.2, np.zeros(PARAMETERS - 1)], np.r_[0, np.full(PARAMETERS - 1, -np.inf)]


def _inverse(information: np.ndarray, damping: float = 0.0) -> np.ndarray:
    """A parameter of which the window says nothing is left alone."""
    diagonal = information.diagonal()
    scale = (diagonal > 1e-200) / np.sqrt(diagonal + 1e-200)
    scales = np.outer(scale, scale)
    scaled = information * scales
    np.fill_diagonal(scaled, 1 + 1e-9 + damping)
    return np.linalg.inv(scaled) * scales


@lru_cache(maxsize=256)
def _smooth_ground(size: tuple[int, ...]) -> np.ndarray:
    """A level and its slopes, and a step for each further plane, as the haze and the lamp vary."""
    z, y, x = (grid.ravel() for grid in np.indices(size))
    terms = [np.ones(len(z)), y - y.mean(), x - x.mean(), *(z == at for at in range(1, size[0]))]
    return np.array([term for term in terms if term.any()])
