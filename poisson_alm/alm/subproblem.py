"""The interface between the trainer and a subproblem solver."""

import math
from dataclasses import dataclass, field
from typing import Any, Protocol

import torch
from torch import Tensor

from .loss import AugmentedLagrangianLoss, Multipliers, value_and_gradient

RUNAWAY = 1e9  # times the size of the start


@dataclass(frozen=True)
class Subproblem:
    """What a `SubproblemSolver` is asked: minimise `loss(x, multipliers, penalty)` over C.

    A solver changes none of these in place.

    Attributes:
        loss: the augmented Lagrangian, with the constraints as the trainer has scaled them.
        start: the point to start from.
        multipliers: within the safeguard.
        penalty: rho.
        iteration: the number of outer iterations so far.
        generator: the only source of random numbers, so that a run can be resumed.
        state: what the solver returned last time, as `Solution.state`.
        unit: the objective's typical change, for a solver's tolerances.

    Examples:
        >>> import torch
        >>> from poisson_alm.alm import AugmentedLagrangianLoss, LBFGSSolver, Subproblem
        >>> loss, x = AugmentedLagrangianLoss(lambda x: (x - 2).square().sum()), torch.zeros(1)
        >>> problem = Subproblem(loss, x, loss.first_multipliers(x), 1.0, 0, torch.Generator(), {})
        >>> round(float(LBFGSSolver().solve(problem).x), 2)
        2.0
    """

    loss: AugmentedLagrangianLoss
    start: Tensor
    multipliers: Multipliers
    penalty: float
    iteration: int
    generator: torch.Generator
    state: dict[str, Any]
    unit: float = 1.0

    def value_and_gradient(self, x: Tensor) -> tuple[float, Tensor]:
        """Of the loss over `unit`. Where either is not finite, the value is infinite."""
        value, gradient = value_and_gradient(
            lambda point: self.loss(point, self.multipliers, self.penalty) / self.unit, x
        )
        finite = value.isfinite() and gradient.isfinite().all()
        return float(value) if finite else math.inf, gradient

    def has_run_away(self, x: Tensor) -> bool:
        """Whether x is so far out that the subproblem seems to have no minimum."""
        return bool(x.abs().max() > RUNAWAY * (1 + self.start.abs().max()))


@dataclass(frozen=True)
class Solution:
    """An approximate minimiser.

    Attributes:
        x: the point, in C.
        unfinished: the solver ran out of steps on its way, so a small V is no reason to stop.
        multipliers: a primal-dual solver's own value of max(0, v + rho g) and w + rho h. The two
            agree at the exact minimiser; the formula multiplies any error in x by rho.
        state: tensors and numbers for the next subproblem, kept in checkpoints.

    Examples:
        >>> import torch
        >>> from poisson_alm.alm import Solution
        >>> Solution(torch.zeros(2), state={"step": 0.1}).unfinished
        False
    """

    x: Tensor
    unfinished: bool = False
    multipliers: Multipliers | None = None
    state: dict[str, Any] = field(default_factory=dict)


class SubproblemSolver(Protocol):
    """Any object whose `solve` takes a `Subproblem` and gives a `Solution`.

    It holds settings only; whatever it must remember goes into `Solution.state`.

    Examples:
        >>> import torch
        >>> from poisson_alm.alm import ALMTrainer, AugmentedLagrangianLoss, Solution
        >>> class Descent:
        ...     def solve(self, p):
        ...         slope = p.loss.gradient(p.start, p.multipliers, p.penalty, 0, p.generator)
        ...         return Solution(p.loss.project(p.start - 0.5 * slope))
        >>> loss = AugmentedLagrangianLoss(lambda x: (x - 2).square().sum())
        >>> ALMTrainer(loss, torch.zeros(1), Descent()).step().x
        tensor([2.])
    """

    def solve(self, problem: Subproblem) -> Solution: ...
