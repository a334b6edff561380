"""The nine measures of the paper's section 3.4, with time and PSNR."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from poisson_alm.multiscale import BoxAverage, summed_area_table
from poisson_alm.multiscale.constraints import ZERO_SHARE
from poisson_alm.multiscale.divergence import divergence, interval
from poisson_alm.projection.feasible_set import FeasibleSet

Run = dict[str, Any]


class Measure(NamedTuple):
    """`offset` is the paper's delta, added for the profile. None means that it has no profile."""

    key: str
    title: str
    offset: float | None


MEASURES = (
    Measure("objective", "objective value", 0.0),
    Measure("iterations", "outer iterations", 0.0),
    Measure("error", "error measure V", 0.0),
    Measure("penalty", "penalty parameter", 0.0),
    Measure("violated_fraction", "fraction of constraints violated", 1.0),
    Measure("max_kl", "max. relative violation", 1.0),
    Measure("max_affine", "max. relative affine violation", 1.0),
    Measure("mean_kl", "mean relative violation", 1.0),
    Measure("mean_affine", "mean relative affine violation", 1.0),
    Measure("cpu_seconds", "CPU seconds", None),
    Measure("psnr", "PSNR (dB)", None),
)


def psnr(image: np.ndarray, truth: np.ndarray) -> float:
    """With the truth's maximum as the peak."""
    return float(10 * np.log10(truth.max() ** 2 / np.mean((image - truth) ** 2)))


def violation_measures(feasible: FeasibleSet, image: Tensor) -> dict[str, float]:
    """Relative violations over all regions: (eta - r) / r, and (u_B - hi) / hi or (lo - u_B) / lo.

    The paper has no formula for the affine ones, so those cannot be compared with its figures.
    Infinite ones are only counted here; `with_infinities_replaced` gives them a value.
    """
    regions, observation = feasible.regions, feasible.observation
    expected = observation.expected(image)
    table = summed_area_table(expected)
    # A difference of the table cannot tell a tiny sum from 0, but a count of the lit pixels can.
    lit, tiny = summed_area_table(expected > 0), ZERO_SHARE * float(table[-1, -1])
    sums, peaks, infinite = torch.zeros(2).double(), torch.zeros(2).double(), 0
    for footprint, threshold in zip(regions.footprints, feasible.thresholds.tolist(), strict=True):
        layer, radius = BoxAverage(footprint), threshold**2 / 2
        z, v = observation.sums(layer.sums)
        m = expected if footprint.pixels == 1 else layer.sums(table).clamp(min=tiny)
        m = m * (layer.sums(lit) > 0)
        kl = (divergence(z, m, v) / radius - 1).clamp(min=0)
        infinite += int(kl.isinf().sum())
        low, high = interval(z, radius, v)
        affine = torch.maximum(m / high - 1, (1 - m / low).nan_to_num(0.0)).clamp(min=0)
        both = torch.stack([kl.nan_to_num(posinf=0.0), affine]).flatten(1)
        sums, peaks = sums + both.sum(1), torch.maximum(peaks, both.amax(1))
    (mean_kl, mean_affine), (max_kl, max_affine) = (sums / len(regions)).tolist(), peaks.tolist()
    return {
        "max_kl": max_kl,
        "max_affine": max_affine,
        "mean_kl": mean_kl,
        "mean_affine": mean_affine,
        "infinite_fraction": infinite / len(regions),
    }


def with_infinities_replaced(runs: list[Run]) -> list[Run]:
    """The paper's rule: an infinite violation counts as the largest finite one of any run.

    The same is done for V, which is infinite whenever a violation of the KL form is.
    """
    largest = max(run["max_kl"] for run in runs)
    errors = [run["error"] for run in runs if run["error"] not in (None, math.inf)]
    return [
        {
            **run,
            "max_kl": largest if run["infinite_fraction"] else run["max_kl"],
            "mean_kl": run["mean_kl"] + run["infinite_fraction"] * largest,
            "error": max(errors, default=math.inf) if run["error"] == math.inf else run["error"],
        }
        for run in runs
    ]
