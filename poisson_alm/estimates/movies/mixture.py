"""Mixing the low-rank estimate with the network's, which alone sees what moves or happens once."""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..learned.network import Network
from ..learned.signal import Signal, blur, exchange
from .low_rank import Effort, LowRank, Movie, fitted
from .registration import blurred

_KEPT = 0.75  # of the photons, in the copy on which both estimates are tried
_RUNS, _RUN = 3, 16  # of frames, on which the network is tried
_TRIAL = Effort(stride=28, rounds=1)
_SCATTER, _PLACE = 0.15, 8.0  # of a place's share around the tile's, and a place's width in pixels
_BIAS = 0.08  # of a share towards a half, since the trial is of quicker estimates
_DOUBTFUL, _SURE = 5.0, 10.0  # log-likelihood ratios
_UNEXPLAINED = 4.8  # standard deviations


class Prior(NamedTuple):
    """The low-rank `image` of some frames, and the `share` that the network deserves beside it.

    `frames` is the number from which it was made.
    """

    image: Tensor
    share: Tensor
    frames: int

    @property
    def error_ratio(self) -> Tensor:
        """The mixture's standard error over the network's."""
        least = min((_RUN / self.frames) ** 0.6, 1.0)
        return (least + (1 - least) * self.share).sqrt()


def held_out_share(
    movie: Movie, model: LowRank, network: Network, denoise: Callable[[Signal], Tensor]
) -> Tensor:
    """(H, W): the best weight for `denoise`, by photons that neither estimate has seen."""
    seen, hidden = _thinned(movie, model)
    trial, sums = fitted(seen, model.canvas, network, _TRIAL), torch.zeros(2, *movie.weight.shape)
    for run in _runs(movie):
        signal, low = seen.signal(run), trial.frames(run)
        step = signal.weight * (denoise(signal.each(lambda part: part[None]))[0].relu() - low)
        low = signal.weight * low
        variance = low + step / 2 + signal.variance + 0.02 * low.mean() + 1e-9
        miss = hidden[run].nan_to_num(0.0) - low
        sums += (torch.stack([miss, step]) * step / variance).sum(1)
    overall = sums[0].sum() / (sums[1].sum() + 1e-9)
    gain, energy = blurred(sums, _PLACE) * 4 * torch.pi * _PLACE**2
    belief = _KEPT / (1 - _KEPT) / _SCATTER**2
    share = (gain + belief * overall) / (energy + belief)
    return ((share - _BIAS) / (1 - 2 * _BIAS)).clamp(0, 1)


def _runs(movie: Movie) -> list[slice]:
    """Spread over the photons, of which a cube has most in a few planes."""
    totals = movie.photons.nansum((1, 2)).relu().double().add(1e-9).cumsum(0)
    count = min(_RUNS, 1 + len(totals) // (4 * _RUN))
    middles = torch.searchsorted(totals, totals[-1] * (torch.arange(count) + 0.5) / count)
    starts = (middles - _RUN // 2).clamp(0, len(totals) - _RUN)
    return [slice(start, start + _RUN) for start in starts.tolist()]


def _thinned(movie: Movie, model: LowRank) -> tuple[Movie, Tensor]:
    """A dimmer movie, and other photons with its mean and independent noise.

    Counts are split at random. Other values get a noise that is taken off the second part.
    """
    photons, generator = movie.photons, torch.Generator().manual_seed(1)
    if not movie.variance.any() and not photons.nan_to_num(0.0).frac().any():
        counts = photons.nan_to_num(0.0).relu()
        seen = torch.binomial(counts, torch.full_like(counts, _KEPT), generator=generator)
        seen = seen + (photons - counts)
    else:
        variance = movie.weight * model.frames(slice(None)) + movie.variance * movie.variance_factor
        noise = torch.randn(photons.shape, generator=generator)
        seen = _KEPT * photons + (_KEPT * (1 - _KEPT) * variance).sqrt() * noise
    dimmer = movie._replace(photons=seen, variance=_KEPT * movie.variance)
    return dimmer, (photons - seen) * _KEPT / (1 - _KEPT)


def unexplained(signal: Signal, low: Tensor) -> Tensor:
    """(1, T, H, W): true where the photons plainly differ from the low-rank estimate nearby."""
    expected = signal.weight * low
    sums = torch.cat([signal.photons, expected]) + signal.variance
    found = torch.zeros_like(low, dtype=torch.bool)
    for side in (2, 4, 8):
        cells = F.avg_pool2d(sums, side // 2, ceil_mode=True, divisor_override=1)
        squares = F.avg_pool2d(F.pad(cells, (0, 1, 0, 1)), 2, 1, divisor_override=1)
        for pooled in (
            squares,
            3 * F.avg_pool2d(squares.flatten(2), (3, 1), 1, (1, 0)).view_as(squares),
        ):
            seen, mean = (pooled + 3 / 8).relu_().sqrt_()  # Anscombe's transform
            marks = (seen - mean).abs_() > _UNEXPLAINED / 2
            found[0, :, :: side // 2, :: side // 2] |= marks
    return found


def mixed(signal: Signal, low: Tensor, share: Tensor, image: Tensor) -> Tensor:
    """`share` of the network's image, and all of it where the photons plainly prefer it.

    The network fits some noise too. So its gain counts only up to that of a spot in the residual.
    """
    floor = 0.02 * low.mean((2, 3), keepdim=True) + 1e-6
    ours, theirs = (signal.weight * one.relu() + signal.variance + floor for one in (image, low))
    photons = signal.photons + signal.variance + floor
    near = blur(photons * (ours / theirs).log() - (ours - theirs), 1, 1, 2, 1, 1)
    evidence = 2 * torch.pi * 2**2 * near.maximum(2.5 * _in_time(near))  # under a width of 2
    means, spot = torch.cat([photons, theirs]), torch.zeros_like(low)
    for distances, area in (((1, 1), 4 * torch.pi), ((2, 1, 1), 16 * torch.pi)):
        means = blur(means, *distances)
        for (seen, mean), frames in ((means, 1), (_in_time(means), 3.7)):
            spot = spot.maximum(2 * area * frames * (seen.relu().sqrt() - mean.sqrt()).square())
    rise = (evidence.minimum(spot) - _DOUBTFUL) / (_SURE - _DOUBTFUL)
    return low.lerp(image, share + (1 - share) * rise.clamp(0, 1))


def _in_time(values: Tensor) -> Tensor:
    return exchange(exchange(values, 1, 1), 1, 1)
