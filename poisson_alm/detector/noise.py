"""Measuring the noise's variance at each brightness, apart from the scene's texture.

In 8 x 8 blocks, some DCT frequencies tell which blocks are smooth and the others measure the
noise. The two sets are uncorrelated, so choosing by one does not bias the other.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

SIDE = 8
MOST_BLOCKS = 16_000
_FEWEST_BLOCKS = 36
_BLOCKS_A_LEVEL = 60
_MOST_LEVELS = 20
_EVIDENCE = 30  # twice the log-likelihood that a correlation must gain over none

_N = np.arange(SIDE)
_COSINES = np.cos(np.pi * _N[:, None] * (_N + 0.5) / SIDE)
_COSINES /= np.linalg.norm(_COSINES, axis=1, keepdims=True)
_DCT = np.kron(_COSINES, _COSINES).T
_V, _U = np.divmod(np.arange(SIDE**2), SIDE)
# Edges and stripes put their power on the axes, so those frequencies measure no noise.
_CHOOSING = (_U + _V > 0) & (((_U * _V == 0) & (_U + _V <= 5)) | (_U * _V == 1))
_FITTED = _U * _V > 1
_HIGH = (_U + _V >= 6) & (np.minimum(_U, _V) >= 2)

# Scanning and interpolation give noise a short, bell-shaped correlation along each axis. These
# are the spectra of such noise with variance 1, for each pair of neighbours' correlations.
_STEPS = np.array([0, 0.04, 0.08, 0.12, 0.16, 0.2, 0.25, 0.3, 0.36, 0.44, 0.52, 0.6])
_COVARIANCES = _STEPS[:, None, None] ** np.abs(_N[:, None] - _N) ** 1.7
_ALONG = np.einsum("ki,rij,kj->rk", _COSINES, _COVARIANCES, _COSINES)
_NOISES = (_ALONG[:, None, _V] * _ALONG[None, :, _U]).reshape(-1, SIDE**2)
# A large region's sum varies this many times more than it would without the correlation.
_ROW_SUMS = _COVARIANCES[:, SIDE // 2].sum(axis=1)
_POOLING = np.outer(_ROW_SUMS, _ROW_SUMS).ravel()
_CORRELATIONS = np.maximum.outer(_STEPS, _STEPS).ravel()
# Texture's power falls with the frequency: slowly in a sharp scene, and steeply behind optics.
_FREQUENCIES = np.hypot(_U, _V)[_FITTED] / 4
_SHARP_TEXTURE, _SOFT_TEXTURE = _FREQUENCIES**-3.0, _FREQUENCIES**-5.0


class Blocks(NamedTuple):
    """For each block its mean, and its power at each frequency."""

    means: np.ndarray
    power: np.ndarray

    @classmethod
    def every(cls, pixels: np.ndarray) -> "Blocks":
        means = pixels.mean(axis=1)
        return cls(means, ((pixels - means[:, None]) @ _DCT) ** 2)

    @classmethod
    def of(cls, pixels: np.ndarray) -> "Blocks":
        return cls.every(pixels[_usable(pixels)])

    @classmethod
    def between(cls, first: np.ndarray, second: np.ndarray) -> "Blocks":
        """Of two frames' difference, which holds their noise and only what changed."""
        usable = _usable(first, second) & (first != second).any(axis=1)
        first, second = first[usable], second[usable]
        power = ((first - second) @ _DCT) ** 2 / 2
        return cls((first + second).mean(axis=1) / 2, power)

    @classmethod
    def joined(cls, parts: Sequence["Blocks"]) -> "Blocks":
        return cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    @property
    def finest(self) -> np.ndarray:
        return self.power @ (_HIGH / _HIGH.sum())


