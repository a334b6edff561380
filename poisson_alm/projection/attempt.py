"""What every solver is given, and what it gives back."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from torch import Tensor

from ..alm import (
    ALMResult,
    ALMSettings,
    ALMTrainer,
    AugmentedLagrangianLoss,
    Status,
    SubproblemSolver,
)
from ..alm.loss import TensorMap
from ..alm.trainer import Callback
from ..config import SolverConfig
from ..notes import Note, Topic
from .feasible_set import FeasibleSet
from .migration import resumption
from .problem import Problem


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcome:
    """A plane's solution, with its padding."""

    image: Tensor
    status: Status
    objective: float
    gap: float | None
    violated: int
    history: list[dict[str, float]]
    notes: tuple[Note, ...] = ()

    def __post_init__(self) -> None:
        if self.status is Status.INFEASIBLE and not self.violated:  # it had only stalled
            object.__setattr__(self, "status", Status.ITERATION_LIMIT)

    def gap_of(self, objective: float) -> float | None:
        """The gap of another feasible image, from this outcome's lower bound."""
        if self.gap is None:
            return None
        return max(0.0, 1 - self.objective * (1 - self.gap) / objective) if objective else 0.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Attempt:
    """One run of the trainer. A problem may take several, with other floors or solvers.

    They all share one list of `notes`.
    """

    problem: Problem
    objective: TensorMap
    feasible: FeasibleSet
    solver: SolverConfig
    callbacks: tuple[Callback, ...] = ()
    checkpoint: Path | None = None
    notes: list[Note] = field(default_factory=list)

    def on_working_set(self) -> "Attempt":
        """NAdam's settings mean nothing to the working set, which then gets its defaults."""
        return self if self.solver.kind == "working_set" else replace(self, solver=SolverConfig())

    def settings(self, defaults: ALMSettings) -> ALMSettings:
        given = self.solver.model_dump(include=set(vars(defaults)), exclude_none=True)
        return replace(defaults, **given)

    def fit(
        self,
        loss: AugmentedLagrangianLoss,
        start: Tensor,
        solver: SubproblemSolver,
        settings: ALMSettings,
    ) -> ALMResult:
        name, former, note = "unnamed", None, None
        if self.checkpoint:
            name, former, note = resumption(self.checkpoint, self.problem, self.solver.kind)
        trainer = ALMTrainer(
            loss,
            start if former is None else former,
            solver,
            settings,
            seed=self.problem.config.seed,
            callbacks=self.callbacks,
            checkpoint=self.checkpoint,
            problem_id=name,
        )
        if self.checkpoint and former is not None:
            trainer.save_checkpoint(self.checkpoint)
        if note:
            self.notes.append(Note(Topic.CHECKPOINT, note))
        return trainer.fit()
