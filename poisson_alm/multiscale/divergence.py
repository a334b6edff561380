"""How far counts lie from their expectation, and the interval that a bound on that allows.

`variance` is the read noise's, summed over the same pixels as the counts. Where it is None or 0
this is the paper's Kullback-Leibler divergence; elsewhere it is `cramer.transform`, or with a
multiplying detector's `skew`, `excess.transform`.
"""

from collections.abc import Callable
from functools import lru_cache, partial

import torch
from torch import Tensor

from . import cramer, excess


def divergence(
    observed: Tensor, expected: Tensor, variance: Tensor | None = None, skew: float = 0.0
) -> Tensor:
    """T_B^2 / 2, for these sums."""
    noisy = partial(excess.transform, skew=skew) if skew else cramer.transform
    return _by_noise(_kullback_leibler, noisy, observed, expected, variance)


def bound(
    observed: Tensor,
    radius: Tensor | float,
    upper: Tensor | bool,
    variance: Tensor | None = None,
    skew: float = 0.0,
) -> Tensor:
    """The m above z (where `upper`) or below it whose divergence is `radius`."""
    if variance is None:
        return _poisson_bound(observed, radius, upper)
    if isinstance(upper, Tensor):
        low, high = interval(observed, radius, variance, skew)
        return torch.where(upper, high, low)
    noisy = cramer.upper_bound if upper else cramer.lower_bound
    return _by_noise(
        lambda z, r: _poisson_bound(z, r, upper),
        partial(excess.bound, upper=upper, skew=skew) if skew else noisy,
        observed,
        torch.as_tensor(radius, dtype=observed.dtype, device=observed.device),
        variance,
    )


def interval(
    observed: Tensor, radius: Tensor | float, variance: Tensor | None = None, skew: float = 0.0
) -> tuple[Tensor, Tensor]:
    """(lo, hi) such that the divergence is at most `radius` exactly when lo <= m <= hi."""
    if variance is None and isinstance(radius, float) and observed.numel() > 256:
        largest = float(observed.max())
        if largest < max(observed.numel() / 2, 1024) and torch.equal(observed, observed.floor()):
            size = max(64, 1 << int(largest).bit_length())
            low, high = _whole_intervals(size, radius, observed.dtype, observed.device)
            index = observed.long()
            return low.take(index), high.take(index)
    low, high = (bound(observed, radius, upper, variance, skew) for upper in (False, True))
    return low, high


@lru_cache(maxsize=2)
def _whole_intervals(
    size: int, radius: float, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """For the counts 0 to size - 1. Pixels share these values, and so do a folder's images."""
    values = torch.arange(size, dtype=dtype, device=device)
    return bound(values, radius, False), bound(values, radius, True)


def _by_noise(
    plain: Callable[[Tensor, Tensor], Tensor],
    noisy: Callable[[Tensor, Tensor, Tensor], Tensor],
    observed: Tensor,
    other: Tensor,
    variance: Tensor | None,
) -> Tensor:
    """`noisy` where there is read noise, and `plain` elsewhere."""
    if variance is None:
        return plain(observed, other)
    observed, other, variance = torch.broadcast_tensors(observed, other, variance)
    exact = variance <= 0
    if not bool(exact.any()):
        return noisy(observed, other, variance)
    values = noisy(observed, other, variance.masked_fill(exact, 1.0))
    return values.masked_scatter(exact, plain(observed[exact], other[exact]))


def _kullback_leibler(observed: Tensor, expected: Tensor) -> Tensor:
    """eta(z, m) = m - z + z ln(z / m); m where z = 0; infinite where m < 0 or m = 0 < z."""
    z, m = torch.broadcast_tensors(observed, expected)
    regular = (z > 0) & (m > 0)
    safe_z, safe_m = torch.where(regular, z, 1.0), torch.where(regular, m, 1.0)
    surplus = (safe_m - safe_z) / safe_z
    # log1p keeps the digits near m = z, and log those near m = 0.
    near = surplus > -0.5
    logarithm = torch.where(near, surplus.clamp(min=-0.5).log1p(), (safe_m / safe_z).log())
    boundary = torch.where((z == 0) & (m >= 0), m, torch.inf)
    return torch.where(regular, safe_z * (surplus - logarithm), boundary)


def _poisson_bound(observed: Tensor, radius: Tensor | float, upper: Tensor | bool) -> Tensor:
    """The m above z (where `upper`) or below it with eta(z, m) = radius.

    The paper writes these with Lambert's W, whose argument -exp(-1 - d), d = radius / z, loses
    d below 1e-8 and underflows above 740. Newton's method on exp(t) - 1 - t = d, for
    t = ln(m / z), is accurate throughout.
    """
    upper = torch.as_tensor(upper, device=observed.device)
    d = (radius / (observed + 0.0)).clamp(max=1e300)  # the sum turns -0.0 into 0.0
    root = (2 * d).sqrt()
    above = (d + root / (1 + root / 4)).log1p()
    below = -torch.minimum(root + root * root / 5, 1 + d)
    t = torch.where(upper, above, below)
    for _ in range(4):
        t = t - (cramer.exponential_excess(t) - d) / t.expm1()
    # m = z exp(t) = z + radius + z t: the last form stays accurate as z goes to 0.
    return torch.where(upper, observed + radius + observed * t, observed * t.exp())
