"""The paper's objective."""

import math
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from .splitting import Dual, Metric, SplitObjective, Tilt, quadratic_metric

# Below this ratio of the largest weight to the smallest, f is a small perturbation of c |u|^2.
_NEARLY_FLAT = 1.5
_COARSENS_UP_TO = 0.02  # such a theta is nearly flat, and needs no dual variable, up to 4096 pixels


@lru_cache(maxsize=4)
def _weights(size: tuple[int, int], theta: float, device: torch.device) -> Tensor:
    """(1 + |2 pi k|^2)^theta on the half spectrum of `rfft2`."""
    height, width = size
    with torch.inference_mode(False):
        rows = torch.fft.fftfreq(height, 1 / height, dtype=torch.float64, device=device)
        columns = torch.fft.rfftfreq(width, 1 / width, dtype=torch.float64, device=device)
        return (1 + (2 * math.pi) ** 2 * (rows[:, None] ** 2 + columns**2)) ** theta


def _filter(image: Tensor, weights: Tensor) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(image) * weights, s=image.shape[-2:])


def _energy(image: Tensor, weights: Tensor) -> Tensor:
    """sum(weights |fft2(image)|^2): positive terms only, so nothing cancels for a large theta."""
    spectrum = torch.fft.rfft2(image, norm="ortho")
    power = weights * (spectrum.real.square() + spectrum.imag.square())
    # The half spectrum leaves out the mirror images of these columns.
    return power.sum() + power[..., 1 : (image.shape[-1] + 1) // 2].sum()


@lru_cache(maxsize=1)
def _iterate_gradient(iterate: Tensor, theta: float) -> Tensor:
    """The bound and the next subproblem both need it. Tensors hash by identity, and the trainer
    never changes an iterate in place.
    """
    return _filter(iterate, 2 * _weights(tuple(iterate.shape), theta, iterate.device))


class Sobolev(SplitObjective):
    """The paper's objective: a squared Sobolev norm, for which the image is taken as periodic.

    It is `sum (1 + |2 pi k|^2)^theta |fft2(u, norm="ortho")|^2` over the integer frequencies k.

    Args:
        theta: 0 gives the sum of the squared pixels. A larger one gives a smoother picture.

    Examples:
        >>> import torch
        >>> from poisson_alm.objectives import Sobolev
        >>> round(float(Sobolev(theta=0.5)(torch.full((2, 2), 3.0))), 3)
        36.0
    """

    def __init__(self, theta: float = 0.01):
        super().__init__()
        if not 0 <= theta < math.inf:
            raise ValueError(f"theta must be at least 0, not {theta}")
        self.theta = theta

    @property
    def coarsens(self) -> bool:  # type: ignore[override]
        return self.theta <= _COARSENS_UP_TO

    def forward(self, image: Tensor) -> Tensor:
        return _energy(image, self._weights(image).to(image.dtype))

    def gradient(self, image: Tensor) -> Tensor:
        return 2 * _filter(image, self._weights(image).to(image.dtype))

    def metric(self, image: Tensor, noise: Tensor, unit: float) -> Metric:
        weights = self._weights(noise)
        if weights.max() < _NEARLY_FLAT:
            # More steps than a projection takes: each review also costs Fourier transforms.
            return replace(quadratic_metric(noise, float(weights.mean())), steps=40, rest=3)
        guess = 2 * (1 + (max(noise.shape) / 2) ** 2) ** self.theta
        scale = torch.full_like(noise, 1 / guess)
        return Metric(scale, load=1.0, strength=1.0, falloff=0.25, steps=100, adaptive=True)

    def dual(self, variable: Tensor | None, image: Tensor, scale: Tensor) -> Dual:
        weights = self._weights(image)
        if weights.max() < _NEARLY_FLAT:
            # Linearise the perturbation: its error shrinks threefold or more with each subproblem.
            gradient = _iterate_gradient(image, self.theta)
            return Dual(image.new_zeros(0), gradient.sub(image, alpha=2 * float(weights.mean())))
        y = torch.zeros_like(image) if variable is None else variable.clone()
        step = 1 / float(scale.flatten()[0])
        damping = 2 * weights / (2 * weights + step)

        def ascend(extrapolated: Tensor, relaxation: float) -> None:
            y.lerp_(_filter(torch.add(y, image + extrapolated, alpha=step), damping), relaxation)

        return Dual(y, y, ascend)

    def lower_bound(self, variable: Tensor | None, tilt: Tilt) -> float:
        weights = self._weights(tilt.point)
        gradient = _iterate_gradient(tilt.point, self.theta)
        residual = gradient + tilt.slope
        # With d = u - point:  f(u) + <slope, d> = f(point) + <residual, d> + f(d).
        value = tilt.offset + float(tilt.point.flatten() @ gradient.flatten()) / 2
        if weights.max() < _NEARLY_FLAT:  # little is lost by f(d) >= |d|^2
            move = tilt.point.sub(residual, alpha=0.5).clamp_(tilt.lower, tilt.upper)
            move = move.sub_(tilt.point).flatten()
            return value + float(move @ (residual.flatten() + move))
        # The walls take their part of the residual; minimising over all d bounds the rest.
        pull = variable if variable is not None and variable.numel() else gradient
        free = residual - tilt.absorbed(pull + tilt.slope)
        loss = min(float(_energy(free, 0.25 / weights)), -tilt.minimum(residual))
        return value - loss

    def ceiling(self, extent: Tensor) -> float:
        # A smooth peak overshoots its rim. But u_i^2 <= f(u), and zeros there would cost this.
        return float(self._weights(extent).max().sqrt() * extent.norm())

    def _weights(self, image: Tensor) -> Tensor:
        return _weights(tuple(image.shape[-2:]), self.theta, image.device)

    def extra_repr(self) -> str:
        return f"theta={self.theta}"
