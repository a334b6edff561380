"""The likelihood-ratio test of a centre against its surroundings, and the interval that it gives.

With u and u' the image's expected photons in the two, and rho the ratio of their exposures, the
excess is u - rho u'. Let D be the sum of the two divergences, less its minimum over u, u' >= 0.
The test and the interval both constrain one of D and the excess, and so share the dual function

    G(w) = min over u, u' >= 0 of  D + w (u - rho u'),        -1 < w < 1 / rho,

which has a closed form; excess noise widens that range.
Any w errs on the safe side, so the search for the best need not be exact.
"""

from collections.abc import Callable

import numpy as np

from .sums import Sums

_HALVINGS = 18
_LARGEST_LOGIT = 34.0  # beyond it, w rounds to the end of its range


def excess(centre: Sums, around: Sums) -> np.ndarray:
    """The centre's photons above those that it would hold at the level of its surroundings."""
    return centre.signal - centre.exposure / around.exposure * around.signal


def noise(centre: Sums, around: Sums, pooled: bool = False) -> np.ndarray:
    """The standard deviation of `excess`: as counted, or `pooled` as if there were no excess."""
    ratio = centre.exposure / around.exposure
    if pooled:
        photons = ratio * (centre.signal + around.signal)
    else:
        photons = centre.signal + ratio**2 * around.signal
    rest = centre.background + centre.variance + ratio**2 * (around.background + around.variance)
    return np.sqrt(photons + rest + 1e-30)


def score(centre: Sums, around: Sums) -> np.ndarray:
    """A quick Gaussian stand-in for the significance. It overrates few photons."""
    return excess(centre, around) / noise(centre, around, pooled=True)


class _Tilted:
    """min over u >= 0 of  divergence(counts, u + background) + a u, less its value at a = 0."""

    def __init__(self, sums: Sums, skew: float):
        self.sums, self.skew = sums, skew
        self.at_zero = sums.against_background(skew)
        self.least = np.where(sums.counts < sums.background, self.at_zero, 0.0)

    def __call__(self, a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The minimum, and the u that attains it."""
        counts, _, background, variance = self.sums
        s = np.log1p((1 - self.skew) * a) / (1 - self.skew)  # where phi(t) = a: see excess.py
        t = -np.expm1(-self.skew * s) / self.skew if self.skew else s
        photons = (counts - variance * t) * np.exp(-s) - background
        free = t * (counts - variance * t / 2) - a * background
        return np.where(photons > 0, free, self.at_zero) - self.least, np.maximum(photons, 0)


class Contrast:
    """Many centres, each with its surroundings."""

    def __init__(self, centre: Sums, around: Sums, skew: float = 0.0):
        self.centre, self.around = _Tilted(centre, skew), _Tilted(around, skew)
        self.ratio, self.reach = centre.exposure / around.exposure, 1 / (1 - skew)

    def significance(self) -> np.ndarray:
        """sqrt(2 D) at the best fit that has no excess."""
        _, value = self._search(1 / self.ratio, lambda w, value, slope: slope > 0)
        return np.sqrt(2 * np.maximum(value, 0))

    def bound(self, threshold: np.ndarray, upper: bool) -> np.ndarray:
        """The greatest or least excess with sqrt(2 D) <= threshold."""
        radius = threshold**2 / 2
        end = -np.ones_like(self.ratio) if upper else 1 / self.ratio
        w, value = self._search(end, lambda w, value, slope: value - w * slope < radius)
        return (value - radius) / w

    def _search(
        self, end: np.ndarray, go_on: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """w and G(w) where `go_on(w, G, G')` turns false, between 0 and `end`."""
        logit, step = np.zeros_like(end), _LARGEST_LOGIT
        for _ in range(_HALVINGS):
            w = self.reach * end / (1 + np.exp(-logit))
            (inner, photons), (outer, others) = self.centre(w), self.around(-self.ratio * w)
            step /= 2
            onwards = go_on(w, inner + outer, photons - self.ratio * others)
            logit += np.where(onwards, step, -step)
        return w, inner + outer
