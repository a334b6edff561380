"""The working-set method, which proves its answer."""

from dataclasses import replace

from torch import Tensor

from ..alm import ALMSettings, ALMTrainer, LBFGSSolver, Status, SubproblemSolver
from ..alm.loss import TensorMap
from ..objectives import Distance, TotalVariation
from ..objectives.splitting import SplitObjective
from .attempt import Attempt, Outcome
from .coarse import binned, refined
from .feasible_set import FeasibleSet
from .loss import WorkingSetLoss
from .primal_dual import PrimalDualSolver
from .start import blurred_counts, feasible_constant

_COARSE_ITERATIONS = 5


def run_working_set(attempt: Attempt) -> Outcome:
    objective, chosen = attempt.objective, attempt.solver
    tolerance = chosen.tolerance or getattr(objective, "gap_tolerance", 1e-3)
    loss, start = _prepared(objective, attempt.feasible, tolerance)
    solver, penalty = _solver(objective, chosen.steps)
    settings = attempt.settings(ALMSettings(penalty=penalty, max_iterations=200))
    result = attempt.fit(loss, start, solver, _in_units_of(loss, settings))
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
    if isinstance(objective, SplitObjective):
        return PrimalDualSolver(steps), 1e4
    return LBFGSSolver(steps or 200), 1.0


def _in_units_of(loss: WorkingSetLoss, settings: ALMSettings) -> ALMSettings:
    """The constraints have no units, so the penalty and the multipliers take the objective's."""
    pixels = loss.feasible.centre.numel()
    unit = loss.rough_value / pixels or 1.0
    return replace(
        settings,
        penalty=settings.penalty * unit,
        multiplier_bound=settings.multiplier_bound * unit * pixels,
    )


def _prepared(
    objective: TensorMap, feasible: FeasibleSet, tolerance: float
) -> tuple[WorkingSetLoss, Tensor]:
    """The loss, and the image to start from."""
    start, warm = None, None
    if isinstance(objective, Distance) and objective.target.ndim == 2:
        start = objective.target
    elif isinstance(objective, TotalVariation):
        start = feasible_constant(feasible)
    coarsens = isinstance(objective, SplitObjective) and objective.coarsens
    if start is None and coarsens and (coarse := binned(feasible)):
        loss, image = _prepared(objective, coarse, 1e-3 * tolerance)  # too tight to certify
        loss.wants_bound = False
        solver, penalty = _solver(objective, None)
        settings = ALMSettings(penalty=penalty, max_iterations=_COARSE_ITERATIONS)
        trainer = ALMTrainer(loss, image, solver, _in_units_of(loss, settings), problem_id="coarse")
        start, warm = refined(feasible, loss, trainer.fit(), objective)
    start = blurred_counts(feasible) if start is None else start
    return WorkingSetLoss(objective, feasible, start, tolerance, warm), start
