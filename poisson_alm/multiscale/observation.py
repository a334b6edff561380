"""The observation model: counts ~ Poisson(exposure * u + background) + N(0, read_variance)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .layers import summed_area_table

_PLANES = ("read_variance", "counts", "exposure", "background", "floor")
LEAST_READ_VARIANCE = 1e-6  # the statistic with excess noise is written for one above 0


def skew_of(excess_noise: float) -> float:
    """The k of `excess.py`. Below a thousandth the tails are Poisson's."""
    skew = 1 - excess_noise**-2
    return skew if skew > 1e-3 else 0.0


def expected_counts(image: Tensor, exposure: Tensor | None, background: Tensor | None) -> Tensor:
    exposed = image if exposure is None else exposure * image
    return exposed if background is None else exposed + background


def _exact_tables(plane: Tensor) -> Tensor:
    """One or two summed-area tables that add up to the plane's, and whose differences are exact.

    Each holds multiples of a grid on which no partial sum is rounded, so an empty region sums to
    0 and a faint one keeps its digits beside a bright one. The second holds what the first grid
    leaves, which for whole counts is nothing.
    """

    def grid(values: Tensor) -> float:
        return 2.0 ** (math.frexp(float(values.abs().sum()) + 2.0**-900)[1] - 51)

    step = min(1.0, grid(plane))
    coarse = (plane / step).floor() * step
    rest = plane - coarse
    if not bool(rest.any()):
        return summed_area_table(coarse[None])
    step = grid(rest)
    return summed_area_table(torch.stack([coarse, (rest / step).ceil() * step]))


@dataclass(frozen=True, eq=False)
class Observation:
    """One plane of counts, with what makes an image u into expected counts.

    A missing pixel has zero exposure, counts, background and read variance.

    Args:
        counts: (H, W), finite, and negative only where there is read noise.
        exposure: (H, W), or None for 1.
        background: (H, W) in counts, or None for 0.
        read_variance: (H, W) in counts squared, or None for 0.
        excess_noise: the factor F of a multiplying detector. All counts are then in units of F^2
            photons, in which their variance equals their mean.
        floor: (H, W), the least counts that each pixel may expect, or None. It is how a saturated
            pixel is a lower bound.
        tail: an excess noise factor that lengthens the tails, and leaves the units alone.
        model_error: the share of a region's expected counts by which they may be off.

    Examples:
        >>> import torch
        >>> from poisson_alm.multiscale import Observation
        >>> ones = torch.ones(1, 2, dtype=torch.float64)
        >>> Observation(7 * ones, exposure=2 * ones, background=ones).expected(3 * ones).tolist()
        [[7.0, 7.0]]
    """

    counts: Tensor
    exposure: Tensor | None = None
    background: Tensor | None = None
    read_variance: Tensor | None = None
    excess_noise: float = 1.0
    floor: Tensor | None = None
    tail: float = 1.0
    model_error: float = 0.0

    def __post_init__(self) -> None:
        for name in _PLANES:
            plane = getattr(self, name)
            if plane is None:
                continue
            if plane.ndim != 2 or plane.shape != self.counts.shape:
                raise ValueError(f"{name} must be one (H, W) plane, not {tuple(plane.shape)}")
            plane = plane.detach().double().contiguous()
            allowed = plane >= 0
            if name == "counts" and self.read_variance is not None:
                allowed |= self.read_variance > 0
            if not bool((plane.isfinite() & allowed).all()):
                raise ValueError(f"{name} must be finite and non-negative")
            object.__setattr__(self, name, plane)
        variance = self.read_variance
        if self.skew:
            variance = torch.zeros_like(self.counts) if variance is None else variance
            seen = 1 if self.exposure is None else self.exposure > 0
            variance = variance.clamp(min=LEAST_READ_VARIANCE) * seen
        known = variance is not None and bool(variance.any())
        object.__setattr__(self, "read_variance", variance if known else None)

    @property
    def skew(self) -> float:
        return skew_of(max(self.excess_noise, self.tail))

    @cached_property
    def count_tables(self) -> Tensor:
        """(1 or 2, H + 1, W + 1): the parts of the counts' summed-area table."""
        return _exact_tables(self.counts)

    @cached_property
    def variance_tables(self) -> Tensor | None:
        return None if self.read_variance is None else _exact_tables(self.read_variance)

    @property
    def table(self) -> Tensor:
        """The summed-area table of the counts, each within 1e-15 of their total."""
        return self.count_tables[0]

    def sums(self, read: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor | None]:
        """The counts and the read variance in the regions whose sums `read` takes from a table."""

        def total(tables: Tensor) -> Tensor:
            first, *rest = map(read, tables)
            return sum(rest, first)

        variances = self.variance_tables
        return total(self.count_tables), None if variances is None else total(variances)

    @cached_property
    def least_expected(self) -> Tensor:
        """The lowest expected count that a pixel may have: 0, or lower with read noise.

        An offset is never known exactly, so a dark area may lie a little below it.
        """
        if self.read_variance is None:
            return self.counts.new_zeros(())
        least = torch.minimum(0.0 - self.read_variance, self.counts)
        return least if self.floor is None else self.floor.where(self.floor > 0, least)

    @cached_property
    def mean_exposure(self) -> float:
        """Over the pixels that are not missing."""
        if self.exposure is None or not self.exposure.any():
            return 1.0
        return float(self.exposure.sum() / self.exposure.count_nonzero())

    def expose(self, image: Tensor) -> Tensor:
        return expected_counts(image, self.exposure, None)

    def expected(self, image: Tensor) -> Tensor:
        """The expected counts of an image."""
        return expected_counts(image, self.exposure, self.background)

    def variance(self, image: Tensor, dark: float, least_exposure: float) -> Tensor:
        """Each pixel's noise variance, in the image's units squared, if this image were true.

        `dark` is added, in counts squared. No pixel is taken to have less than `least_exposure`
        times the mean exposure, and a missing one has the mean.
        """
        exposure, mean = self.exposure, self.mean_exposure
        if exposure is not None:
            exposure = torch.where(exposure > 0, exposure.clamp(min=least_exposure * mean), mean)
        variance = expected_counts(image, exposure, self.background).clamp(min=0) + dark
        if self.read_variance is not None:
            variance += self.read_variance
        return variance if exposure is None else variance / exposure.square()

    def image_for(self, expected: Tensor, missing: float = 0.0) -> Tensor:
        """The image with these expected counts, and `missing` where there is no exposure."""
        signal = expected if self.background is None else expected - self.background
        if self.exposure is None:
            return signal
        return torch.where(self.exposure > 0, signal / self.exposure, missing)

    def mapped(self, change: Callable[[str, Tensor], Tensor]) -> "Observation":
        """With `change(name, plane)` in the place of each plane that it has."""
        changed: Any = {n: change(n, p) for n in _PLANES if (p := getattr(self, n)) is not None}
        return replace(self, **changed)

    def cropped(self, window: tuple[slice, ...]) -> "Observation":
        return self.mapped(lambda _, plane: plane[window])

    def padded(self, width: int) -> "Observation":
        """With a border that was exposed and caught nothing: the paper's zero padding."""
        if width == 0:
            return self
        return self.mapped(lambda name, plane: F.pad(plane, (width,) * 4, value=name == "exposure"))
