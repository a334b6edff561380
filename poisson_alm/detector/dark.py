"""Each pixel's offset and read noise, from frames that saw no light."""

from typing import NamedTuple

import numpy as np

from ..errors import InputError

_OUTLYING = 5.0  # standard deviations: such a pixel is taken as it was measured
_STRAY = 10.0  # likewise: such a value is a cosmic ray, or a fault of the transfer
_NORMAL_MAD = 1.4826


class DarkMaps(NamedTuple):
    """(H, W) each, and NaN at a pixel that some frame lacks."""

    offset: np.ndarray
    read_noise: np.ndarray
    hot: np.ndarray


class DarkFrames:
    """Takes one frame at a time, and keeps the running mean and variance."""

    def __init__(self, shape: tuple[int, ...]):
        self.count, self.mean, self.squares = 0, np.zeros(shape), np.zeros(shape)
        self.highest = np.full(shape, -np.inf)

    def add(self, frame: np.ndarray) -> None:
        if frame.shape != self.mean.shape:
            raise InputError(
                f"a dark frame has shape {frame.shape}, and the other frames {self.mean.shape}"
            )
        self.count += 1
        step = np.where(np.isinf(frame), np.nan, frame) - self.mean
        self.mean += step / self.count
        self.squares += step**2 * (1 - 1 / self.count)
        self.highest = np.fmax(self.highest, frame)

    def _without_strays(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and squares, less each pixel's highest value if that is far above the rest."""
        if (others := self.count - 1) < 2:
            return self.mean, self.squares
        rise = (self.highest - self.mean) * self.count / others
        squares = (self.squares - rise**2 * others / self.count).clip(0) * others / (others - 1)
        stray = rise**2 > _STRAY**2 * np.maximum(squares, np.nanmedian(self.squares)) / others
        mean = self.mean - np.where(stray, rise / self.count, 0)
        return mean, np.where(stray, squares, self.squares)

    def maps(self) -> DarkMaps:
        """Few frames measure a pixel poorly, so each is drawn towards the sensor's typical one.

        The read noise includes the error that remains in the offset.
        """
        if not np.isfinite(self.mean).any():
            raise InputError("no pixel has a value in every dark frame")
        mean, squares = self._without_strays()
        apart = mean - np.nanmedian(mean)
        # Whole numbers under little noise have no median deviation, but a mean one.
        spread = max(
            _NORMAL_MAD * np.nanmedian(np.abs(apart)),
            np.nanmean(np.minimum(np.abs(apart), np.nanquantile(np.abs(apart), 0.95))),
        )
        outlying = np.abs(apart) > _OUTLYING * spread
        level, seen = np.nanmean(mean[~outlying]), np.nanvar(mean[~outlying])
        variance = self._variances(squares, seen)
        error = variance / self.count
        pattern = max(seen - np.nanmean(error[~outlying]), 0)
        kept = np.where(outlying, 1.0, pattern / np.maximum(pattern + error, 1e-300))
        hot = outlying & (apart > 3 * np.sqrt(np.nanmedian(variance)))
        return DarkMaps(level + kept * (mean - level), np.sqrt(variance + kept * error), hot)

    def _variances(self, squares: np.ndarray, across: float) -> np.ndarray:
        """One frame has only the variance `across` its pixels."""
        if not (freedom := self.count - 1):
            return np.where(np.isnan(self.mean), np.nan, across)
        own = squares / freedom
        outlying = own > np.nanmean(own) * (1 + _OUTLYING * np.sqrt(2 / freedom)) ** 1.5
        typical, seen = np.nanmean(own[~outlying]), np.nanvar(own[~outlying])
        chance = 2 * (typical**2 + seen) / (freedom + 2)
        kept = max(1 - chance / max(seen, 1e-300), 0)
        return np.where(outlying, own, typical + kept * (own - typical))
