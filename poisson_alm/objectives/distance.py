"""Squared distances, Euclidean and weighted."""

from dataclasses import replace

import torch
from torch import Tensor

from .splitting import Dual, Metric, SplitObjective, Tilt, quadratic_metric


class Distance(SplitObjective):
    """|u - target|^2. Its minimiser is the projection of the target onto the constraints.

    Args:
        target: an (H, W) image in photons.

    Examples:
        >>> import torch
        >>> from poisson_alm.objectives import Distance
        >>> float(Distance(torch.ones(2, 2))(torch.full((2, 2), 3.0)))
        16.0
    """

    target: Tensor

    def __init__(self, target: Tensor):
        super().__init__()
        self.register_buffer("target", target.detach().clone())

    def forward(self, image: Tensor) -> Tensor:
        return (image - self.target).square().sum()

    def metric(self, image: Tensor, noise: Tensor, unit: float) -> Metric:
        # A shallow repair must move dark pixels too, which steps in proportion to the noise of a
        # mostly bright image would hold still.
        metric = quadratic_metric(noise, 1.0)
        depth = (image - self.target).square().mean().sqrt()
        return replace(metric, scale=torch.maximum(metric.scale, noise / (noise / 2 + depth)))

    def dual(self, variable: Tensor | None, image: Tensor, scale: Tensor) -> Dual:
        return Dual(image.new_zeros(0), (-2 * self.target).to(image).expand_as(image).contiguous())

    def lower_bound(self, variable: Tensor | None, tilt: Tilt) -> float:
        minimiser = (self.target - self._shift(tilt.slope)).clamp(tilt.lower, tilt.upper)
        return tilt.offset + float(self(minimiser) + (tilt.slope * (minimiser - tilt.point)).sum())

    def ceiling(self, extent: Tensor) -> float:
        return max(float(extent.max()), float(self.target.max()))

    def _shift(self, slope: Tensor) -> Tensor:
        """How far a linear term with this slope moves the minimiser."""
        return slope / 2


class WeightedDistance(Distance):
    """sum(weights (u - target)^2), for positive weights."""

    weights: Tensor

    def __init__(self, target: Tensor, weights: Tensor):
        super().__init__(target)
        self.register_buffer("weights", weights)

    def forward(self, image: Tensor) -> Tensor:
        difference = image - self.target
        return (self.weights * difference).flatten() @ difference.flatten()

    def metric(self, image: Tensor, noise: Tensor, unit: float) -> Metric:
        # In the variables sqrt(weights) u this is a Euclidean projection with equal steps.
        return Metric(
            1 / self.weights, load=0.5, strength=5.0, falloff=0.0, steps=25, curvature=self.weights
        )

    def dual(self, variable: Tensor | None, image: Tensor, scale: Tensor) -> Dual:
        return Dual(image.new_zeros(0), -2 * self.weights * self.target)

    def _shift(self, slope: Tensor) -> Tensor:
        return slope / (2 * self.weights)


class L2(Distance):
    """The sum of the squared pixels. Its minimiser is the dimmest image that passes the tests.

    Examples:
        >>> import torch
        >>> from poisson_alm.objectives import L2
        >>> float(L2()(torch.full((2, 2), 3.0)))
        36.0
    """

    coarsens = True

    def __init__(self) -> None:
        super().__init__(torch.zeros((), dtype=torch.float64))
