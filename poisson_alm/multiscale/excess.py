"""The test statistic of a multiplying detector: an EMCCD or a photomultiplier.

Each photon gives a gamma-distributed pulse, which makes the variance F^2 times the mean. In units
of F^2 photons the variance equals the mean again, and only the tails differ from Poisson's. With
the `skew` k = 1 - 1 / F^2, and a read variance v > 0, the Cramér transform is

    I(y, m, v) = sup over t < 1 / k of  t y - m phi(t) - v t^2 / 2.

In terms of s = ln phi'(t), t = (1 - e^(-k s)) / k  and  phi = (e^((1 - k) s) - 1) / (1 - k).
The supremum is attained where  m e^s + v t = y.  As k goes to 0 it is `cramer.transform`. Below
m = 0 it goes on as the same supremum of  t (y - m) - v t^2 / 2.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._kernels import helper

_SMALLEST_MEAN = 1e-200
_LOG_RANGE = (math.log(1e-10), math.log(460.0))  # of abs(s)
_HALVINGS = 24  # I and the bounds are stationary in s, so they have twice its digits


def _tilt(s: Tensor, skew: float) -> tuple[Tensor, Tensor]:
    """t and phi(t)."""
    return -(-skew * s).expm1() / skew, ((1 - skew) * s).expm1() / (1 - skew)


def _search(sign: Tensor, falls_short: Callable[[Tensor], Tensor]) -> Tensor:
    """The s of this sign at which `falls_short(s)` turns false, by bisection of its logarithm."""
    logarithm, step = (
        torch.full_like(sign, sum(_LOG_RANGE) / 2),
        (_LOG_RANGE[1] - _LOG_RANGE[0]) / 2,
    )
    for _ in range(_HALVINGS):
        step /= 2
        logarithm = logarithm + (2 * step * falls_short(sign * logarithm.exp()).to(sign) - step)
    return sign * logarithm.exp()


def transform(y: Tensor, m: Tensor, v: Tensor, skew: float) -> Tensor:
    """I(y, m, v). The maximiser is held fixed, which leaves the first derivatives right."""
    mean = m.clamp(min=_SMALLEST_MEAN)
    with torch.no_grad():
        sign = torch.where(y > mean, 1.0, -1.0).to(y)
        s = _search(
            sign, lambda s: sign * (mean * s.exp() - v / skew * (-skew * s).expm1() - y) < 0
        )
        t, phi = _tilt(s, skew)
        dark = ((y - m) / v).clamp(max=1 / skew)
    lit = (t * y - mean * phi - v * t * t / 2).clamp(min=0)
    return torch.where(m > 0, lit, dark * (y - m) - v * dark * dark / 2)


@helper
def scalar_transform(y: float, m: float, v: float, skew: float) -> float:
    """`transform` for the CPU kernels."""
    if m <= 0:
        t = min((y - m) / v, 1 / skew)
        return t * (y - m) - v * t * t / 2
    m, sign = max(m, _SMALLEST_MEAN), 1.0 if y > m else -1.0
    logarithm, step = (_LOG_RANGE[0] + _LOG_RANGE[1]) / 2, (_LOG_RANGE[1] - _LOG_RANGE[0]) / 2
    for _ in range(_HALVINGS):
        s, step = sign * math.exp(logarithm), step / 2
        short = sign * (m * math.exp(s) - v / skew * math.expm1(-skew * s) - y) < 0
        logarithm += step if short else -step
    s = sign * math.exp(logarithm)
    t = -math.expm1(-skew * s) / skew
    return t * y - m * math.expm1((1 - skew) * s) / (1 - skew) - v * t * t / 2


def bound(y: Tensor, radius: Tensor, v: Tensor, upper: bool, skew: float) -> Tensor:
    """The m above or below y with I = radius.

    Each t bounds m by (t y - v t^2 / 2 - radius) / phi(t). The search finds the tightest.
    """

    def falls_short(s: Tensor) -> Tensor:
        t, phi = _tilt(s, skew)
        light = y - v * t  # m e^s, for the m whose maximiser this is
        inside = t * y - v * t * t / 2 - light.clamp(min=0) * phi * (-s).exp() < radius
        return inside if upper else inside & (light > 0)

    t, phi = _tilt(_search(torch.full_like(y, -1.0 if upper else 1.0), falls_short), skew)
    end, reach = (t * y - v * t * t / 2 - radius) / phi, (2 * radius * v).sqrt()
    if upper:
        return torch.where(y + reach > 0, end, y + reach)
    reach = torch.where(reach < v / skew, reach, skew * radius + v / (2 * skew))
    return torch.where(y > reach, end.clamp(min=_SMALLEST_MEAN), y - reach)
