"""Single pixels far above their surroundings. All values are in photons, or NaN."""

from typing import NamedTuple

import numpy as np

_HOT = 6.0  # standard deviations above the surroundings
_SPILL = 0.15  # of a pixel's excess: optics that sample an image put more into its neighbours
_RING = np.delete(np.argwhere(np.ones((5, 5))) - 2, 12, axis=0).T
_BESIDE = np.flatnonzero(np.abs(_RING).sum(axis=0) == 1)  # above, left, right and below


class Peaks(NamedTuple):
    """Pixels that stand out, by their flat `places`.

    Attributes:
        spill: the share of a pixel's excess that its neighbours have. The brightest is left out,
            since that may be hot too.
        across: the same in the direction where it is less, as across a cosmic ray's track.
        error: of the spill, from the noise and the scene's texture.
    """

    places: np.ndarray
    spill: np.ndarray
    across: np.ndarray
    error: np.ndarray

    @property
    def isolated(self) -> np.ndarray:
        """Those that are plainly sharper than optics."""
        return self.places[self.spill < _SPILL]

    @property
    def sharp(self) -> np.ndarray:
        """Those that may be, tracks included."""
        return self.places[self.across < _SPILL + 3 * self.error]

    @property
    def are_the_scenes(self) -> bool:
        """Whether the optics are that sharp too: many peaks have a small spill, but surely some."""
        spilling = (self.spill > 0.02 + 3 * self.error) & (self.spill < 2 * _SPILL)
        bare = self.spill < np.minimum(0.02 + 2 * self.error, _SPILL)
        return bool(2 * spilling.sum() > bare.sum())


def peaks(photons: np.ndarray, variance: np.ndarray | float) -> Peaks:
    """`variance` is the read noise's."""
    padded, read = np.pad(photons, 2, "reflect"), np.broadcast_to(variance, photons.shape)
    beside = np.fmin(
        np.fmax(padded[2:-2, 1:-3], padded[2:-2, 3:-1]),
        np.fmax(padded[1:-3, 2:-2], padded[3:-1, 2:-2]),
    )
    y, x = np.nonzero((photons - beside).clip(0) ** 2 > 9 * (beside.clip(0) + read + 0.3))
    value, beside, read = photons[y, x], beside[y, x], read[y, x]
    ring = padded[y[:, None] + 2 + _RING[0], x[:, None] + 2 + _RING[1]]
    ring = np.where(np.isnan(ring), beside[:, None], ring)
    near = np.sort(ring[:, _BESIDE], axis=1)[:, :3].mean(axis=1)
    trimmed = np.sort(ring, axis=1)[:, 2:-4]  # no track
    level = trimmed.mean(axis=1)
    # The trimmed ring shows half the variance.
    spread = np.maximum(level.clip(0) + read + 0.2, 2 * trimmed.var(axis=1))
    excess = (value - level).clip(1e-9)
    significance = np.sqrt(2 * ((excess + spread) * np.log1p(excess / spread) - excess).clip(0))
    figures = np.array([near - level, beside - level, 0.6 * np.sqrt(spread)]) / excess
    high = significance > _HOT
    return Peaks((y * photons.shape[1] + x)[high], *figures[:, high])
