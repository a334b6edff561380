"""What the observation model needs to know of a set of pixels: four sums."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from ..multiscale import Observation
from ..multiscale.divergence import divergence


class Sums(NamedTuple):
    """counts ~ Poisson(exposure * level + background) + N(0, variance), for many sets at once.

    The level is the image's mean over the set, weighted by exposure.
    """

    counts: np.ndarray
    exposure: np.ndarray
    background: np.ndarray
    variance: np.ndarray

    def map(self, function: Callable[..., np.ndarray], *others: "Sums") -> "Sums":
        return Sums(*map(function, self, *others))

    @property
    def signal(self) -> np.ndarray:
        """The most likely count of the image's own photons."""
        return np.maximum(self.counts - self.background, 0)

    def against_background(self, skew: float = 0.0) -> np.ndarray:
        """The divergence of the counts from the background alone."""
        parts = np.broadcast_arrays(self.counts, self.background, self.variance)
        counts, background, variance = (torch.from_numpy(part.copy()) for part in parts)
        return divergence(
            counts, background, variance if self.variance.any() else None, skew
        ).numpy()


def planes_of(observation: Observation) -> list[torch.Tensor | None]:
    """What is summed, in the order of `Sums`."""
    return [
        observation.counts,
        observation.exposure,
        observation.background,
        observation.read_variance,
    ]
