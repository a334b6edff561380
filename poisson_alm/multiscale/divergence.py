"""The Kullback-Leibler divergence of counts, and the interval that a bound on it allows."""

import torch
from torch import Tensor


def divergence(observed: Tensor, expected: Tensor) -> Tensor:
    """eta(z, m) = m - z + z ln(z / m); m where z = 0; infinite where m < 0 or m = 0 < z."""
    z, m = torch.broadcast_tensors(observed, expected)
    regular = (z > 0) & (m > 0)
    safe_z, safe_m = torch.where(regular, z, 1.0), torch.where(regular, m, 1.0)
    excess = (safe_m - safe_z) / safe_z
    # log1p keeps the digits near m = z, and log those near m = 0.
    near = excess > -0.5
    logarithm = torch.where(near, excess.clamp(min=-0.5).log1p(), (safe_m / safe_z).log())
    boundary = torch.where((z == 0) & (m >= 0), m, torch.inf)
    return torch.where(regular, safe_z * (excess - logarithm), boundary)


def _exponential_excess(t: Tensor) -> Tensor:
    """exp(t) - 1 - t, by its series where the difference would cancel."""
    series = t * t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t / 720))))
    return torch.where(t.abs() < 5e-3, series, t.expm1() - t)


def bound(observed: Tensor, radius: Tensor | float, upper: Tensor | bool) -> Tensor:
    """The m above z (where `upper`) or below it with eta(z, m) = radius.

    The paper writes these with Lambert's W, whose argument -exp(-1 - d), d = radius / z, loses
    d below 1e-8 and underflows above 740. Newton's method on exp(t) - 1 - t = d, for
    t = ln(m / z), is accurate throughout.
    """
    upper = torch.as_tensor(upper, device=observed.device)
    d = (radius / observed).clamp(max=1e300)
    root = (2 * d).sqrt()
    above = (d + root / (1 + root / 4)).log1p()
    below = -torch.minimum(root + root * root / 5, 1 + d)
    t = torch.where(upper, above, below)
    for _ in range(4):
        t = t - (_exponential_excess(t) - d) / t.expm1()
    # m = z exp(t) = z + radius + z t: the last form stays accurate as z goes to 0.
    return torch.where(upper, observed + radius + observed * t, observed * t.exp())


def interval(observed: Tensor, radius: Tensor | float) -> tuple[Tensor, Tensor]:
    """(lo, hi) such that eta(z, m) <= radius exactly when lo <= m <= hi."""
    if isinstance(radius, float) and observed.numel() > 4096:
        largest = float(observed.max())
        if largest < observed.numel() / 2 and bool((observed == observed.floor()).all()):
            # Many equal whole counts: solve once for each value.
            values = torch.arange(largest + 1).to(observed)
            index = observed.long()
            return bound(values, radius, False)[index], bound(values, radius, True)[index]
    return bound(observed, radius, False), bound(observed, radius, True)
