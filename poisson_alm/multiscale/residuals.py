"""Residuals that are standard normal at any brightness, if the expected counts are right."""

import numpy as np
from scipy import special
from torch import Tensor

from .observation import Observation

_DITHER = 0.3  # photons of noise that are added, so that whole counts have a continuous law
_SMOOTH = 4.0  # a variance from which the read noise hides single photons
_LIMIT = 8.0


def standardised_residual(observation: Observation, expected: Tensor) -> np.ndarray:
    """Randomised quantile residuals (Dunn and Smyth, 1996), and NaN at missing pixels.

    (counts - mean) / deviation would show the specimen in dim light, through the counts' skew.
    """
    counts, mean = observation.counts.cpu().numpy(), expected.cpu().numpy().clip(0, 1e30)
    read = observation.read_variance
    variance = np.broadcast_to(0.0 if read is None else read.cpu().numpy(), counts.shape)
    residual = 2 * (np.sqrt((counts + variance + 3 / 8).clip(0)) - np.sqrt(mean + variance + 1 / 8))
    few = (variance < _SMOOTH) & (mean < 100)
    y = counts[few] + np.random.default_rng(0).normal(0, _DITHER, few.sum())
    m, deviation = mean[few], np.sqrt(variance[few] + _DITHER**2)
    first = np.floor(y - 4 * deviation).clip(min=0)
    below = np.where(first > 0, special.pdtr((first - 1).clip(min=0), m), 0)
    for step in range(int(8 * deviation.max(initial=0)) + 2):
        k = first + step
        chance = np.exp(special.xlogy(k, m) - m - special.gammaln(k + 1))
        below += chance * special.ndtr((y - k) / deviation)
    residual[few] = special.ndtri(below.clip(0, 1))
    seen = True if observation.exposure is None else observation.exposure.cpu().numpy() > 0
    return np.where(seen, residual.clip(-_LIMIT, _LIMIT), np.nan)