def cut(values: np.ndarray, most: int = MOST_BLOCKS) -> np.ndarray:
    """At most about `most` blocks from all over a plane, one a row."""
    if min(values.shape) < SIDE:
        return np.empty((0, SIDE**2))
    stride = max(SIDE // 2, int(np.ceil(np.sqrt(values.size / most))))
    return sliding_window_view(values, (SIDE, SIDE))[::stride, ::stride].reshape(-1, SIDE**2)


def _usable(*frames: np.ndarray) -> np.ndarray:
    """The blocks that are neither missing, blank nor saturated."""
    tops = np.max([pixels.max(axis=1) for pixels in frames], axis=0)
    usable: np.ndarray = tops > np.min([pixels.min(axis=1) for pixels in frames], axis=0)
    if usable.any():
        unsaturated = usable & (tops < tops[usable].max())
        # Among dim counts the largest value is common too, but it fills no block.
        piled = (frames[0][usable & ~unsaturated] == tops[usable].max()).sum(axis=1)
        if (piled >= 4).sum() > 4 and unsaturated.sum() > usable.sum() / 2:
            return unsaturated
    return usable


@dataclass(frozen=True)
class NoiseCurve:
    """The mean spectrum of the smooth blocks at each of several levels of brightness.

    Attributes:
        blocks: how many were averaged at each level.
        smooth: which share of the level's blocks that is.
        evenness: the lowest tenth of those blocks' fine power, over its mean; 0.7 for noise.
    """

    levels: np.ndarray
    spectra: np.ndarray
    blocks: np.ndarray
    smooth: np.ndarray
    evenness: np.ndarray

    @classmethod
    def of(cls, blocks: Blocks) -> "NoiseCurve | None":
        """None if there are too few blocks with noise."""
        if len(blocks.means) < _FEWEST_BLOCKS:
            return None
        rows, finest, details = [], blocks.finest, blocks.power @ _CHOOSING
        for level in _by_level(blocks.means):
            detail = details[level]
            # Of pure noise this keeps two thirds, and of texture its smoothest fifth or so.
            chosen = level[detail <= 1.6 * np.sort(detail)[len(detail) // 5]]
            mean, spectrum = blocks.means[chosen].mean(), blocks.power[chosen].mean(axis=0)
            fine = np.sort(finest[chosen])
            if fine.mean() > 1e-13 * mean**2:  # more than float32's rounding
                evenness = fine[len(fine) // 10] / fine.mean()
                rows.append((mean, spectrum, len(chosen), len(chosen) / len(level), evenness))
        return cls(*map(np.array, zip(*rows, strict=True))) if rows else None

    @property
    def finest(self) -> np.ndarray:
        """The power at high frequencies. It is the variance of white noise, plus any texture."""
        return self.spectra[:, _HIGH].mean(axis=1)

    @property
    def errors(self) -> np.ndarray:
        """The relative standard error of each level's variance; the blocks overlap."""
        return 0.4 / np.sqrt(self.blocks)

    def typical(self, figures: np.ndarray) -> float:
        """The median over the image of a figure that each level has."""
        return weighted_median(figures, self.blocks / self.smooth)

    def over(self, other: "NoiseCurve") -> float:
        """The typical ratio of the two curves' fine power, at equal brightness."""
        return self.typical(self.finest / np.interp(self.levels, other.levels, other.finest))

    def share(self, chosen: np.ndarray) -> float:
        """How much of the image lies at the chosen levels."""
        return float(np.average(chosen, weights=self.blocks / self.smooth))

    @cached_property
    def cautious(self) -> "Parts":
        """With as much as may be put down to texture: for telling whether these are counts."""
        return self._split(_SHARP_TEXTURE)

    @cached_property
    def parts(self) -> "Parts":
        """For measuring a camera, whose correlated noise `cautious` may take for texture."""
        return self._split(_SHARP_TEXTURE, _SOFT_TEXTURE)

    def _split(self, *shapes: np.ndarray) -> "Parts":
        """Each spectrum as noise plus texture, with one correlation of the noise at all levels."""
        spectra = (self.spectra / self.finest[:, None])[:, _FITTED]
        noises = _NOISES[:, _FITTED]
        model = np.ones_like(spectra) + 0.2 * shapes[0]
        # Texture is patchy and noise is not, so only even levels can show a correlation.
        even = ((self.smooth - 0.3) / 0.2).clip(0, 1)
        for _ in range(3):  # a power's error is proportional to its expected value
            fits = np.array([_two_parts(spectra, noises, shape, model**-2.0) for shape in shapes])
            kinds = fits[:, 2].argmin(axis=0)  # each level has the texture that fits it best
            noise, texture, misfit = np.take_along_axis(fits, kinds[None, None], axis=0)[0]
            cost = np.log(misfit.clip(1e-12)) @ even * _FITTED.sum()
            best = int(np.argmin(cost + _EVIDENCE * (_CORRELATIONS > 0)))
            textures = texture[best, :, None] * np.array(shapes)[kinds[best]]
            model = noise[best, :, None] * noises[best] + textures
        high = _NOISES[best, _HIGH].mean()
        share = (noise[best] * high).clip(0.3, None)
        scatter = np.log(spectra.clip(1e-6) / model.clip(1e-6)).var(axis=1)
        ragged = (scatter - 3 / self.blocks).clip(0) ** 0.5
        return Parts(self.finest * share / high, texture[best] / share, _POOLING[best], ragged)


class Parts(NamedTuple):
    """What a curve's spectra are made of.

    Attributes:
        variances: of a pixel's noise, at each level.
        texture: its power over the noise's, at a middle frequency.
        pooling: a large region's variance over the sum of its pixels'; 1 for white noise.
        ragged: the scatter of the log power about both parts, beyond chance. A lattice has peaks.
    """

    variances: np.ndarray
    texture: np.ndarray
    pooling: float
    ragged: np.ndarray


def _by_level(means: np.ndarray) -> list[np.ndarray]:
    """Groups of equal size, but finer at the bright end, where few blocks span a wide range."""
    fewest = np.clip(2 * len(means) // _BLOCKS_A_LEVEL, 1, 8)  # a line needs several
    count = int(np.clip(len(means) // _BLOCKS_A_LEVEL, fewest, _MOST_LEVELS))
    groups = np.array_split(np.argsort(means, kind="stable"), count)
    while len(groups[-1]) >= 2 * _BLOCKS_A_LEVEL:
        groups += np.array_split(groups.pop(), 2)
    return groups


def _two_parts(
    spectra: np.ndarray, noises: np.ndarray, shape: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Non-negative least squares for every noise and level: (noise, texture, misfit)."""
    nn, nt, ns = (
        noises**2 @ weights.T,
        noises @ (weights * shape).T,
        noises @ (weights * spectra).T,
    )
    tt, ts = weights @ shape**2, (weights * spectra) @ shape
    texture = np.clip((nn * ts - nt * ns) / (nn * tt - nt**2), 0, ts / tt)
    noise = (ns - nt * texture) / nn
    return noise, texture, (weights * spectra**2).sum(axis=1) - noise * ns - texture * ts


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values, kind="stable")
    total = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(total, total[-1] / 2)])
