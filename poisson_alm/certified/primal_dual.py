"""A first-order primal-dual solver for the working set's subproblems."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels import has_kernels
from ..alm import Solution, Subproblem
from ..objectives.splitting import Dual, Metric, SplitObjective
from . import primal_dual_kernels as kernels
from .loss import WorkingSetLoss

_RELAXATION = 1.9
_PLAIN_SUBPROBLEMS = 3  # while the iterates are on their way, their mean only lags
_SAMPLES = 8  # iterates in a mean
_GROWTH = 0.04  # later subproblems get more steps: the working set has settled by then


class Steps(NamedTuple):
    """One subproblem's updates, with w the signed multiplier of a region's sum:

    u <- clamp(u - pixel_step * (2 curvature * u + pull + exposure * spread(w)))
    w <- row_keep * w + row_step * sums(exposure * (2 u_new - u)) + row_shift, or 0 if its sign
         is not the row's

    Only the speed depends on `pixel_step`, so it is in single precision.
    """

    pixel_step: Tensor
    curvature: Tensor
    row_keep: Tensor
    row_step: Tensor
    row_shift: Tensor


@dataclass(frozen=True)
class PrimalDualSolver:
    """Over-relaxed steps of Chambolle and Pock's method, with diagonal step sizes.

    The subproblem is the saddle point of f(u) + <l, g(u)> - |l - v|^2 / (2 rho) over l >= 0. One
    step costs two summed-area tables, however large the regions are.

    Attributes:
        steps: steps for the first subproblem; None leaves it to the objective.
    """

    steps: int | None = None

    def solve(self, problem: Subproblem) -> Solution:
        loss, x = problem.loss, problem.start
        if not isinstance(loss, WorkingSetLoss) or not isinstance(loss.objective, SplitObjective):
            raise TypeError("PrimalDualSolver needs a WorkingSetLoss with a built-in objective")
        if loss.converged:
            return Solution(x, multipliers=problem.multipliers, state=problem.state)
        rows, observation = loss.inequalities, loss.feasible.observation
        noise = observation.variance(x, dark=1e-5, least_exposure=0.05).sqrt_()
        metric = loss.objective.metric(x, noise, 1 / observation.mean_exposure)
        correction = problem.state.get("correction", 1.0)
        scale = metric.scale * correction
        dual = loss.objective.dual(problem.state.get("dual", loss.dual), x, scale)

        count = math.ceil((self.steps or metric.steps) * (1 + _GROWTH * problem.iteration))
        u, weights = x.clone(), problem.multipliers.inequality * rows.sign / rows.width
        steps = _step_sizes(problem, loss, metric, scale)
        iterate = partial(
            _iterate_with_kernels if has_kernels(x) else _iterate, loss, steps, dual, u, weights
        )
        if metric.averaged and problem.iteration >= _PLAIN_SUBPROBLEMS:
            parts = (u, weights, dual.variable, dual.pull)
            means = [torch.zeros_like(part) for part in parts]
            for _ in range(_SAMPLES):
                iterate([_RELAXATION] * math.ceil(count / _SAMPLES))
                for mean, part in zip(means, parts, strict=True):
                    mean.add_(part, alpha=1 / _SAMPLES)
            for mean, part in zip(means, parts, strict=True):
                part.copy_(mean)
            iterate([1.0] * 3)
        else:
            iterate([_RELAXATION] * (count - 1) + [1.0])  # a plain step ends inside the bounds

        if metric.adaptive and "dual" in problem.state:
            # Steps are balanced when the image and the dual variable move equally far in them.
            moved, dual_moved = (u - x).norm(), (dual.variable - problem.state["dual"]).norm()
            if moved > 0 and dual_moved > 0:
                correction *= float((moved / dual_moved / scale.mean()).clamp(0.1, 10)) ** 0.3
        loss.dual = dual.variable
        multipliers = (weights * rows.sign * rows.width).clamp(min=0)
        return Solution(
            loss.project(u),
            multipliers=problem.multipliers._replace(inequality=multipliers),
            state={"dual": dual.variable, "correction": correction},
        )


def _step_sizes(problem: Subproblem, loss: WorkingSetLoss, metric: Metric, scale: Tensor) -> Steps:
    """Pock and Chambolle's diagonal rule, which is stable for any positive strengths."""
    rows, observation = loss.inequalities, loss.feasible.observation
    v = problem.multipliers.inequality
    reach = rows.sums(observation.expose(scale)).clamp(min=1e-300)
    strength = metric.strength / observation.mean_exposure / rows.pixels**metric.falloff
    if metric.adaptive:  # multipliers span many decades here: step in proportion to them
        strength = strength + 1.5 * v * reach / rows.width**2
    pixel_step = scale / (metric.load + observation.expose(rows.spread(strength)).clamp(min=0))
    step = strength / reach
    proximity = step * rows.width**2 / problem.penalty
    goal = rows.bound - rows.sign * rows.margin * rows.width
    if observation.background is not None:
        goal = goal - rows.sums(observation.background)
    keep = 1 / (1 + proximity)
    shift = keep * (proximity * v * rows.sign / rows.width - step * goal)
    curvature = torch.as_tensor(metric.curvature).to(scale)
    implicit = pixel_step.reciprocal_().add_(curvature, alpha=2).reciprocal_()
    return Steps(implicit.float(), curvature, keep, keep * step, shift)


def _iterate(
    loss: WorkingSetLoss, steps: Steps, dual: Dual, u: Tensor, w: Tensor, relaxations: list[float]
) -> None:
    rows, expose = loss.inequalities, loss.feasible.observation.expose
    for relaxation in relaxations:
        gradient = 2 * steps.curvature * u + dual.pull + expose(rows.spread(w))
        new = loss.project(u - steps.pixel_step * gradient)
        extrapolated = 2 * new - u
        u.lerp_(new, relaxation)
        sums = rows.sums(expose(extrapolated))
        moved = steps.row_keep * w + steps.row_step * sums + steps.row_shift
        w.lerp_(moved * (moved * rows.sign > 0), relaxation)
        if dual.ascend:
            dual.ascend(extrapolated, relaxation)


def _iterate_with_kernels(
    loss: WorkingSetLoss, steps: Steps, dual: Dual, u: Tensor, w: Tensor, relaxations: list[float]
) -> None:
    rows, box = loss.inequalities, loss.feasible.box
    exposure = loss.feasible.observation.exposure
    extrapolated = torch.empty_like(u if dual.ascend else u[:1])
    table, corners = u.new_zeros((2, u.shape[0] + 1, u.shape[1] + 1))
    if exposure is None:  # one row, which the kernel reads again and again
        exposure = u.new_ones((1, u.shape[1]))
    planes = (
        u,
        extrapolated,
        dual.pull,
        steps.pixel_step,
        steps.curvature if steps.curvature.ndim else steps.curvature.repeat(1, u.shape[1]),
        box.lower,
        box.upper,
        exposure,
        table,
        corners,
        u.new_empty((3, u.shape[1])),
    )
    per_row = (
        w,
        rows.sign,
        *steps[2:],
        rows.starts,
        rows.corners.view(torch.uint64),  # unsigned indices need no check for wrapping around
        table.view(-1),
        corners.view(-1),
    )
    pixel_arrays, row_arrays = [t.numpy() for t in planes], [t.numpy() for t in per_row]
    kernels.step_rows(0.0, *row_arrays)  # moves nothing, and fills `corners`
    for relaxation in relaxations:
        kernels.step_pixels(relaxation, *pixel_arrays)
        kernels.step_rows(relaxation, *row_arrays)
        if dual.ascend:
            dual.ascend(extrapolated, relaxation)
