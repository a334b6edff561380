"""Mixing the low-rank estimate with the network's, which alone sees what moves or happens once."""

from collections.abc import Callable
from typing import NamedTuple

import scipy
import torch
import torch.nn.functional as F
from torch import Tensor

from ..._kernels import in_threads
from ..learned.network import Network
from ..learned.signal import Signal, blur, exchange, pairs
from ..tiles import Window
from .low_rank import Effort, LowRank, Movie, fitted
from .registration import blurred

_KEPT = 0.75  # of the photons, in the copy on which both estimates are tried
_RUNS, _RUN = 3, 16  # of frames, on which the network is tried
_TRIAL = Effort(stride=28, rounds=1)
_SCATTER, _PLACE = 0.15, 8.0  # of a place's share around the tile's, and a place's width in pixels
_BIAS = 0.08  # of a share towards a half, since the trial is of quicker estimates
_DOUBTFUL, _SURE = 5.0, 10.0  # log-likelihood ratios
_UNEXPLAINED = 5.0  # standard deviations
_CELL, _FRAMES = 8, 8  # pixels on a side, and frames in a piece of work
_CONTEXT = (9, 5, 5)  # frames and cells that the network sees around a mark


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
    if overall > 0.5 and len(hidden) < 2 * _RUN:  # the network then sees all frames too
        return torch.ones_like(movie.weight)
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


def _unexplained(signal: Signal, low: Tensor) -> Tensor:
    """(T, H / 8, W / 8): true where the photons plainly differ from the low-rank estimate."""

    def in_frames(first: int) -> Tensor:
        """With a frame more on either side, for the sums over three frames."""
        some = slice(max(first - 1, 0), first + _FRAMES + 1)
        photons, weight, variance = (part[0, some] for part in signal)
        cells = torch.stack([photons, weight * low[0, some]]) + variance
        marks = []
        for side in (1, 2, 4):  # of a cell; a square has two on a side
            squares = torch.add(*pairs(torch.add(*pairs(F.pad(cells, (0, 1, 0, 1)), -1, 1)), -2, 1))
            longer = squares.clone()
            longer[:, 1:] += squares[:, :-1]
            longer[:, :-1] += squares[:, 1:]
            plain = _deviance(squares).maximum(_deviance(longer)).gt_(_UNEXPLAINED**2)
            marks.append(F.avg_pool2d(plain, _CELL // side, ceil_mode=True) > 0)
            cells = squares[..., ::2, ::2]
        return torch.stack(marks).any(0)[first - some.start :][:_FRAMES]

    return torch.cat(in_threads(in_frames, range(0, low.shape[1], _FRAMES)))


def _deviance(sums: Tensor) -> Tensor:
    """Of the photons seen from those expected. The shift keeps a lone photon from counting."""
    seen, expected = sums.clamp(min=0).add_(0.4)
    return (seen / expected).log_().sub_(1).mul_(seen).add_(expected).mul_(2)


def network_boxes(signal: Signal, low: Tensor, needed: Tensor) -> list[Window] | None:
    """Around what is `needed` or unexplained, in (T, H, W). None if they hold most of the movie."""
    marks = _unexplained(signal, low) | (F.avg_pool2d(needed[0].float(), _CELL, ceil_mode=True) > 0)
    grown = scipy.ndimage.maximum_filter(marks.cpu().numpy(), _CONTEXT)
    found = scipy.ndimage.find_objects(scipy.ndimage.label(grown)[0])
    if sum(grown[box].size for box in found) > 0.7 * grown.size:
        return None
    return [
        (frames, *(slice(_CELL * part.start, _CELL * part.stop) for part in cells))
        for frames, *cells in found
    ]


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
