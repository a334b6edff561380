"""SciPy's L-BFGS-B as a subproblem solver."""

from dataclasses import dataclass

import numpy as np
import torch

from .loss import Box, value_and_gradient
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

        def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = value_and_gradient(
                lambda x: loss(x, problem.multipliers, problem.penalty),
                torch.from_numpy(point).to(start).view(start.shape),
            )
            return float(value), flat(gradient)

        found = minimize(
            evaluate,
            flat(start),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(flat(box.lower), flat(box.upper)),
            options={"maxiter": self.steps, "ftol": 1e-15, "gtol": 1e-10, "maxls": 50},
        )
        x = torch.from_numpy(found.x).to(start).view(start.shape)
        return Solution(x, unfinished=found.nit >= self.steps)
