"""Solving a problem with the solver that its config names."""

from contextlib import nullcontext
from dataclasses import replace

from torch import Tensor

from .._kernels import lending_threads
from ..objectives import Distance
from ..objectives.splitting import SplitObjective
from .attempt import Attempt, Outcome
from .infeasible import may_be_feasible, run_below_zero
from .nadam import run_nadam
from .problem import Problem
from .working_set import run_working_set

_SOLVERS = {"working_set": run_working_set, "nadam": run_nadam}


def _passing_target(attempt: Attempt) -> Tensor | None:
    """A candidate that passes every test, but that its solver would move.

    It may dip below zero where a background or read noise leaves room, and NAdam would only
    come near it.
    """
    objective = attempt.objective
    if type(attempt.problem.objective) is not Distance or not isinstance(objective, Distance):
        return None
    target = objective.target
    moved = target.ndim == 2 and (attempt.solver.kind == "nadam" or bool((target < 0).any()))
    return target if moved and attempt.feasible.passes(target) else None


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
        lowered = replace(feasible, floor=target.clamp(max=0))
        return run_working_set(replace(attempt.on_working_set(), feasible=lowered))
    if may_be_feasible(attempt):
        outcome = _SOLVERS[solver.kind](attempt)
        unrestored = solver.kind == "nadam" and not solver.restore
        if not outcome.violated or feasible.holds_centre or unrestored:
            return outcome
        attempt = replace(attempt, checkpoint=None)  # it holds the run that has just failed
    return run_below_zero(attempt)
