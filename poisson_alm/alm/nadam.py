"""Projected NAdam, the paper's subproblem solver."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .lbfgs import LBFGSSolver
from .loss import AugmentedLagrangianLoss, Box
from .quasi_newton import quasi_newton_descent
from .spectral import spectral_descent
from .subproblem import Solution, Subproblem

_LEAST_SHARE = 1e-5  # of the step size; below it, long steps get another try


@dataclass(frozen=True)
class NAdamSolver:
    """A fresh `torch.optim.NAdam` for each subproblem, projecting onto C after every step.

    Outer iteration k starts with the step size max(min_step_size, step_size * decay^k).

    Attributes:
        steps: steps for each subproblem.
        first_steps: steps for the first one, if they differ.
        step_size: at the start.
        decay: its factor from one outer iteration to the next.
        min_step_size: the least that an outer iteration starts with.
        anneal: the step size shrinks by this factor within a subproblem. The paper has 1,
            which leaves an error of about one step in x.
        wait_for_rest: bring x to rest. A run of steps that raises the loss is taken back, and the
            next has shorter ones. Then L-BFGS polishes the answer, or on a set that is no `Box`,
            projected gradient steps do. The paper does neither, and neither applies to a loss
            with its own `gradient`.

    Examples:
        >>> import torch
        >>> from poisson_alm.alm import ALMTrainer, AugmentedLagrangianLoss, NAdamSolver
        >>> loss = AugmentedLagrangianLoss(lambda x: (x - 2).square().sum())
        >>> round(float(ALMTrainer(loss, torch.zeros(1), NAdamSolver(steps=100)).step().x), 1)
        2.0
    """

    steps: int = 300
    first_steps: int | None = None
    step_size: float = 1.0
    decay: float = 0.8
    min_step_size: float = 0.005
    anneal: float = 1e-3
    wait_for_rest: bool = True

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name != "wait_for_rest" and value is not None and not value > 0:
                raise ValueError(f"{name} must be positive, not {value}")

    def solve(self, problem: Subproblem) -> Solution:
        k = problem.iteration
        steps = self.first_steps if k == 0 and self.first_steps else self.steps
        first = max(self.min_step_size, self.step_size * self.decay**k)
        step_sizes = [first * self.anneal ** (step / steps) for step in range(steps)]
        if self.wait_for_rest and problem.loss.is_plain:
            x, share = _controlled(problem, step_sizes)
            return Solution(_polished(replace(problem, start=x), 2 * steps), state={"share": share})
        x = _descend(problem, problem.start, step_sizes)
        # NAdam moves a coordinate by about the step size: one that went half of the whole
        # reach was still travelling.
        travelling = float((x - problem.start).abs().max()) > sum(step_sizes) / 2
        return Solution(x, unfinished=self.wait_for_rest and travelling)


def _descend(problem: Subproblem, start: Tensor, step_sizes: list[float]) -> Tensor:
    loss, x = problem.loss, start.clone()
    optimiser = torch.optim.NAdam([x], eps=1e-8 * problem.unit)
    for size in step_sizes:
        optimiser.param_groups[0]["lr"] = size
        gradient = loss.gradient(
            x, problem.multipliers, problem.penalty, problem.iteration, problem.generator
        )
        x.grad = _along_the_set(gradient, x, size, loss)
        optimiser.step()
        x.copy_(loss.project(x))
    return x.detach()


def _controlled(problem: Subproblem, step_sizes: list[float]) -> tuple[Tensor, float]:
    """The best point, and the share of the step sizes with which the next subproblem starts."""
    share = problem.state.get("share", 1.0)
    x = _descend(problem, problem.start, [share * size for size in step_sizes])
    if problem.value_and_gradient(x)[0] < problem.value_and_gradient(problem.start)[0]:
        return x, min(2 * share, 1.0)
    return problem.start, share / 4 if share > _LEAST_SHARE else 1.0


def _polished(problem: Subproblem, steps: int) -> Tensor:
    if problem.loss.projection is None:
        return quasi_newton_descent(problem, steps)
    if isinstance(problem.loss.projection, Box):
        return LBFGSSolver(steps).solve(problem).x
    return spectral_descent(problem, steps)


def _along_the_set(
    gradient: Tensor, x: Tensor, step_size: float, loss: AugmentedLagrangianLoss
) -> Tensor:
    """The part of the gradient that C lets x follow.

    NAdam scales each coordinate on its own, so a push against a slanted or curved wall would turn
    into a slide along it, and come to rest at the wrong point. A box has no such wall.
    """
    if loss.projection is None or isinstance(loss.projection, Box):
        return gradient
    length = step_size / gradient.abs().max().clamp(min=1e-20)
    return (x - loss.project(x - length * gradient)) / length
