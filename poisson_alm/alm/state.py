"""What the trainer knows between iterations, and what it returns."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from torch import Tensor

from .loss import Multipliers

_ADVICE = {
    "running": "not finished yet",
    "converged": "converged",
    "iteration_limit": "stopped at the iteration limit: raise max_iterations or the solver's steps",
    "not_finite": "stopped on a value that is not finite: check the objective and the constraints, "
    "or lower the step size",
    "infeasible": "stalled on constraints that appear to contradict each other: "
    "nothing was found that meets them all",
    "unbounded": "stopped because the objective falls without bound as x grows: add a constraint",
}


class Status(StrEnum):
    """Why a solver stopped: "converged", "iteration_limit", "infeasible" or "not_finite".

    It compares equal to that name, and is "running" until then. As a string it says what to try.
    `ALMTrainer` may also stop as "unbounded".

    Examples:
        >>> import poisson_alm as pa
        >>> pa.Status.CONVERGED == "converged"
        True
    """

    RUNNING = "running"
    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration_limit"
    NOT_FINITE = "not_finite"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"

    @property
    def message(self) -> str:
        """Why it stopped and what to try, as a sentence."""
        return _ADVICE[self.value]

    def __str__(self) -> str:
        return self.message

    def __format__(self, specification: str) -> str:
        return format(self.message, specification)


@dataclass(frozen=True)
class ALMState:
    """The trainer's state after `iteration` outer iterations.

    Attributes:
        x: the current point.
        multipliers: the current ones, before the safeguard.
        penalty: rho for the next subproblem.
        status: "running", or why the run stopped.
        history: a record for each iteration, with `iteration`, `objective`, `error` (V, of the
            scaled constraints), `violation` (in their own units), `stationarity` and the `penalty`
            of that iteration's subproblem.
        least_violating: the point with the least violation so far.
        solver: what the subproblem solver keeps between its calls.

    Examples:
        >>> import torch
        >>> from poisson_alm.alm import ALMTrainer, AugmentedLagrangianLoss, LBFGSSolver
        >>> loss = AugmentedLagrangianLoss(lambda x: x @ x, inequalities=lambda x: 1 - x)
        >>> ALMTrainer(loss, torch.zeros(1).double(), LBFGSSolver()).step().iteration
        1
    """

    x: Tensor
    multipliers: Multipliers
    penalty: float
    status: Status
    history: list[dict[str, float]]
    least_violating: Tensor
    solver: dict[str, Any]

    @property
    def iteration(self) -> int:
        return len(self.history)

    def to_dict(self) -> dict[str, Any]:
        """Tensors and plain values only, as `weights_only=True` demands."""
        return {**vars(self), "multipliers": list(self.multipliers), "status": self.status.value}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "ALMState":
        multipliers = Multipliers(*stored["multipliers"])
        return cls(**{**stored, "multipliers": multipliers, "status": Status(stored["status"])})


@dataclass(frozen=True)
class ALMResult:
    """What `ALMTrainer.fit` returns.

    Attributes:
        x: the last point, or the least violating one if the problem seems infeasible.
        multipliers: those of the last iteration.
        objective: f(x).
        status: why the run stopped.
        history: as in `ALMState`.

    Examples:
        >>> import torch
        >>> from poisson_alm.alm import ALMTrainer, AugmentedLagrangianLoss, LBFGSSolver
        >>> loss = AugmentedLagrangianLoss(lambda x: x @ x, inequalities=lambda x: 1 - x)
        >>> result = ALMTrainer(loss, torch.zeros(1).double(), LBFGSSolver()).fit()
        >>> result.converged, round(float(result.multipliers.inequality), 2)
        (True, 2.0)
    """

    x: Tensor
    multipliers: Multipliers
    objective: float
    status: Status
    history: list[dict[str, float]]

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED
