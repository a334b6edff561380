"""Whether values are a camera's own units, and which gain, offset and read noise explain them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .line import Line, could_be_grain, fit_line
from .noise import Blocks, NoiseCurve

_FAR_FROM_POISSON = 1.6
_LARGEST_CAMERA_VALUE = 2**16
# Sparse photons through a multiplier are as uneven as a field of stars. Only in the frames'
# differences, which lack the stars, is that taken for noise.
_EVEN_WITHIN, _EVEN_BETWEEN = 0.58, 0.38
_CHANGING, _RAGGED = 0.05, 0.3  # of `Sample._changing` and `Parts.ragged`: more is the scene's


class Camera(NamedTuple):
    """value = gain * photons + offset + N(0, read_noise^2)."""

    gain: float
    offset: float
    read_noise: float


class Given(NamedTuple):
    """What the user knows of the camera; None is left to the estimate."""

    offset: float | None = None
    read_noise: float | None = None


@dataclass(frozen=True)
class Estimate:
    """A camera, with the line of a pixel's variance that it came from.

    Attributes:
        allowance: the factor on the gain for noise that neighbours share.
    """

    camera: Camera
    line: Line
    given: Given
    allowance: float

    @property
    def allowed(self) -> Camera:
        """The camera to denoise with."""
        gain, offset, read_noise = self.camera
        if self.given.read_noise is None:
            read_noise = float(f"{read_noise * self.allowance**0.5:.5g}")
        return Camera(float(f"{gain * self.allowance:.5g}"), offset, read_noise)

    def reaching(self, pixels: np.ndarray) -> "Estimate":
        """With a lower offset, if these blocks are darker than any that were measured."""
        gain, offset, read_noise = self.camera
        dark = _Darkness.of(pixels, self.line)
        if self.given.offset is not None or dark.level >= offset - 0.3 * read_noise - 0.2 * gain:
            return self
        return replace(self, camera=_camera(self.line, dark, self.given)._replace(gain=gain))


@dataclass(frozen=True)
class Sample:
    """Blocks from some planes of one channel, a block a row.

    Attributes:
        pairs: positions in `planes` of frames that follow each other.
    """

    planes: Sequence[np.ndarray]
    pairs: Sequence[tuple[int, int]] = ()

    @cached_property
    def pixels(self) -> np.ndarray:
        pixels = np.concatenate(self.planes)
        return pixels[~np.isnan(pixels.sum(axis=1))]

    @cached_property
    def within(self) -> NoiseCurve | None:
        """From each plane by itself."""
        return NoiseCurve.of(Blocks.of(self.pixels))

    @cached_property
    def curve(self) -> NoiseCurve | None:
        """From the frames' differences, which lack a still scene's texture, if they are better."""
        if self.within is None or (between := self._between(self.pairs)) is None:
            return self.within
        return between if between.over(self.within) < 1.1 else self.within

    def _between(self, pairs: Iterable[tuple[int, int]]) -> NoiseCurve | None:
        planes = ((self.planes[a], self.planes[b]) for a, b in pairs)
        parts = [Blocks.between(a, b) for a, b in planes if a.shape == b.shape]
        return NoiseCurve.of(Blocks.joined(parts)) if parts else None

    @cached_property
    def _changing(self) -> float:
        """How much more fine power distant planes' differences have than neighbours', as a share.

        Noise and a still scene give 0. Above that, neighbours' differences hold detail too.
        """
        assert self.curve is not None and self.within is not None
        count = len(self.planes)
        distant = ((a, (a + step) % count) for a, _ in self.pairs for step in (2, count // 2))
        far = self._between(distant) if count >= 4 else None
        return 1 / self.curve.over(far or self.within) - 1

    def dispersion(self) -> float | None:
        """The noise's variance over the mean, if the two plainly differ; else None.

        Texture adds to the variance, so an excess counts only where it looks like noise.
        """
        if (within := self.within) is None:
            return None
        ratios, margins = _ratios(within.finest, within), np.exp(2 * within.errors)
        # An offset shows at the dark end. At the bright end, counters fall behind and clip.
        darker = within.levels <= np.median(within.levels)
        if (darker & (ratios * margins < 1 / _FAR_FROM_POISSON)).any():
            ratios = np.maximum(ratios, _ratios(within.cautious.variances, within))
            quiet = darker & (ratios * margins < 1 / _FAR_FROM_POISSON)
            if quiet.sum() >= min(2, darker.sum()):
                return float(np.median(ratios[quiet]))
        if within.typical(ratios) < 1.15:  # most counts end here, before the costly fit
            return None
        curve = self.curve or within
        # In a small image, thin lines may fill a level and pass for noise.
        if curve.share(noisy := self._noisy) < (0.25 if len(curve.levels) >= 6 else 0.9):
            return None
        ratios = _ratios(curve.cautious.variances, curve)[noisy]
        loud = np.median(ratios * np.exp(-curve.errors[noisy])) > _FAR_FROM_POISSON
        return float(np.median(ratios)) if loud else None

    @cached_property
    def _noisy(self) -> np.ndarray:
        """The curve's levels that show noise: even, and with little texture."""
        assert self.curve is not None
        least = _EVEN_WITHIN if self.curve is self.within else _EVEN_BETWEEN
        return (self.curve.evenness > least) & (self.curve.cautious.texture < 0.6)

    def is_camera(self, dispersion: float, estimate: Estimate) -> bool:
        """Whether a gain, and no texture or smoothing, explains a variance that is not the mean."""
        curve, values, line = self.curve, self.pixels, estimate.line
        assert curve is not None
        if (share := curve.share(self._noisy)) < 0.25:
            return False
        # Where only the background is free of texture, the line's slope is the texture's.
        if share < 0.5 and curve.levels[self._noisy].max() < np.median(curve.levels):
            return False
        if dispersion < 1 or (values != values.round()).any() or _on_lattice(values):
            return True
        if values.max() >= _LARGEST_CAMERA_VALUE or line.gain < 1.3 or line.misfit > 0.12:
            return False
        if curve.typical(curve.cautious.ragged) > _RAGGED:
            return False
        if curve is not self.within and self._changing > _CHANGING:
            return Sample(self.planes)._is_camera_alone()
        if self.is_partly_poisson() and (share < 0.6 or len(curve.levels) < 6):
            return False
        # Grain at one brightness is like noise in every way, but that it stays from frame to frame.
        return not could_be_grain(curve, line) if line.fitted else curve is not self.within

    def _is_camera_alone(self) -> bool:
        """For planes that are known to have fine detail, which a narrow curve may all be."""
        dispersion, estimate = self.dispersion(), self.estimate(Given())
        if dispersion is None or estimate is None or self.within is None:
            return False
        variances = self.within.finest
        return variances.max() > 2.5 * variances.min() and self.is_camera(dispersion, estimate)

    def is_partly_poisson(self) -> bool:
        """Whether some levels have the variance of counts, as the sky between sharp stars has."""
        assert self.within is not None
        ratios = _ratios(self.within.finest, self.within)
        return self.within.share(np.abs(np.log(ratios)) < 0.25) >= 0.1

    def estimate(self, given: Given) -> Estimate | None:
        """None if there is too little noise to measure."""
        if (curve := self.curve) is None:
            return None
        offset = given.offset or 0.0
        read_noise = given.read_noise
        if read_noise is None:
            read_noise = min(_spread_below(self.pixels, offset), curve.parts.variances.min() ** 0.5)
        line = fit_line(curve, offset, read_noise)
        level, variance = curve.typical(curve.levels), curve.typical(curve.parts.variances)
        signal = level - offset
        if not (line.fitted or (signal > 0 and line.gain * signal > 0.1 * variance)):
            # No light shows above the offset: take the noise as Gaussian.
            gain = math.sqrt(variance) / 10
            line = line._replace(gain=gain, intercept=variance - gain * level)
        # The model's noise is white, so correlated noise gets the geometric mean of what a pixel
        # and what a large region show. A pixel's alone would leave blotches in the result.
        allowance = math.sqrt(curve.parts.pooling)
        camera = _camera(line, _Darkness.of(self.pixels, line), given)
        return Estimate(camera, line, given, allowance)


def _ratios(variances: np.ndarray, curve: NoiseCurve) -> np.ndarray:
    return variances / curve.levels.clip(1e-30)


def _on_lattice(whole: np.ndarray) -> bool:
    """Whether the values go up in steps of more than 1, as no counts do."""
    return bool(np.gcd.reduce((whole - whole.min()).astype(np.int64), axis=None) > 1)


def _spread_below(values: np.ndarray, level: float) -> float:
    """The deviation of a Gaussian around `level` with the same lower half."""
    below = values[values < level]
    return float(np.median(level - below)) / 0.6745 if len(below) >= 8 else 0.0


class _Darkness(NamedTuple):
    """The mean of the darkest block, and the darkest values."""

    level: float
    values: np.ndarray

    @classmethod
    def of(cls, pixels: np.ndarray, line: Line) -> "_Darkness":
        pixels = pixels[~np.isnan(pixels.sum(axis=1))]
        if not len(pixels):
            return cls(math.inf, np.empty(0))
        least = pixels.min()
        rest = pixels[pixels > least]
        # A border of zeros, or dead pixels: one value, far below all that the camera gave.
        if least < line.zero - line.gain and (not len(rest) or rest.min() > least + line.gain):
            pixels = pixels[pixels.min(axis=1) > least]
        level = float(pixels.mean(axis=1).min(initial=math.inf))
        return cls(level, pixels[pixels < level])


def _camera(line: Line, dark: _Darkness, given: Given) -> Camera:
    """The line fixes only read_noise^2 - gain * offset.

    What the user left open is chosen to put the offset at or below the darkest area, with just
    the read noise that explains the values under it. Then none is clipped, and the result can
    be as dark as they are.
    """
    offset, read_noise = given
    if offset is None and read_noise is not None:
        offset = min(line.zero + read_noise**2 / line.gain, dark.level)
    elif offset is None:
        offset = min(line.zero, dark.level)
        for _ in range(5):
            explained = _spread_below(dark.values, offset) ** 2 / line.gain
            offset = min(line.zero + explained, dark.level)
        offset = max(offset, min(0.0, dark.level))  # a negative one would add to a flux
    if read_noise is None:
        on_line = max(line.gain * (offset - line.zero), 0.0) ** 0.5
        read_noise = max(on_line, _spread_below(dark.values, offset))
    # Rounded, so that the last bits of a matrix product decide nothing. Down, to clip no value.
    step = 10.0 ** (math.floor(math.log10(line.gain)) - 4)
    if given.offset is None:
        offset = float(f"{math.floor(offset / step + 1e-6) * step:.15g}")
    return Camera(float(f"{line.gain:.5g}"), offset, float(f"{read_noise:.5g}"))
