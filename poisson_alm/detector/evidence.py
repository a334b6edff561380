"""What the data say of a noise model without any training."""

import numpy as np

from .blocks import SIDE, BlockStatistics

_PLAIN = 5.0  # standard errors
_KEPT = 15 / 16  # of a block's frequencies are its fine detail
_BRIGHT = 10.0  # photons, from which a camera's offset can hide in a level
_TOO_QUIET, _TOO_NOISY = 0.45, 2.5  # times the model's variance


def contradicts(sample: BlockStatistics, variance: np.ndarray, gain: float) -> bool:
    """Whether they rule out a model with this `variance` in each block, and this gain."""
    ratios = sample.unit**2 * sample.power / np.maximum(variance, 1e-12 * sample.unit**2)[:, None]
    # A scene can only add to the power, so the least of it bounds the noise from above.
    if np.quantile(ratios.min(axis=1), 0.9) < _TOO_QUIET:
        return True
    # Noise differs between two planes at the highest frequencies too. A scene that moves does not.
    is_white = np.median(sample.finest / sample.power[:, 1]) > 0.6
    if sample.paired and is_white and np.quantile(ratios.min(axis=1), 0.1) > _TOO_NOISY:
        return True
    shown, error = _skewness_gain(sample, ratios[:, 0], variance / gain**2)
    return shown / gain > max(2, 1 + _PLAIN * error / gain)


def cannot_tell(sample: BlockStatistics | None, darkest: float) -> bool:
    """Whether values that pass for counts could as well be a camera's, with an offset.

    That needs a level that is bright, and so even that neither a slope nor the skewness shows.
    """
    if darkest < _BRIGHT or sample is None:
        return darkest >= _BRIGHT
    level = sample.stored_level
    slope_error = level.mean() / (level.std() + 1e-9) * np.sqrt(2 / SIDE**2 / len(level))
    error = _skewness_gain(sample, sample.unit**2 * sample.power[:, 0] / level, level)[1]
    return bool(min(slope_error, error) > 0.12)


def _skewness_gain(
    sample: BlockStatistics, ratios: np.ndarray, photons: np.ndarray
) -> tuple[float, float]:
    """The third cumulant over the variance, and its standard error.

    That is the gain, less what read noise hides. It is taken in the bright blocks whose variance is
    the model's. Faint stars skew the values too, but they raise the kurtosis far more.
    """
    flat = (np.abs(ratios - 1) < 0.3) & (photons > _BRIGHT)
    if not flat.any():
        return 0.0, np.inf
    (skewness, kurtosis), pixels = sample.cumulants[flat].T, SIDE**2 * flat.sum()
    if kurtosis.mean() > 2 * skewness.mean() ** 2 + 0.05 + 3 * np.sqrt(24 / pixels):
        return 0.0, np.inf
    deviation = sample.unit * np.sqrt(sample.power[flat, 0]) / _KEPT**1.5
    weights = deviation**-2.0
    gain = np.average(skewness * deviation, weights=weights)
    return float(gain), float(np.sqrt(6 / SIDE**2 / weights.sum()))
