"""How well a PSF can explain a crop of the counts, whatever the scene."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..estimates.deblurring.fits import Fitter, Stage
from ..estimates.deblurring.scene import signal_in_units
from ..estimates.learned.signal import Signal, blur
from ..multiscale import Observation
from ..optics import cleaning

_CROPS = {False: (1, 128, 128), True: (24, 56, 56)}  # by whether the PSF has a depth
_STEPS = {False: 200, True: 60}
_STAGES = ((0.2, 0.8), (0.65, 0.95), (0.15, 0.5))
_WIDEST = {False: (1, 65, 65), True: (47, 49, 49)}  # light from farther is taken for outside light
_SIDES = (2, 4, 8, 16)
_SAMPLES = 2.5  # bins across the PSF's full width, at least
_FEWEST = 12  # frequencies in a band
_SURE = 5.0  # standard deviations


def crop_for(psf: np.ndarray) -> tuple[tuple[int, ...], int]:
    """The size of a trial's crop, and the side of its bins, which suit a finely sampled PSF."""
    binning = max(int(min(cleaning.widths_of(psf)[1:]) / _SAMPLES), 1)
    depth, *sides = _CROPS[len(psf) > 1]
    return (depth, *(binning * side for side in sides)), binning


class Misfit(NamedTuple):
    """`excess` is the squares' chi-squared beyond that of noise, summed over their sizes.

    `share` is the part of the light by which they are off beyond their noise, but for a few.
    """

    excess: float
    share: float


@dataclass(frozen=True)
class Trial:
    """Accelerated Richardson-Lucy steps stand in for the best scene that is nowhere negative."""

    planes: Sequence[Observation]
    binning: int = 1

    @cached_property
    def _signal(self) -> Signal:
        signal, side = signal_in_units(self.planes)[0], self.binning
        photons, weight, variance = (F.avg_pool2d(part, side) for part in signal)
        return Signal(side**2 * photons, weight, side**2 * variance)

    def _binned(self, psf: np.ndarray) -> np.ndarray:
        return (
            cleaning.on_pixels(psf, (1, self.binning, self.binning), [])
            if self.binning > 1
            else psf
        )

    def misfit(self, psf: np.ndarray) -> Misfit:
        signal, deep = self._signal, len(psf) > 1
        psf = self._binned(psf)
        psf = cleaning.in_shape(psf, [*map(min, psf.shape, _WIDEST[deep])])
        fitter = Fitter(signal, torch.from_numpy(psf).to(signal.photons)[None])
        start = blur(signal.photons, 1).relu() / blur(signal.weight, 1).clamp(min=0.05) + 0.01
        # The momentum rises, and the last steps damp its ringing.
        stages = [Stage(1e-3, round(share * _STEPS[deep]), most) for share, most in _STAGES]
        *_, scene = fitter.richardson_lucy(fitter.blur.extended(start), stages)
        light = signal.weight * fitter.blur(scene).relu()
        parts = torch.cat([signal.photons - light, light + signal.variance, light])
        sides = [side for side in _SIDES if side < min(parts.shape[-2:])]
        sides.append(min(parts.shape[-2:]))
        excesses, shares = zip(*(_in_squares(parts, side) for side in sides), strict=True)
        return Misfit(sum(excesses), max(shares))

    @cached_property
    def _power(self) -> tuple[np.ndarray, float]:
        """The periodogram under Hann's window, and its median where only noise is left."""
        photons, weight, variance = (part[0].double().cpu().numpy() for part in self._signal)
        window = reduce(np.multiply.outer, [np.hanning(n + 2)[1:-1] for n in photons.shape])
        values = photons - weight * (photons * window).sum() / ((weight * window).sum() + 1e-9)
        power = abs(np.fft.rfftn(values * window)) ** 2 / math.log(2)
        finest = np.median(
            power[:, power.shape[1] // 3 : -power.shape[1] // 3, -power.shape[2] // 3 :]
        )
        return power, max(float(finest), float(((photons + variance) * window**2).sum()))

    def rise(self, psf: np.ndarray) -> float:
        """The factor by which the scene's power would have to rise towards the finest detail.

        No scene's does, and that of stars stays level. So above 1, the PSF is too wide.
        """
        (power, noise), shape = self._power, self._signal.photons.shape[1:]
        wrapped, psf = np.zeros(shape), self._binned(psf)
        np.add.at(
            wrapped, np.ix_(*(np.arange(n) % m for n, m in zip(psf.shape, shape, strict=True))), psf
        )
        transfer = (abs(np.fft.rfftn(wrapped)) ** 2).clip(1e-10)
        noise = max(noise, np.median(power[transfer <= np.quantile(transfer, 0.05)]))
        bands, least, rise = np.floor(-np.log(transfer) / 1.5), np.inf, 0.0
        for band in np.unique(bands):
            if (own := bands == band).sum() < _FEWEST:
                continue
            scene, doubt = (
                np.median(power[own]) - noise,
                6 * np.median(power[own]) / own.sum() ** 0.5,
            )
            if scene > noise:
                rise = max(rise, (scene - doubt) / transfer[own].mean() / least)
            least = min(least, (max(scene, 0) + doubt) / transfer[own].mean())
        return float(rise)


def _in_squares(parts: Tensor, side: int) -> tuple[float, float]:
    residual, variance, light = F.avg_pool2d(parts, side, max(side // 2, 1), divisor_override=1)
    deviation = (variance + 1).sqrt()
    beyond = (residual.abs() - _SURE * deviation).relu() / (light + deviation)
    excess = float((residual / deviation).square().mean()) - 1 - 3 * math.sqrt(2 / residual.numel())
    return max(excess, 0), float(beyond.quantile(0.999))
