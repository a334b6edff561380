"""A first-order primal-dual solver for the working set's subproblems."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._kernels import has_kernels
from ..alm import Solution, Subproblem
from ..objectives.splitting import Dual, Metric, SplitObjective
from .loss import WorkingSetLoss
from .stepping import Steps, kernel_steps, plain_steps

_RELAXATION = 1.9
_PLAIN_SUBPROBLEMS = 3  # while the iterates are on their way, their mean only lags
_SAMPLES = 8  # iterates in a mean
_IDLE_STRENGTH = 0.1  # a row that does not push leaves the longer steps to those that do
_SINGLE = 1e13  # the exposure, or its inverse, up to which single precision has the range
_PAST = 1 + 1e-6  # a rounded move to a wall must reach it
_GROWTH = 0.04  # later subproblems get more steps: the working set has settled by then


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
        problem = replace(problem, start=problem.start.contiguous())  # the kernels step flat views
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
        single = not metric.adaptive and 1 / _SINGLE < observation.mean_exposure < _SINGLE
        move = torch.zeros_like(x, dtype=torch.float32 if single else x.dtype)
        dual = loss.objective.dual(problem.state.get("dual", loss.dual), x, scale.to(move))

        count = math.ceil((self.steps or metric.steps) * (1 + _GROWTH * problem.iteration))
        weights = problem.multipliers.inequality * rows.sign / rows.width
        steps = _steps(problem, loss, metric, scale, dual, move.dtype)
        iterate = (kernel_steps if has_kernels(x) else plain_steps)(
            rows, steps, dual, move, weights
        )
        if metric.averaged and problem.iteration >= _PLAIN_SUBPROBLEMS:
            parts = (move, weights, dual.variable, dual.pull)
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
            moved, dual_moved = move.norm(), (dual.variable - problem.state["dual"]).norm()
            if moved > 0 and dual_moved > 0:
                correction *= float((moved / dual_moved / scale.mean()).clamp(0.1, 10)) ** 0.3
        loss.dual = dual.variable.double()
        multipliers = (weights * rows.sign * rows.width).clamp(min=0)
        return Solution(
            loss.project(x + move),
            multipliers=problem.multipliers._replace(inequality=multipliers),
            state={"dual": loss.dual, "correction": correction},
        )


def _steps(
    problem: Subproblem,
    loss: WorkingSetLoss,
    metric: Metric,
    scale: Tensor,
    dual: Dual,
    dtype: torch.dtype,
) -> Steps:
    """Pock and Chambolle's diagonal rule, which is stable for any positive strengths."""
    rows, observation = loss.inequalities, loss.feasible.observation
    x, v, box = problem.start, problem.multipliers.inequality, loss.feasible.box
    reach = rows.sums(observation.expose(scale)).clamp(min=1e-300)
    strength = metric.strength / observation.mean_exposure / rows.pixels**metric.falloff
    g = rows(x)
    strength = torch.where((v > 0) | (g > 0), strength, _IDLE_STRENGTH * strength)
    if metric.adaptive:  # multipliers span many decades here: step in proportion to them
        strength = strength + 1.5 * v * reach / rows.width**2
    pixel_step = scale / (metric.load + observation.expose(rows.spread(strength)).clamp(min=0))
    step = strength / reach
    proximity = step * rows.width**2 / problem.penalty
    keep = 1 / (1 + proximity)
    shift = keep * rows.sign * (proximity * v / rows.width + step * rows.width * g)
    stiffness = 2 * torch.as_tensor(metric.curvature).to(scale)
    gradient = rows.slope(v).addcmul(stiffness, x)
    planes = (
        pixel_step.reciprocal_().add_(stiffness).reciprocal_(),
        gradient if dual.ascend else gradient + dual.pull,
        stiffness,
        (box.lower - x).mul_(_PAST),
        (box.upper - x).mul_(_PAST),
    )
    pixel_step, gradient, stiffness, lower, upper = (plane.to(dtype) for plane in planes)
    return Steps(
        pixel_step, gradient, stiffness, lower, upper, keep, keep * step, shift, metric.rest
    )
