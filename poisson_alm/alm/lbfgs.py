"""SciPy's L-BFGS-B as a subproblem solver."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from .loss import Box
from .subproblem import Solution, Subproblem


@dataclass(frozen=True)
class LBFGSSolver:
    """Solves subproblems by L-BFGS-B. It needs no step size; C must be a `Box` or absent.

    Attributes:
        steps: the most quasi-Newton steps for each subproblem.

    Examples:
        >>> import torch
        >>> from poisson_alm.alm import ALMTrainer, AugmentedLagrangianLoss, Box, LBFGSSolver
        >>> loss = AugmentedLagrangianLoss(lambda x: x @ x, projection=Box(lower=3))
        >>> float(ALMTrainer(loss, torch.tensor([9.0]), LBFGSSolver(steps=20)).fit().x)
        3.0
    """

    steps: int = 500

    def solve(self, problem: Subproblem) -> Solution:
        from scipy.optimize import Bounds, minimize

        loss, start = problem.loss, problem.start
        box = Box() if loss.projection is None else loss.projection
        if not isinstance(box, Box):
            raise TypeError("LBFGSSolver needs a Box as the projection; NAdamSolver takes any")

        def flat(tensor: torch.Tensor) -> np.ndarray:
            return tensor.expand(start.shape).double().cpu().numpy().ravel()

        def shaped(point: np.ndarray) -> torch.Tensor:
            return torch.from_numpy(point).to(start).view(start.shape)

        highest = -math.inf

        def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal highest
            value, gradient = problem.value_and_gradient(shaped(point))
            if value == math.inf:  # the line search backs off from a wall, but stops at infinity
                return highest + 1 + abs(highest), np.zeros_like(point)
            highest = max(highest, value)
            return value, flat(gradient)

        def watch(point: np.ndarray) -> None:
            if problem.has_run_away(shaped(point)):
                raise StopIteration

        found = minimize(
            evaluate,
            flat(start),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(flat(box.lower), flat(box.upper)),
            callback=watch,
            options={
                "maxiter": self.steps,
                "ftol": 1e-15,
                "gtol": 1e-10,
                "maxls": 50,
                "maxcor": 50,
            },
        )
        return Solution(shaped(found.x), unfinished=found.nit >= self.steps)
