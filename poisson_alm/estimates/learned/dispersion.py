"""A counter's dead time leaves less noise than Poisson's, and an estimate would smooth too much."""

from collections.abc import Sequence

from ...multiscale import Observation
from .signal import blur

_LEAST = 0.8  # less is no dead time: the values were smoothed, which hides the noise that is there
_SURE = 2.0  # standard errors
_OVERLAP = 7.6  # twice the sum of the squared correlations between neighbouring differences


def dispersion(observations: Sequence[Observation]) -> float:
    """The counts' variance over their mean if it is surely below 1, and else 1.

    It is measured at the highest frequencies, to which a scene can only add.
    """
    power = total = variance = 0.0
    for observation in observations:
        counts = observation.counts
        if observation.read_variance is not None or min(counts.shape) < 3 or counts.frac().any():
            return 1.0
        mean = blur(counts, 1)[1:-1, 1:-1]
        power += float(counts.diff(2, dim=0).diff(2, dim=1).square().sum()) / 36
        total += float(mean.sum())
        variance += float((mean * (_OVERLAP * mean + 1)).sum())
    return min(max((power + _SURE * variance**0.5) / total, _LEAST), 1.0) if total else 1.0
