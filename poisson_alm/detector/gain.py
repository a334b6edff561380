"""Measuring a detector's noise curve, variance = gain * value + intercept, from one image.

In 8 x 8 blocks, the high DCT frequencies measure the noise and the low ones tell which blocks
are smooth. The two are uncorrelated, so choosing by one does not bias the other.
"""

from typing import NamedTuple

import numpy as np

_BLOCK = 8
_MOST_BLOCKS = 16_000
_FEWEST_BLOCKS = 36
_SMOOTH_SHARE = 0.4
_WHITE = 2.5  # low over high frequencies' power; a confocal scan's correlated noise reaches 2


class NoiseCurve(NamedTuple):
    """The variance at several levels, each measured on `blocks` blocks.

    `white` marks the levels whose spectrum is flat enough to be noise and not texture.
    """

    levels: np.ndarray
    variances: np.ndarray
    blocks: float
    white: np.ndarray

    @property
    def dispersion(self) -> float:
        """The typical variance over the mean: 1 for photon counts, and where texture hides it."""
        ratios = self.variances / np.maximum(self.levels, 1e-300)
        return float(np.median(np.where(self.white, ratios, ratios.clip(max=1))))

    def line(self, offset: float, read_noise: float) -> tuple[float, float, bool]:
        """(gain, intercept, fitted). With no range of levels, it goes through the offset."""
        levels, variances = self.levels, self.variances
        design = np.stack([levels - levels.mean(), np.ones_like(levels)], axis=1)
        weights = trust = np.where(self.white, 1, 0.1) / variances
        for _ in range(10 if len(levels) >= 4 else 0):  # reweighting drops textured levels
            (gain, middle), *_ = np.linalg.lstsq(design * weights[:, None], variances * weights)
            misfit = (variances - design @ (gain, middle)) / variances
            spread = max(1.5 * float(np.median(np.abs(misfit))), 0.3 / self.blocks**0.5)
            weights = trust / np.hypot(1, misfit / (2 * spread))
        if len(levels) >= 4:
            centred = levels - np.average(levels, weights=weights**2)
            if gain > 6 * spread / max(float(np.linalg.norm(centred * weights)), 1e-300):
                return float(gain), float(middle - gain * levels.mean()), True
        above = np.maximum(levels - offset, 1e-300)
        gain = float(np.median((variances - read_noise**2) / above))
        return gain, read_noise**2 - gain * offset, False


def noise_curve(values: np.ndarray) -> NoiseCurve | None:
    """From one plane with NaN where it is missing; None if it is too small or has no noise."""
    if min(values.shape) < _BLOCK:
        return None
    stride = max(4, int(np.ceil(np.sqrt(values.size / _MOST_BLOCKS))))
    blocks = np.lib.stride_tricks.sliding_window_view(values, (_BLOCK, _BLOCK))[::stride, ::stride]
    blocks = blocks.reshape(-1, _BLOCK**2)
    blocks = blocks[blocks.max(axis=1) > blocks.min(axis=1)]  # neither missing nor blank
    if len(blocks) and (blocks == blocks.max()).mean() > 1e-3:
        unsaturated = blocks.max(axis=1) < blocks.max()
        blocks = blocks[unsaturated] if unsaturated.mean() > 0.5 else blocks
    if len(blocks) < _FEWEST_BLOCKS:
        return None
    n = np.arange(_BLOCK)
    cosines = np.cos(np.pi * n[:, None] * (n + 0.5) / _BLOCK)
    cosines /= np.linalg.norm(cosines, axis=1, keepdims=True)
    power = (cosines @ blocks.reshape(-1, _BLOCK, _BLOCK) @ cosines.T) ** 2
    frequency = n[:, None] + n
    detail = power[:, (frequency > 0) & (frequency <= 5)].mean(axis=1)
    noise, means = (
        power[:, (frequency >= 6) & (np.minimum(n[:, None], n) >= 2)].mean(axis=1),
        blocks.mean(axis=1),
    )
    bins = np.array_split(np.argsort(means, kind="stable"), np.clip(len(blocks) // 60, 1, 24))
    chosen = [b[np.argsort(detail[b], kind="stable")[: int(_SMOOTH_SHARE * len(b))]] for b in bins]
    levels, variances, details = np.array(
        [[x[c].mean() for x in (means, noise, detail)] for c in chosen]
    ).T
    noisy = variances > 1e-20 * levels**2
    if not noisy.any():
        return None
    white = details < _WHITE * variances
    return NoiseCurve(levels[noisy], variances[noisy], len(chosen[-1]), white[noisy])
