"""The augmented Lagrangian, as a module."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor, nn

TensorMap = Callable[[Tensor], Tensor]


class Multipliers(NamedTuple):
    """The Lagrange multipliers, as flat tensors.

    Attributes:
        inequality: one for each value of g(x) <= 0.
        equality: one for each value of h(x) = 0.

    Examples:
        >>> import torch
        >>> from poisson_alm.alm import Multipliers
        >>> Multipliers(torch.ones(2), torch.zeros(0)).inequality
        tensor([1., 1.])
    """

    inequality: Tensor
    equality: Tensor


class Review(NamedTuple):
    """What a loss makes of an outer iteration.

    `converged=None` leaves the verdict to the trainer. `figures` go into the history.
    `solvable` says that a feasible point is known, so a stall is no sign of infeasibility.
    """

    multipliers: Multipliers
    converged: bool | None
    figures: dict[str, float]
    solvable: bool = False


class Box:
    """The projection onto lower <= x <= upper.

    Args:
        lower: a number, or a tensor that broadcasts to x.
        upper: likewise.

    Examples:
        >>> import torch
        >>> from poisson_alm.alm import Box
        >>> Box(lower=0)(torch.tensor([-1.0, 2.0]))
        tensor([0., 2.])
    """

    def __init__(self, lower: Tensor | float = -torch.inf, upper: Tensor | float = torch.inf):
        self.lower = torch.as_tensor(lower, dtype=torch.float64)
        self.upper = torch.as_tensor(upper, dtype=torch.float64)
        if (self.lower > self.upper).any():
            raise ValueError("the box is empty: lower exceeds upper")

    def __call__(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower.to(x), self.upper.to(x))


@contextmanager
def recording_gradients() -> Iterator[None]:
    """Switch autograd on, even inside the caller's no_grad or inference_mode."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


class AugmentedLagrangianLoss(nn.Module):
    """L(x, v, w) = f + sum(max(0, v + rho g)^2 - v^2) / (2 rho) + <w, h> + rho |h|^2 / 2.

    Args:
        objective: f, which returns a scalar.
        inequalities: g, which returns a tensor of any shape. It may hold +inf outside its domain.
        equalities: h, likewise.
        projection: the projection onto the set C, which the subproblem solver applies.

    Examples:
        >>> import torch
        >>> from poisson_alm.alm import AugmentedLagrangianLoss
        >>> loss = AugmentedLagrangianLoss(lambda x: x @ x, inequalities=lambda x: 1 - x)
        >>> x = torch.zeros(1)
        >>> float(loss(x, loss.first_multipliers(x), penalty=4.0))
        2.0
    """

    def __init__(
        self,
        objective: TensorMap,
        inequalities: TensorMap | None = None,
        equalities: TensorMap | None = None,
        projection: TensorMap | None = None,
    ):
        super().__init__()
        self.objective = objective
        self.inequalities = inequalities
        self.equalities = equalities
        self.projection = projection

    @property
    def is_plain(self) -> bool:
        """Whether its four functions define it, with no formula of a subclass's own."""
        names = ("forward", "gradient", "constraints", "project", "review")
        return all(getattr(type(self), n) is getattr(AugmentedLagrangianLoss, n) for n in names)

    def constraints(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """g(x) and h(x), flat."""
        g = x.new_zeros(0) if self.inequalities is None else self.inequalities(x).reshape(-1)
        h = x.new_zeros(0) if self.equalities is None else self.equalities(x).reshape(-1)
        return g, h

    def project(self, x: Tensor) -> Tensor:
        """The point of C nearest to x."""
        return x if self.projection is None else self.projection(x)

    def forward(self, x: Tensor, multipliers: Multipliers, penalty: float) -> Tensor:
        g, h = self.constraints(x)
        v, w = multipliers
        return (
            self.objective(x) + inequality_term(g, v, penalty) + (h * (w + 0.5 * penalty * h)).sum()
        )

    def gradient(
        self,
        x: Tensor,
        multipliers: Multipliers,
        penalty: float,
        iteration: int,
        generator: torch.Generator,
    ) -> Tensor:
        """The gradient in x. Override it to sample constraints, drawing from `generator`."""
        return value_and_gradient(lambda point: self(point, multipliers, penalty), x)[1]

    def first_multipliers(self, x: Tensor) -> Multipliers:
        """What a run from x starts with."""
        return Multipliers(*map(torch.zeros_like, self.constraints(x)))

    def review(self, x: Tensor, value: float, g: Tensor, multipliers: Multipliers) -> Review:
        """Called with f(x) and g(x) after each multiplier update; it may change the constraints."""
        return Review(multipliers, None, {})

    def resume(self, history: list[dict[str, float]]) -> bool | None:
        """Called after loading a checkpoint, whose settings may have differed: is this converged?

        None leaves the verdict to the trainer.
        """
        return None


def inequality_term(g: Tensor, v: Tensor, penalty: float) -> Tensor:
    """sum(max(0, v + rho g)^2 - v^2) / (2 rho), in a form that does not cancel for large v."""
    clipped = torch.maximum(g, -v / penalty)
    return (clipped * (v + 0.5 * penalty * clipped)).sum()


def value_and_gradient(function: TensorMap, x: Tensor) -> tuple[Tensor, Tensor]:
    """A scalar function and its gradient at x, leaving every `.grad` alone."""
    with recording_gradients():
        point = x.detach().clone().requires_grad_()
        value = function(point)
        if not value.requires_grad:
            return value, torch.zeros_like(point)
        (gradient,) = torch.autograd.grad(value, point, materialize_grads=True)
    return value.detach(), gradient
