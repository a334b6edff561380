"""The test statistic with read noise: the Cramér transform of Poisson(m) + N(0, v),

    I(y, m, v) = sup over t of  t y - m (e^t - 1) - v t^2 / 2,      attained at  m e^t + v t = y.

It is convex in m >= 0, and becomes the paper's divergence as v goes to 0. Below m = 0 there is
only the read noise, and I = (y - m)^2 / (2 v). So I falls up to m = y and rises beyond it, and
every test is an interval around y, however far below zero y lies. Here v is always positive.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .._kernels import helper

_SMALLEST_MEAN = 1e-280  # keeps e^t, which is at most y / m, finite
_TILT_STEPS, _BOUND_STEPS = 3, 4


def exponential_excess(t: Tensor) -> Tensor:
    """exp(t) - 1 - t, by its series where the difference would cancel."""
    series = t * t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t / 720))))
    return torch.where(t.abs() < 5e-3, series, t.expm1() - t)


def _tilt(y: Tensor, m: Tensor, v: Tensor) -> Tensor:
    """The maximiser t. With w = m e^t / v it solves w + ln w = y / v + ln(m / v)."""
    log_ratio = m.log() - v.log()
    x = y / v + log_ratio
    soft = F.softplus(x)
    w = soft * (1 - soft.log1p() / (2 + soft))  # Lambert's W(e^x), within 2%
    t = torch.where(x > 0, w.log() - log_ratio, y / v - w)
    for _ in range(_TILT_STEPS):
        t = t - (m * t.expm1() + v * t - (y - m)) / (m * t.exp() + v)
    return t


def transform(y: Tensor, m: Tensor, v: Tensor) -> Tensor:
    """I(y, m, v). The maximiser is held fixed, which leaves the first derivatives right."""
    lit = m > 0
    mean = torch.where(lit, m.clamp(min=_SMALLEST_MEAN), 1.0)
    t = _tilt(y.detach(), mean.detach(), v.detach())
    value = t * (y - mean) - mean * exponential_excess(t) - v * t * t / 2
    return torch.where(lit, value, (y - m).square() / (2 * v))


@helper
def transform_and_slope(y: float, m: float, v: float) -> tuple[float, float]:
    """`transform` for the CPU kernels, with its derivative in m."""
    if m <= 0:
        return (y - m) * (y - m) / (2 * v), (m - y) / v
    m = max(m, _SMALLEST_MEAN)
    log_ratio = math.log(m) - math.log(v)
    x = y / v + log_ratio
    soft = x if x > 20 else math.log1p(math.exp(x))
    w = soft * (1 - math.log1p(soft) / (2 + soft))
    t = math.log(w) - log_ratio if x > 0 else y / v - w
    for _ in range(_TILT_STEPS):
        grown = math.expm1(t)
        t -= (m * grown + v * t - (y - m)) / (m * (grown + 1) + v)
    grown = math.expm1(t)
    excess = grown - t if abs(t) > 1e-4 else t * t * (1 / 2 + t * (1 / 6 + t / 24))
    return t * (y - m) - m * excess - v * t * t / 2, -grown


def upper_bound(y: Tensor, radius: Tensor | float, v: Tensor) -> Tensor:
    """The m above y with I = radius."""
    reach = (2 * radius * v).sqrt()
    below, spread = (-y).clamp(min=0), y.clamp(min=0) + v
    least = below / v
    d = (radius - below * least / 2).clamp(min=0) * (-least).exp() / spread
    root = (2 * d).sqrt()
    s = (d + root / (1 + root / 4)).log1p()
    s = least + s * (1 - v / spread * s.log1p() / (2 + s) * s / (1 + s))
    return torch.where(y + reach > 0, _end(y, radius, v, s), y + reach)


def lower_bound(y: Tensor, radius: Tensor | float, v: Tensor) -> Tensor:
    """The m below y with I = radius."""
    reach, spread = (2 * radius * v).sqrt(), y + v
    root = (2 * radius / spread).sqrt()
    # The tilt if e^-t is negligible, and if t is small.
    far = 2 * (radius + y) / (spread + (y * y + v * v - reach * reach).sqrt())
    near = torch.where(root < 1.5, torch.minimum(far, root + root * root / 5), far)
    end = _end(y, radius, v, -near)
    return torch.where(y > reach, end.clamp(min=_SMALLEST_MEAN), y - reach)


def _end(y: Tensor, radius: Tensor | float, v: Tensor, s: Tensor) -> Tensor:
    """An end of the interval, from a guess of its s = -t.

    For each s, I <= radius bounds m by (radius + s y + v s^2 / 2) / (1 - e^-s). Newton's method
    finds the tightest, where that equals (y + v s) e^s.
    """
    for _ in range(_BOUND_STEPS):
        tilted = torch.addcmul(y, v, s)
        room = (y + tilted).mul_(s).mul_(0.5).add_(radius)
        s = s - (tilted - room.div_(s.expm1())).div_(tilted + v)
    # Above y the quotient is insensitive to an error in s. Below y it would cancel.
    tilted = torch.addcmul(y, v, s)
    return torch.where(s > 0, (radius + s * (y + tilted) / 2) / -(-s).expm1(), tilted * s.exp())
