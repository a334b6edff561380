"""What the certifying solver needs to know about an objective.

It is written as f(u) = curvature * |u|^2 + F(K u).  The solver treats the first term and the
pixels' own intervals exactly, and F through a dual variable y.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

# (extrapolated move from the first image, relaxation): updates the variable and the pull in place.
Ascent = Callable[[Tensor, float], None]


@dataclass(frozen=True)
class Metric:
    """Step sizes. They change the speed of convergence, never the answer.

    With r_B = strength / #B^falloff, pixel i steps by scale_i / (load + sum of r_B over B with i).

    Attributes:
        scale: (H, W).
        load: the absolute column sum of K, or a little damping where there is no K.
        steps: primal-dual steps between two scans.
        adaptive: `scale` is one value, a guess, which the solver corrects as it goes.
        averaged: without curvature the iterates circle the solution, so their mean is taken.
        rest: steps that a row with a zero multiplier sits out after each one that it takes.
    """

    scale: Tensor
    load: float
    strength: float
    falloff: float
    steps: int
    curvature: Tensor | float = 0.0
    adaptive: bool = False
    averaged: bool = False
    rest: int = 0


class Dual(NamedTuple):
    """The dual variable y, the pull K^T y on the image, and their update."""

    variable: Tensor
    pull: Tensor
    ascend: Ascent | None = None


class Tilt(NamedTuple):
    """<multipliers, g(u)> = offset + <slope, u - point>, over the box lower <= u <= upper."""

    offset: float
    slope: Tensor
    point: Tensor
    lower: Tensor
    upper: Tensor

    def minimum(self, slope: Tensor) -> float:
        """The minimum over the box of <slope, u - point>."""
        corner = torch.where(slope < 0, self.upper, self.lower)
        return float(corner.sub_(self.point).flatten() @ slope.flatten())

    def absorbed(self, gradient: Tensor) -> Tensor:
        """The part of a gradient that pushes the point against the box's walls."""
        at_wall = torch.where(gradient > 0, self.point <= self.lower, self.point >= self.upper)
        return gradient * at_wall


class SplitObjective(nn.Module):
    """A non-negative convex objective with a dual bound.

    Attributes:
        coarsens: the problem on binned pixels gives a good start, its dual variable included.
    """

    gap_tolerance = 1e-4
    coarsens = False

    def metric(self, image: Tensor, noise: Tensor, unit: float) -> Metric:
        """`noise` is each pixel's standard deviation and `unit` one photon, in image units."""
        raise NotImplementedError

    def dual(self, variable: Tensor | None, image: Tensor, scale: Tensor) -> Dual:
        """Start a run of steps from a copy of `variable`, or afresh if it is None.

        An ascent works in the precision of `scale`, which is double if the metric is adaptive.
        """
        raise NotImplementedError

    def lower_bound(self, variable: Tensor | None, tilt: Tilt) -> float:
        """A true lower bound on f(u) for all u in the box whose tilt is at most 0."""
        raise NotImplementedError

    def ceiling(self, extent: Tensor) -> float:
        """A value that some minimiser stays below at the pixels that no test sees.

        `extent` bounds the size of every other pixel, and is 0 at those. The lower bound rests
        on this. The highest `extent` will do where clipping an image to it never raises f.
        """
        return float(extent.max())


class NormObjective(SplitObjective):
    """f(u) = the sum of the lengths of K u, so f(u) >= <K^T y, u> for all y no longer than 1."""

    gap_tolerance = 1e-2

    def transform(self, image: Tensor) -> Tensor:
        """K u."""
        raise NotImplementedError

    def adjoint(self, variable: Tensor) -> Tensor:
        """K^T y."""
        raise NotImplementedError

    def lengths(self, variable: Tensor) -> Tensor:
        raise NotImplementedError

    def preimage(self, pull: Tensor) -> Tensor:
        """The least-squares solution y of K^T y = pull."""
        raise NotImplementedError

    def forward(self, image: Tensor) -> Tensor:
        return self.lengths(self.transform(image)).sum()

    def lower_bound(self, variable: Tensor | None, tilt: Tilt) -> float:
        if variable is None:
            return 0.0

        def bound(pull: Tensor) -> float:
            """From K^T y, for y no longer than 1: the box bounds what is left with the slope."""
            value = tilt.offset + float(pull.flatten() @ tilt.point.flatten())
            return value + tilt.minimum(pull + tilt.slope)

        # Dividing y and the multipliers by one number makes any y admissible.
        pull = self.adjoint(variable)
        plain = bound(pull) / max(1.0, float(self.lengths(variable).max()))
        # At low counts the box is wide, and it pays to move the residual into y instead.
        residual = pull.add_(tilt.slope)
        corrected = variable - self.preimage(residual.sub_(tilt.absorbed(residual)))
        lengths = self.lengths(corrected).clamp_(min=1)
        divided = bound(self.adjoint(corrected)) / float(lengths.max())
        return max(plain, divided, bound(self.adjoint(corrected.div_(lengths))))


def quadratic_metric(noise: Tensor, curvature: float) -> Metric:
    """For objectives that are close to curvature * |u|^2."""
    scale = noise / (curvature * noise.square().mean().sqrt())
    return Metric(scale, load=0.5, strength=5.0, falloff=0.0, steps=25, curvature=curvature)
