"""Solving a problem with the solver that its config names."""

from contextlib import nullcontext
from dataclasses import replace

from torch import Tensor

from .._kernels import lending_threads
from ..alm import Status
from ..objectives import Distance
from ..objectives.splitting import SplitObjective
from .attempt import Attempt, Outcome
from .infeasible import may_be_feasible, run_below_zero
from .nadam import run_nadam
from .problem import Problem
from .working_set import run_working_set

_SOLVERS = {"working_set": run_working_set, "nadam": run_nadam}
_FIGURES = ("objective", "error", "violation", "penalty", "working_set", "lower_bound")


def _passing_target(attempt: Attempt) -> Tensor | None:
    """An estimate or candidate that passes every test, and so is its own projection.

    A candidate may dip below zero where a background or read noise leaves room.
    """
    objective, problem = attempt.objective, attempt.problem
    projects = problem.projects_estimate or type(problem.objective) is Distance
    if not projects or not isinstance(objective, Distance) or objective.target.ndim != 2:
        return None
    return objective.target if attempt.feasible.passes(objective.target) else None


def solve(problem: Problem) -> Outcome:
    built_in = problem.objective is None or isinstance(problem.objective, SplitObjective)
    with lending_threads() if built_in else nullcontext():
        attempt = Attempt(
            problem=problem,
            objective=problem.padded_objective,
            feasible=problem.feasible,
            solver=problem.config.solver,
            callbacks=tuple(problem.callbacks),
            checkpoint=problem.checkpoint,
        )
        outcome = _run(attempt)
    return replace(outcome, notes=(*outcome.notes, *attempt.notes))


def _run(attempt: Attempt) -> Outcome:
    feasible, solver = attempt.feasible, attempt.solver
    if (target := _passing_target(attempt)) is not None:
        if not (attempt.callbacks or attempt.checkpoint):  # nobody follows the trainer
            return Outcome(
                image=target,
                status=Status.CONVERGED,
                objective=0.0,
                gap=0.0,
                violated=0,
                history=[{"iteration": 1, **dict.fromkeys(_FIGURES, 0.0)}],
            )
        lowered = replace(feasible, floor=target.clamp(max=0))
        return run_working_set(replace(attempt.on_working_set(), feasible=lowered))
    if may_be_feasible(attempt):
        outcome = _SOLVERS[solver.kind](attempt)
        unrestored = solver.kind == "nadam" and not solver.restore
        if not outcome.violated or feasible.holds_centre or unrestored:
            return outcome
        attempt = replace(attempt, checkpoint=None)  # it holds the run that has just failed
    return run_below_zero(attempt)
