"""The low-rank estimate of a window of frames of any size, in tiles that fade into each other."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product

import torch
from torch import Tensor

from ..._kernels import in_threads
from ...config import SHIPPED_MODEL, ObjectiveConfig
from ...multiscale import Observation
from ..learned.inference import run_network
from ..learned.models import shared_model
from ..learned.signal import signal_of
from ..tiles import Window, fading_spans
from .low_rank import Effort, LowRank, Movie, fitted
from .mixture import Prior, held_out_share
from .registration import Canvas, rigid_shifts

_TILE, _OVERLAP = 144, 16  # pixels; each tile has its own motion
_VOXELS, _AT_ONCE = 2**27 + 2**26, 2  # that are held, and tiles that are worked on
_FAST, _CAREFUL = Effort(stride=24, rounds=1), Effort(stride=16, rounds=2)


@dataclass(frozen=True)
class WindowModel:
    """Each tile's place, fading and estimate; and the network's share in the whole field."""

    tiles: list[tuple[Window, Tensor, LowRank]]
    share: Tensor
    length: int

    def prior(self, frames: slice) -> Prior:
        image = torch.zeros(len(range(self.length)[frames]), *self.share.shape)
        for window, fading, model in self.tiles:
            image[:, *window] += fading * model.frames(frames)
        return Prior(image, self.share, self.length)


def window_model(
    planes: Callable[[], Iterator[Observation]], shape: tuple[int, ...], config: ObjectiveConfig
) -> WindowModel:
    """`planes` gives the (T, H, W) frames anew, for each batch of tiles that fits in memory."""
    cpu, length = torch.device("cpu"), shape[0]
    shipped, own = shared_model(SHIPPED_MODEL, cpu), shared_model(config.model_file, cpu)
    places: list[tuple[Window, Tensor]] = [
        ((rows, columns), torch.outer(down, across))
        for (rows, down), (columns, across) in product(
            *(fading_spans(n, _TILE, _OVERLAP) for n in shape[1:])
        )
    ]
    batches = math.ceil(length * sum(fading.numel() for _, fading in places) / _VOXELS)
    size, tiles, share = math.ceil(len(places) / batches), [], torch.zeros(shape[1:])

    def tile_model(movie: Movie) -> tuple[LowRank, Tensor]:
        canvas = _canvas(movie)
        model = fitted(movie, canvas, shipped, _FAST if config.fast else _CAREFUL)
        return model, held_out_share(movie, model, shipped, partial(run_network, own))

    for batch in (places[first : first + size] for first in range(0, len(places), size)):
        movies = _cut(planes(), length, [window for window, _ in batch])
        pairs = (movies[first : first + _AT_ONCE] for first in range(0, len(batch), _AT_ONCE))
        models = [model for pair in pairs for model in in_threads(tile_model, pair)]
        del movies
        for (window, fading), (model, own_share) in zip(batch, models, strict=True):
            share[window] += fading * own_share
            tiles.append((window, fading, model))
    return WindowModel(tiles, share, length)


def _canvas(movie: Movie) -> Canvas:
    photons, weight, variance = movie.signal()
    return Canvas(rigid_shifts(photons, weight, float(variance.mean())), photons.shape[1:])


def _cut(planes: Iterator[Observation], length: int, windows: list[Window]) -> list[Movie]:
    """A pixel with far less exposure than usual counts as missing."""
    tiles, factors, sums = list[Tensor](), [], torch.zeros(())
    for number, observation in enumerate(planes):
        photons, weight, variance = (part[0, 0].cpu() for part in signal_of(observation)[0])
        present = weight > 0.25
        values = (photons / weight).where(present, torch.nan)
        tiles = tiles or [values.new_empty(length, *values[window].shape) for window in windows]
        for tile, window in zip(tiles, windows, strict=True):
            tile[number] = values[window]
        factors.append(float((variance * present).sum() / present.sum().clamp(min=1)))
        sums = sums + torch.stack([weight, variance, torch.ones_like(weight)]) * present
    weight, variance = sums[:2] / sums[2].clamp(min=1)
    factor = torch.tensor(factors)[:, None, None] / (sum(factors) / length or 1)
    parts = zip(tiles, windows, strict=True)
    return [Movie(tile.mul_(weight[at]), weight[at], variance[at], factor) for tile, at in parts]
