"""Projected NAdam, the paper's subproblem solver."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .loss import AugmentedLagrangianLoss, Box
from .subproblem import Solution, Subproblem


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
        wait_for_rest: keep the run going while x is still on its way, however small V is.
            The paper stops on V alone.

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
        loss, k = problem.loss, problem.iteration
        steps = self.first_steps if k == 0 and self.first_steps else self.steps
        step_size = max(self.min_step_size, self.step_size * self.decay**k)
        x = problem.start.clone()
        optimiser = torch.optim.NAdam([x], lr=step_size)
        reach = 0.0
        for step in range(steps):
            optimiser.param_groups[0]["lr"] = size = step_size * self.anneal ** (step / steps)
            gradient = loss.gradient(x, problem.multipliers, problem.penalty, k, problem.generator)
            x.grad = _along_the_set(gradient, x, size, loss)
            optimiser.step()
            x.copy_(loss.project(x))
            reach += size
        # NAdam moves a coordinate by about the step size: one that went half of the whole
        # reach was still travelling.
        travelling = float((x - problem.start).abs().max()) > reach / 2
        return Solution(x.detach(), unfinished=self.wait_for_rest and travelling)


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
