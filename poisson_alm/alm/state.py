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
    "this is the least-violating point found",
}


class Status(StrEnum):
    """Why a run stopped. It compares equal to its lower-case name."""

    RUNNING = "running"
    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration_limit"
    NOT_FINITE = "not_finite"
    INFEASIBLE = "infeasible"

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
    """The state after `iteration` outer iterations.

    Each record of `history` has `iteration`, `objective`, `error` (V), `violation` and the
    `penalty` of that iteration's subproblem. `penalty` here is that of the next one.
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
    """The point that a run ended on, with its multipliers and the reason."""

    x: Tensor
    multipliers: Multipliers
    objective: float
    status: Status
    history: list[dict[str, float]]

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED
