"""Training pairs from noisy counts alone: each photon goes to one of two independent images."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.utils.data import Dataset

from ..estimates.learned.network import MULTIPLE
from ..estimates.learned.signal import Signal, blur, signal_of
from ..multiscale import Observation
from .simulation import Simulation

_SHARES = (0.7, 0.95)  # of the photons that the network sees; the rest are its target
_PLANE, _STACK = (1, 64, 64), (12, 40, 40)
_REHEARSE_EVERY = 5


class Clip(NamedTuple):
    """Neighbouring planes, each part float32 of shape (planes, H, W).

    `counts` has the mean `weight * x + background`. `level` is a rough guess of that mean.
    """

    counts: np.ndarray
    weight: np.ndarray
    background: np.ndarray
    read_variance: np.ndarray
    level: np.ndarray

    @classmethod
    def of(cls, observations: Sequence[Observation]) -> "Clip":
        def parts(observation: Observation) -> list[Tensor]:
            weight, zero = signal_of(observation)[0].weight[0, 0], observation.counts * 0
            present = (weight > 0).double()
            level = blur(observation.counts, 1, 2) / blur(present, 1, 2).clamp(min=1e-6)
            extras = (observation.background, observation.read_variance)
            filled = (zero if part is None else part * present for part in extras)
            return [
                part.float().cpu() for part in (observation.counts, weight, *filled, level.relu())
            ]

        columns = zip(*map(parts, observations), strict=True)
        return cls(*(torch.stack(column).numpy() for column in columns))

    @property
    def signal(self) -> Signal:
        parts = (self.counts - self.background, self.weight, self.background + self.read_variance)
        return Signal(*(torch.from_numpy(part.copy())[None] for part in parts))

    def split(self, random: Generator, share: float) -> tuple["Clip", "Clip"]:
        """Two clips with this share of the light and with the rest, whose noise is independent.

        Under read noise the number of photons is unknown. Its expectation stands in, which still
        leaves the two uncorrelated; the read noise is split by adding to one what the other loses.
        """
        counts, read, level = self.counts.astype(np.float64), self.read_variance, self.level
        guess = np.where(read > 0, level * (read + counts) / (level + read + 1e-12), counts)
        photons = np.floor(guess.clip(min=0) + random.random(counts.shape))
        first = random.binomial(photons.astype(np.int64), share) + share * (counts - photons)
        if read.any():
            gaussian = (read + guess.clip(max=0)).clip(min=0)  # less what clipping the guess added
            first += np.sqrt(share * (1 - share) * gaussian) * random.standard_normal(counts.shape)

        def part(values: np.ndarray, of: float) -> Clip:
            scaled = (np.float32(of) * plane for plane in (self.background, read, level))
            return Clip(values.astype(np.float32), self.weight, *scaled)

        return part(first, share), part(counts - first, 1 - share)

    def crop(self, random: Generator, shape: tuple[int, ...]) -> "Clip":
        """Flipped and transposed at random. What a small clip lacks is missing."""
        room = np.maximum(np.subtract(self.counts.shape, shape), 0)
        window = tuple(
            slice(at, at + n) for at, n in zip(random.integers(room + 1), shape, strict=True)
        )
        parts = np.stack([part[window] for part in self])
        lack = np.subtract(shape, parts.shape[1:])
        parts = np.pad(parts, [(0, 0), *((0, n) for n in lack)])
        parts = np.flip(parts, tuple(1 + np.flatnonzero(random.random(3) < 0.5)))
        return Clip(*(parts.swapaxes(-1, -2) if random.random() < 0.5 else parts))


class Thinned(Dataset[tuple[Signal, Tensor] | tuple[Signal, Tensor, Tensor]]):
    """Batches of (signal, target, importance). Some are simulated, lest the network forget."""

    def __init__(self, clips: Sequence[Clip], pixels: int, seed: int):
        self.clips, self.pixels, self.seed = clips, pixels, seed
        self.rehearsal = Simulation(None, pixels, 0.3, seed)
        self.scales = [noise_scale(clip) for clip in clips]
        self.sizes = np.array([np.count_nonzero(clip.weight) for clip in clips], float)
        self.depths = np.array([len(clip.counts) for clip in clips])

    def __getitem__(self, number: int) -> tuple[Signal, Tensor] | tuple[Signal, Tensor, Tensor]:
        if number % _REHEARSE_EVERY == _REHEARSE_EVERY - 1:
            return self.rehearsal[number // _REHEARSE_EVERY]
        random = np.random.default_rng([self.seed, 3, number])
        chances = self.sizes / self.sizes.sum()
        lead = self.clips[random.choice(len(chances), p=chances)].counts.shape
        wanted = _STACK if lead[0] > 1 and random.random() < 0.6 else _PLANE
        side = min(wanted[1], MULTIPLE * -(-max(lead[1:]) // MULTIPLE))
        shape = (min(wanted[0], lead[0]), side, side)
        chances = chances * (self.depths >= shape[0])
        count = min(max(1, round(self.pixels / np.prod(shape))), 64)
        samples = []
        for choice in random.choice(len(chances), count, p=chances / chances.sum()):
            share = random.uniform(*_SHARES)
            seen, hidden = self.clips[choice].crop(random, shape).split(random, share)
            target = hidden.signal.photons * (share / (1 - share))
            importance = torch.full_like(target[:, :1, :1, :1], (1 - share) / self.scales[choice])
            samples.append([*seen.signal, target, importance])
        *parts, targets, importances = (torch.cat(column) for column in zip(*samples, strict=True))
        return Signal(*parts), targets, importances


def noise_scale(clip: Clip) -> float:
    """The mean variance of the clip's pixels."""
    return float((clip.level + clip.read_variance)[clip.weight > 0].mean()) + 1e-3
