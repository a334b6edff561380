"""The interface between the trainer and a subproblem solver."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import torch
from torch import Tensor

from .loss import AugmentedLagrangianLoss, Multipliers


@dataclass(frozen=True)
class Subproblem:
    """Minimise `loss(x, multipliers, penalty)` over C, from `start`.

    `state` is what the solver returned last time. A solver changes none of these in place,
    and draws random numbers from `generator` alone.
    """

    loss: AugmentedLagrangianLoss
    start: Tensor
    multipliers: Multipliers
    penalty: float
    iteration: int
    generator: torch.Generator
    state: dict[str, Any]


@dataclass(frozen=True)
class Solution:
    """An approximate minimiser.

    Attributes:
        x: the point, in C.
        unfinished: the solver ran out of steps on its way, so a small V is no reason to stop.
        multipliers: a primal-dual solver's own value of max(0, v + rho g) and w + rho h. The two
            agree at the exact minimiser; the formula multiplies any error in x by rho.
        state: tensors and numbers for the next subproblem, kept in checkpoints.
    """

    x: Tensor
    unfinished: bool = False
    multipliers: Multipliers | None = None
    state: dict[str, Any] = field(default_factory=dict)


class SubproblemSolver(Protocol):
    """Holds settings only; whatever it must remember goes into `Solution.state`."""

    def solve(self, problem: Subproblem) -> Solution: ...
