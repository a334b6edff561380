"""Exact intervals for the mean m of  y ~ Poisson(m) + N(0, v).

Each end is the m at which one tail of y's distribution holds alpha / 2. For v = 0 that is
Garwood's interval. Read noise can put y below all that m = 0 explains: there the family goes on
as N(m, v), which keeps the coverage, and keeps the interval around y.
"""

import numpy as np
from scipy import special

_NODES = np.arange(96)
_REACH = 9.5  # standard deviations: the terms beyond sum to 1e-20
_BLOCK = 1024  # rows whose nodes are in memory at once
_MOST_STEPS = 60


def exact_interval(
    counts: np.ndarray, variance: np.ndarray, alpha: float
) -> tuple[np.ndarray, np.ndarray]:
    whole = np.maximum(counts, 0)
    low = np.where(whole > 0, special.gammaincinv(np.maximum(whole, 1e-300), alpha / 2), 0.0)
    high = special.gammainccinv(whole + 1, alpha / 2)
    noisy = np.flatnonzero(variance > 0)
    for rows in np.split(noisy, range(_BLOCK, len(noisy), _BLOCK)):
        for ends, sign in ((low, -1), (high, +1)):
            ends[rows] = _end(counts[rows], np.sqrt(variance[rows]), alpha / 2, sign)
    return low, high


def _tail(y: np.ndarray, sigma: np.ndarray, mean: np.ndarray, sign: int) -> np.ndarray:
    """P(Y <= y) for sign +1 and P(Y >= y) for -1, as a sum over the narrower of the two laws.

    The terms vary no faster than that law, so where it is wide every k-th stands for k of them.
    """
    tail = np.empty_like(y)
    narrow = mean <= sigma**2
    for rows, over_photons in ((narrow, True), (~narrow, False)):
        z, s, m = y[rows, None], sigma[rows, None], mean[rows, None]
        reach = _REACH * np.sqrt(m) + 16 if over_photons else _REACH * s + 1
        first = np.maximum(np.floor(m - reach), 0) if over_photons else np.floor(z - reach)
        span = np.ceil((m if over_photons else z) + reach) - first + 1
        step = np.ceil(span / len(_NODES))
        n = first + step * _NODES[: int(span.max(initial=0))]
        if over_photons:
            weights = np.exp(special.xlogy(n, m) - m - special.gammaln(n + 1))
            tails = special.ndtr(sign * (z - n) / s)
        else:  # the chance that n <= y - noise < n + 1, from whichever side keeps its digits
            distance = np.abs(z - n - 0.5)
            weights = special.ndtr((0.5 - distance) / s) - special.ndtr((-0.5 - distance) / s)
            poisson = special.pdtr if sign > 0 else special.pdtrc
            tails = np.where(n < 0, sign < 0, poisson(np.maximum(n, 0), m))
        tail[rows] = (weights * tails).sum(axis=1) / weights.sum(axis=1)
    return tail


def _end(y: np.ndarray, sigma: np.ndarray, chance: float, sign: int) -> np.ndarray:
    """The upper end for sign +1, and the lower for -1, by the Illinois method on normal scores."""
    level = -special.ndtri(chance)
    ends = y + sign * level * sigma  # right where it is not positive
    rows = np.flatnonzero(ends > 0)

    def miss(mean: np.ndarray) -> np.ndarray:
        """Rises with the mean."""
        tail = _tail(y[rows], sigma[rows], mean, sign).clip(1e-300, 1 - 1e-16)
        return -sign * (special.ndtri(tail) + level)

    spread = (level + 1) * np.sqrt(np.maximum(y, 0) + sigma**2)[rows] + level**2 + 2
    a, b = np.maximum(y[rows] - spread, 0), np.maximum(y[rows], 0) + spread
    at_a, at_b = miss(a), miss(b)
    for _ in range(_MOST_STEPS):
        ends[rows] = new = (a * at_b - b * at_a) / (at_b - at_a)
        at_new = miss(new)
        crossed = at_new * at_b < 0
        a, at_a = np.where(crossed, b, a), np.where(crossed, at_b, at_a / 2)
        left = (np.abs(at_new) > 1e-7) & (np.abs(new - a) > 1e-14 * new)
        rows, a, at_a, b, at_b = (part[left] for part in (rows, a, at_a, new, at_new))
        if not len(rows):
            break
    return ends
