"""The safeguarded augmented Lagrangian method, for any torch problem.

    minimise f(x)  subject to  g(x) <= 0,  h(x) = 0,  x in C

This is Algorithm 1 of Kanzow, Krämer, Mehlitz, Wachsmuth and Werner (arXiv 2304.06434).
Nothing here knows of images.
"""

from .lbfgs import LBFGSSolver
from .loss import AugmentedLagrangianLoss, Box, Multipliers
from .nadam import NAdamSolver
from .rules import ALMSettings
from .state import ALMResult, ALMState, Status
from .subproblem import Solution, Subproblem, SubproblemSolver
from .trainer import ALMTrainer

__all__ = [
    "ALMResult",
    "ALMSettings",
    "ALMState",
    "ALMTrainer",
    "AugmentedLagrangianLoss",
    "Box",
    "LBFGSSolver",
    "Multipliers",
    "NAdamSolver",
    "Solution",
    "Status",
    "Subproblem",
    "SubproblemSolver",
]
