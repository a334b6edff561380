"""The multiplier and penalty rules of the safeguarded method."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .loss import AugmentedLagrangianLoss, Multipliers, value_and_gradient

# Squares of the penalty must stay finite in an optimiser's second moments.
_LARGEST_PENALTY = {torch.float64: 1e100, torch.float32: 1e15}


@dataclass(frozen=True)
class ALMSettings:
    """Settings of the outer loop.

    Attributes:
        penalty: rho at the start.
        tau: rho stays when V falls to at most `tau` times its last value.
        gamma: the factor by which rho grows otherwise.
        multiplier_bound: the safeguard: subproblems see multipliers clamped to this size.
        safeguarded: False is the classical method, with no safeguard and a constant rho.
        tolerance: the run has converged when V and the stationarity are at most this. The
            stationarity is not asked to be below what rounding allows: 1e-3 in float32. At a kink
            it is asked to be below the root of that.
        max_iterations: the run ends with `Status.ITERATION_LIMIT` after this many.
        patience: iterations without less violation before infeasibility is tested for.
        as_printed: True is the paper's algorithm. It scales nothing, and it stops on V alone,
            which trusts the subproblem solver to have reached a minimum.

    Examples:
        >>> import poisson_alm as pa
        >>> pa.ALMSettings(tolerance=1e-6, max_iterations=100).safeguarded
        True
    """

    penalty: float = 4.0
    tau: float = 0.5
    gamma: float = 4.0
    multiplier_bound: float = 1e8
    safeguarded: bool = True
    tolerance: float = 1e-4
    max_iterations: int = 50
    patience: int = 6
    as_printed: bool = False

    def __post_init__(self) -> None:
        for name, holds, expected in (
            ("penalty", 0 < self.penalty < math.inf, "positive and finite"),
            ("tau", 0 < self.tau < 1, "between 0 and 1"),
            ("gamma", 1 < self.gamma < math.inf, "above 1"),
            ("multiplier_bound", self.multiplier_bound > 0, "positive"),
            ("tolerance", self.tolerance >= 0, "at least 0"),
            ("max_iterations", self.max_iterations >= 1, "at least 1"),
            ("patience", self.patience >= 1, "at least 1"),
        ):
            if not holds:
                raise ValueError(f"{name} must be {expected}, not {getattr(self, name)}")


def safeguard(multipliers: Multipliers, settings: ALMSettings) -> Multipliers:
    """(v, w): the multipliers projected onto a bounded box."""
    if not settings.safeguarded:
        return multipliers
    bound = settings.multiplier_bound
    return Multipliers(
        multipliers.inequality.clamp(0, bound), multipliers.equality.clamp(-bound, bound)
    )


def update_multipliers(g: Tensor, h: Tensor, estimates: Multipliers, penalty: float) -> Multipliers:
    """lambda = max(0, v + rho g),  mu = w + rho h."""
    v, w = estimates
    return Multipliers(torch.add(v, g, alpha=penalty).clamp_(min=0), w + penalty * h)


def violation(g: Tensor, h: Tensor) -> float:
    """max(|max(g, 0)|_inf, |h|_2)."""
    return max(float(g.max()) if g.numel() else 0.0, 0.0, float(torch.linalg.vector_norm(h)))


def error_measure(g: Tensor, h: Tensor, v: Tensor, penalty: float) -> float:
    """V = max(|max(g, -v / rho)|_inf, |h|_2): zero when feasible and complementary."""
    return violation(torch.maximum(g, v / -penalty).abs_(), h)


def update_penalty(
    penalty: float, error: float, last_error: float, settings: ALMSettings, dtype: torch.dtype
) -> float:
    """Keep rho if V <= tau * (last V), else multiply it by gamma. An infinite V never passes."""
    if not settings.safeguarded or (math.isfinite(error) and error <= settings.tau * last_error):
        return penalty
    return min(penalty * settings.gamma, _LARGEST_PENALTY.get(dtype, 1e4))


def looks_infeasible(loss: AugmentedLagrangianLoss, x: Tensor) -> bool:
    """Whether no step of length 1 + |x| can remove the violation, to first order.

    With phi = |max(g, 0)|^2 + |h|^2 and convex constraints, every feasible y has
    <grad phi, x - y> >= 2 phi. This tells infeasible constraints from a slow solver.
    """

    def squared_violation(point: Tensor) -> Tensor:
        g, h = loss.constraints(point)
        return g.clamp(min=0).square().sum() + h.square().sum()

    value, gradient = value_and_gradient(squared_violation, x)
    length = (1 + x.norm()) / gradient.norm().clamp(min=torch.finfo(x.dtype).tiny ** 0.5)
    reachable = (gradient * (x - loss.project(x - length * gradient))).sum()
    return bool(torch.isfinite(value) and reachable < 2 * value)
