"""What the data say of a noise model without any training."""

import numpy as np

from .blocks import SIDE, BlockStatistics

_PLAIN = 5.0  # standard errors
_KEPT = 15 / 16  # of a block's frequencies are its fine detail
_BRIGHT = 10.0  # photons, from which a camera's offset can hide in a level
_TOO_QUIET, _TOO_NOISY = 0.45, 1.1  # times the model's variance
_WHITE = 0.75  # the finest power over all fine power


def contradicts(sample: BlockStatistics, variance: np.ndarray, gain: float, doubted: bool) -> bool:
    """Whether they rule out a model with this `variance` in each block, and this gain.

    One plane's white texture may be the scene's, so it counts only against a `doubted` model,
    or on an even ground.
    """
    ratios = sample.unit**2 * sample.power / np.maximum(variance, 1e-12 * sample.unit**2)[:, None]
    # A scene can only add to the power, so the least of it bounds the noise from above.
    if np.quantile(ratios.min(axis=1), 0.9) < _TOO_QUIET:
        return True
    # Optics leave no scene white, so a floor that is white in nearly all blocks is noise. Between
    # two planes, all that they share has gone from it. Stars of one pixel are white, but rare.
    floor, finest = sample.floor.T
    is_white = np.median(finest / (floor + 1e-9)) > _WHITE
    kurtosis = np.median(sample.cumulants[:, 1])  # in a few blocks, thin lines have a high one too
    is_noise = -1 < kurtosis < (4 if len(floor) >= 32 else 1)
    is_even = np.quantile(variance, 0.9) < 1.5 * np.quantile(variance, 0.1)
    least = np.quantile(ratios[:, 1] * floor / sample.power[:, 1], 0.15)
    is_noisier = least > _TOO_NOISY + 1 / len(floor) ** 0.5
    if is_white and is_noise and is_noisier and (sample.paired or doubted or is_even):
        return True
    # A camera's variance meets that of counts at one level only.
    agreeing = variance[np.abs(ratios[:, 0] - 1) < 0.3]
    if len(agreeing) and np.quantile(agreeing, 0.9) > 2 * np.quantile(agreeing, 0.1):
        return False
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
