"""The observation model: counts ~ Poisson(exposure * u + background)."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from .layers import summed_area_table


def expected_counts(image: Tensor, exposure: Tensor | None, background: Tensor | None) -> Tensor:
    exposed = image if exposure is None else exposure * image
    return exposed if background is None else exposed + background


@dataclass(frozen=True, eq=False)
class Observation:
    """One plane of counts, with what makes an image u into expected counts.

    A missing pixel has zero exposure, counts and background. Read noise is its variance, added
    to both the counts and the background.

    Args:
        counts: (H, W), finite and non-negative.
        exposure: (H, W), or None for 1.
        background: (H, W) in counts, or None for 0.
    """

    counts: Tensor
    exposure: Tensor | None = None
    background: Tensor | None = None

    def __post_init__(self) -> None:
        for name in ("counts", "exposure", "background"):
            plane = getattr(self, name)
            if plane is None:
                continue
            if plane.ndim != 2 or plane.shape != self.counts.shape:
                raise ValueError(f"{name} must be one (H, W) plane, not {tuple(plane.shape)}")
            plane = plane.detach().double().contiguous()
            if not bool((plane.isfinite() & (plane >= 0)).all()):
                raise ValueError(f"{name} must be finite and non-negative")
            object.__setattr__(self, name, plane)
        # On this grid every partial sum of the counts is exact, so an empty region sums to 0.
        # Whole counts do not change; others move by less than 1e-15 of the image's total.
        grid = min(1.0, 2.0 ** (math.frexp(float(self.counts.sum()) + 1)[1] - 51))
        object.__setattr__(self, "counts", (self.counts / grid).ceil() * grid)

    @cached_property
    def table(self) -> Tensor:
        """The summed-area table of the counts."""
        return summed_area_table(self.counts)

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

    def image_for(self, expected: Tensor, missing: float = 0.0) -> Tensor:
        """The image with these expected counts, and `missing` where there is no exposure."""
        signal = expected if self.background is None else expected - self.background
        if self.exposure is None:
            return signal
        return torch.where(self.exposure > 0, signal / self.exposure, missing)

    def padded(self, width: int) -> "Observation":
        """With a border that was exposed and caught nothing: the paper's zero padding."""
        if width == 0:
            return self
        border = (width,) * 4
        return Observation(
            F.pad(self.counts, border),
            None if self.exposure is None else F.pad(self.exposure, border, value=1.0),
            None if self.background is None else F.pad(self.background, border),
        )
