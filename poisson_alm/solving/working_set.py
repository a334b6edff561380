"""The working-set method, which proves its answer."""

from dataclasses import replace

from torch import Tensor

from ..alm import ALMSettings, LBFGSSolver, Status, SubproblemSolver
from ..alm.loss import TensorMap
from ..certified.dual_newton import DualNewtonSolver
from ..certified.feasible_set import FeasibleSet
from ..certified.loss import WorkingSetLoss
from ..certified.primal_dual import PrimalDualSolver
from ..certified.start import blurred_counts, feasible_constant
from ..objectives import Distance, TotalVariation
from ..objectives.distance import WeightedDistance
from ..objectives.splitting import SplitObjective
from .attempt import Attempt, Outcome


def run_working_set(attempt: Attempt) -> Outcome:
    objective, chosen = attempt.objective, attempt.solver
    start = _start(objective, attempt.feasible)
    tolerance = chosen.tolerance or getattr(objective, "gap_tolerance", 1e-3)
    loss = WorkingSetLoss(objective, attempt.feasible, start, tolerance)
    # The constraints have no units, so the penalty and the multipliers take the objective's.
    unit = loss.rough_value / start.numel() or 1.0
    solver, penalty = _solver(objective, chosen.steps)
    settings = attempt.settings(ALMSettings(penalty=penalty, max_iterations=200))
    settings = replace(
        settings,
        penalty=settings.penalty * unit,
        multiplier_bound=settings.multiplier_bound * unit * start.numel(),
    )
    result = attempt.fit(loss, start, solver, settings)
    image, violated = loss.certify(result.x)
    value = float(objective(image))
    return Outcome(
        image=image,
        status=Status.CONVERGED if loss.converged else result.status,
        objective=value,
        gap=None if violated else loss.gap(value),
        violated=violated,
        history=result.history,
    )


def _solver(objective: TensorMap, steps: int | None) -> tuple[SubproblemSolver, float]:
    """The subproblem solver and the first penalty, which may be higher for a more exact one."""
    if isinstance(objective, WeightedDistance):
        return DualNewtonSolver(steps), 1e8
    if isinstance(objective, SplitObjective):
        return PrimalDualSolver(steps), 1e4
    return LBFGSSolver(steps or 200), 1.0


def _start(objective: TensorMap, feasible: FeasibleSet) -> Tensor:
    if isinstance(objective, Distance) and objective.target.ndim == 2:
        return objective.target
    flat = feasible_constant(feasible) if isinstance(objective, TotalVariation) else None
    return blurred_counts(feasible) if flat is None else flat
