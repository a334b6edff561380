"""Performance profiles (Dolan and Moré, 2002)."""

from collections.abc import Mapping, Sequence

import numpy as np

from .measures import Measure, Run


def performance_ratios(values: Mapping[str, Sequence[float]]) -> dict[str, np.ndarray]:
    """For each method and problem, its value over the best of all methods. Smaller is better."""
    table = np.array(list(values.values()), dtype=float)
    best = table.min(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return dict(zip(values, np.where(table == best, 1.0, table / best), strict=True))


def profile(ratios: np.ndarray, t: np.ndarray) -> np.ndarray:
    """zeta(t): the share of problems with a ratio of at most t."""
    return np.searchsorted(np.sort(ratios), t, side="right") / len(ratios)


def measure_ratios(runs: Sequence[Run], measure: Measure) -> dict[str, np.ndarray]:
    """The ratios of the methods that have this measure, with the paper's offset."""
    values: dict[str, list[float]] = {}
    for run in runs:
        if run[measure.key] is None or (measure.key == "penalty" and run["constant_penalty"]):
            continue
        values.setdefault(run["method"], []).append(run[measure.key] + measure.offset)
    return performance_ratios(values) if values else {}
