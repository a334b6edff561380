"""Solving a problem with the solver that its config names."""

from contextlib import nullcontext
from dataclasses import replace

import torch

from .._kernels import lending_threads
from ..objectives.splitting import SplitObjective
from .attempt import Attempt, Outcome
from .nadam import run_nadam
from .no_room import outshone, run_below_zero
from .problem import Problem
from .working_set import run_working_set

_SOLVERS = {"working_set": run_working_set, "nadam": run_nadam}


def solve(problem: Problem) -> Outcome:
    built_in = problem.objective is None or isinstance(problem.objective, SplitObjective)
    with lending_threads() if built_in else nullcontext():
        feasible, solver = problem.feasible, problem.config.solver
        attempt = Attempt(
            problem=problem,
            objective=problem.padded_objective(),
            feasible=feasible,
            solver=solver,
            callbacks=tuple(problem.callbacks),
            checkpoint=problem.checkpoint,
        )
        if feasible.holds_centre or not outshone(feasible, torch.zeros_like(feasible.centre)):
            outcome = _SOLVERS[solver.kind](attempt)
            unrestored = solver.kind == "nadam" and not solver.restore
            if not outcome.violated or feasible.holds_centre or unrestored:
                return outcome
            attempt = replace(attempt, checkpoint=None)  # it holds the run that has just failed
        return run_below_zero(attempt)
