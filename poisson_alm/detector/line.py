"""The straight line through a noise curve: variance = gain * value + intercept."""

from typing import NamedTuple

import numpy as np

from .noise import NoiseCurve, weighted_median


class Line(NamedTuple):
    """`fitted` is false where the levels span too little to show a slope.

    `misfit` is the levels' typical relative distance from the line.
    """

    gain: float
    intercept: float
    fitted: bool
    misfit: float

    @property
    def zero(self) -> float:
        """The value at which the variance would vanish."""
        return -self.intercept / self.gain


def fit_line(curve: NoiseCurve, offset: float, read_noise: float) -> Line:
    """It goes through this dark point, unless the curve shows that it must not."""
    levels, variances, texture = curve.levels, curve.parts.variances, curve.parts.texture
    errors = np.hypot(
        np.hypot(curve.errors, 0.02), 0.1 * texture + 0.3 * (0.55 - curve.smooth).clip(0)
    )
    above, excess = levels - offset, variances - read_noise**2
    trust = 1 / errors
    through = weighted_median(excess / above.clip(1e-300), trust**2)
    if len(levels) < 4:
        return Line(through, read_noise**2 - through * offset, False, 0.0)

    centred = levels - levels.mean()
    design = np.stack([centred / max(np.ptp(levels), 1e-300), np.ones_like(levels)], axis=1)
    weights = trust / variances
    for _ in range(8):
        solution, *_ = np.linalg.lstsq(design * weights[:, None], variances * weights)
        model = np.maximum(design @ solution, variances / 2)
        misfit = variances / model - 1
        # Texture only adds, so a level above the line loses its say sooner than one below.
        weights = trust / model / np.hypot(1, misfit * trust / np.where(misfit > 0, 1.5, 3))
    gain = float(solution[0] / max(np.ptp(levels), 1e-300))
    intercept = float(solution[1] - gain * levels.mean())
    typical = weighted_median(np.abs(misfit), trust**2)

    centre = np.average(levels, weights=weights**2)
    gain_error = 1 / max(float(np.linalg.norm((levels - centre) * weights)), 1e-300)
    # On a flat image the levels differ by their own noise alone: about half a pixel's deviation.
    if not (gain > 5 * gain_error and np.ptp(levels) > 0.8 * np.median(variances) ** 0.5):
        return Line(through, read_noise**2 - through * offset, False, typical)
    dark_error = np.hypot(gain_error * (centre - offset), 1 / np.linalg.norm(weights))
    if abs(gain * offset + intercept - read_noise**2) < 2 * dark_error and above.min() > 0:
        gain = float(np.sum(weights**2 * above * excess) / np.sum((weights * above) ** 2))
        intercept = read_noise**2 - gain * offset
    return Line(gain, intercept, True, typical)


def could_be_grain(curve: NoiseCurve, line: Line) -> bool:
    """Whether counts of a grainy scene, variance = value + (contrast * value)^2, fit as well.

    Over a narrow range of brightness that parabola looks like a camera's line.
    """
    levels, variances = curve.levels.clip(1e-30), curve.parts.variances
    weights = np.hypot(curve.errors, 0.02) ** -2

    def chi_squared(model: np.ndarray) -> float:
        return float(weights @ np.log(variances / model.clip(1e-30)) ** 2)

    excess = np.log((variances - levels).clip(0.1 * levels) / levels**2)
    parabola = levels + np.exp(np.average(excess, weights=weights)) * levels**2
    return chi_squared(parabola) < 1.3 * chi_squared(line.gain * levels + line.intercept) + 6
