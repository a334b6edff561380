"""The paper's methods: a multiplier for every region, and stochastic NAdam."""

import math
from dataclasses import replace

from torch import Tensor

from ..alm import ALMResult, ALMSettings, NAdamSolver
from ..alm.loss import value_and_gradient
from ..config import SolverConfig
from ..errors import InputError
from ..multiscale import MultiscaleConstraints, StochasticLoss
from ..objectives import Distance
from ..objectives.splitting import SplitObjective
from .attempt import Attempt, Outcome
from .restoration import restore
from .working_set import run_working_set

_PAPER_SETTINGS = ALMSettings(penalty=4.0, tolerance=1e-2, max_iterations=30, as_printed=True)
_PROJECTION_GAP, _PROJECTION_ITERATIONS = 0.01, 30
_STEP = 8  # times the projection's move; the constraints take nearly all of it back


def run_nadam(attempt: Attempt) -> Outcome:
    objective, feasible, restores = attempt.objective, attempt.feasible, attempt.solver.restore
    result = _fit(attempt)
    if restores:
        image, violated = _restored(attempt, result.x)
    else:
        image = feasible.storage.rounded(result.x)
        violated = feasible.scan(image).violated
    value, gap = float(objective(image)), None
    if restores and not violated and isinstance(objective, SplitObjective):
        # NAdam's multipliers are too noisy for a useful bound; the working set's cost little.
        quiet = replace(attempt.on_working_set(), callbacks=(), checkpoint=None)
        gap = run_working_set(quiet).gap_of(value)
    return Outcome(
        image=image,
        status=result.status,
        objective=value,
        gap=gap,
        violated=violated,
        history=result.history,
    )


def _restored(attempt: Attempt, iterate: Tensor) -> tuple[Tensor, int]:
    """The best of three feasible images near the last iterate, and its violated regions.

    Sweeps correct overlapping regions again and again, which costs much where many are violated,
    as they are in the KL form. The projection moves the iterate no farther than it must, but only
    ever uphill. One projected gradient step, scaled to that move, also takes up the slack that
    NAdam's noise has left in other regions.
    """
    objective = attempt.objective

    def projected(image: Tensor) -> tuple[Tensor, int]:
        solver = SolverConfig(tolerance=_PROJECTION_GAP, max_iterations=_PROJECTION_ITERATIONS)
        outcome = run_working_set(
            replace(
                attempt, objective=Distance(image), solver=solver, callbacks=(), checkpoint=None
            )
        )
        return outcome.image, outcome.violated

    nearest = projected(iterate)
    images = [restore(attempt.feasible, iterate), nearest]
    gradient = value_and_gradient(objective, iterate)[1]
    step = _STEP * (nearest[0] - iterate).norm() / gradient.norm()
    if 0 < step < math.inf:
        images.append(projected(iterate - step * gradient))
    return min(images, key=lambda pair: (pair[1], float(objective(pair[0]))))


def _fit(attempt: Attempt) -> ALMResult:
    regions, quantile, _ = attempt.problem.calibration
    config, chosen, feasible = attempt.problem.config, attempt.solver, attempt.feasible
    if len(regions) > config.limits.max_regions:
        raise InputError(
            f"solver.kind 'nadam' stores numbers for each of {len(regions):,} regions, above "
            f"limits.max_regions = {config.limits.max_regions:,}: use the preset 'sobolev'"
        )
    form = config.constraints.form
    constraints = MultiscaleConstraints(feasible.observation, regions, form, quantile)
    unit = 1 / feasible.observation.mean_exposure
    solver = NAdamSolver(
        steps=chosen.steps or 300,
        first_steps=chosen.first_steps,
        step_size=chosen.step_size * unit,
        decay=chosen.step_decay,
        min_step_size=chosen.min_step_size * unit,
        anneal=1.0,
        wait_for_rest=False,
    )
    loss = StochasticLoss(attempt.objective, constraints, chosen.sampled_scales)
    return attempt.fit(loss, feasible.centre, solver, attempt.settings(_PAPER_SETTINGS))
