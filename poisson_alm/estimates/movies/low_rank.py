"""The low-rank estimate of one tile of a long movie.

1. The frames are registered.
2. The mean is the denoised sum of all frames, times each frame's level.
3. What is left, in units of its noise, is factorised in overlapping patches.
"""

import math
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from ..._kernels import in_threads
from ..learned.binning import with_bins
from ..learned.inference import AUGMENTATIONS, run_network
from ..learned.network import Network
from ..learned.signal import Signal, exposed_signal
from ..tiles import Window
from .factors import Factors, factorised
from .registration import Canvas
from .traces import denoised_traces

_PATCH = 32
_LEAST_VARIANCE = 0.03  # below it, a single photon would stand out as a factor of its own


class Movie(NamedTuple):
    """As a `Signal`, with a weight and a variance that are the same in all frames but for a factor.

    Attributes:
        photons: (T, H, W), and NaN where missing.
        weight, variance: (H, W).
        variance_factor: (T, 1, 1).
    """

    photons: Tensor
    weight: Tensor
    variance: Tensor
    variance_factor: Tensor

    def signal(self, frames: slice = slice(None)) -> Signal:
        """(frames, H, W) each."""
        photons = self.photons[frames]
        present = ~photons.isnan()
        if present.all() and not self.variance.any():  # these views take no memory
            return Signal(photons, self.weight.expand_as(photons), self.variance.expand_as(photons))
        variance = self.variance * self.variance_factor[frames] * present
        return Signal(photons.nan_to_num(0.0), self.weight * present, variance)


class Effort(NamedTuple):
    """The distance between patches, and how often each factor is denoised."""

    stride: int
    rounds: int


@dataclass
class LowRank:
    """`mean` and the patches lie on the canvas, and `noise` holds a `Movie` without its photons."""

    canvas: Canvas
    mean: Tensor
    level: Tensor
    noise: Movie
    patches: list[tuple[Window, Factors]] = field(default_factory=list)

    def baseline(self, frames: slice) -> tuple[Tensor, Tensor]:
        """The image without the factors, and the deviation of the photons around it."""
        mean = (
            self.canvas.as_seen(self.mean, frames).clamp(min=self.mean.min()) * self.level[frames]
        )
        variance = (
            self.noise.weight * mean + self.noise.variance * self.noise.variance_factor[frames]
        )
        return mean, variance.clamp(min=_LEAST_VARIANCE).sqrt()

    def frames(self, some: slice) -> Tensor:
        """The image in these frames, in their own coordinates."""
        mean, deviation = self.baseline(some)
        total, cover = mean.new_zeros((len(mean), *self.canvas.shape)), torch.zeros_like(self.mean)
        for window, factors in self.patches:
            bell = torch.outer(*(_bell(length) for length in cover[window].shape))
            total[:, *window] += factors.frames(some).view(-1, *bell.shape) * bell
            cover[window] += bell
        change = self.canvas.as_seen(total / cover, some) * deviation
        return (mean + change / self.noise.weight.clamp(min=0.1)).relu()


def _bell(length: int) -> Tensor:
    return (torch.pi * (torch.arange(length) + 0.5) / length).sin().square()


def fitted(movie: Movie, canvas: Canvas, network: Network, effort: Effort) -> LowRank:
    signal = movie.signal()
    mean = _mean(signal, canvas, network)
    noise = movie._replace(photons=movie.photons.new_empty(0))
    model = LowRank(canvas, mean, _levels(signal, canvas.as_seen(mean)), noise)
    baseline, deviation = model.baseline(slice(None))
    values = canvas.steadied((signal.photons - signal.weight * baseline) / deviation)
    missing = canvas.steadied((signal.weight > 0).float(), exactly=False) == 0
    skew = mean / (mean + signal.variance.mean()) ** 1.5
    del signal, baseline, deviation

    def patch(window: Window) -> tuple[Window, Factors]:
        absent = missing[:, *window] if missing[:, *window].float().mean() > 0.01 else None
        own = values[:, *window].contiguous()
        return window, factorised(own, absent, skew[window], network, effort.rounds)

    model.patches = in_threads(patch, product(*(_spans(n, effort.stride) for n in canvas.shape)))
    return model


def _spans(length: int, stride: int) -> list[slice]:
    room = max(length - _PATCH, 0)
    starts = torch.linspace(0, room, 1 + math.ceil(room / stride - 0.2)).round().long().tolist()
    return [slice(start, start + _PATCH) for start in sorted({*starts, room})]


def _mean(signal: Signal, canvas: Canvas, network: Network) -> Tensor:
    """On the canvas, and above 0."""
    photons = canvas.steadied(signal.photons).sum(0)
    exposure, variance = (canvas.steadied(part, exactly=False).sum(0) for part in signal[1:])
    total, smooth = exposed_signal(*(part[None, None] for part in (photons, variance, exposure)))

    def denoised(one: Signal) -> Tensor:
        return run_network(network, one, AUGMENTATIONS[:2])

    mean = (with_bins(total, denoised(total), denoised) / smooth)[0, 0]
    return mean.clamp(min=1e-3 * float(mean.relu().mean()) + 1e-9)


def _levels(signal: Signal, mean: Tensor) -> Tensor:
    """(T, 1, 1): each frame's brightness over the mean's, as with bleaching or in a spectrum."""
    seen, expected, rest = (
        part.sum((1, 2)).double()
        for part in (signal.photons, signal.weight * mean, signal.variance)
    )
    root, usual = ((part + rest + 0.25).relu().sqrt() for part in (seen, expected))
    change = denoised_traces((2 * (root - usual)).float()[None], torch.zeros(1, 1))[0]
    level = ((usual + change / 2).square() - rest - 0.25 + 1e-3) / (expected + 1e-3)
    return level.clamp(min=1e-3).float()[:, None, None]
