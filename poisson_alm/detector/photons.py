"""From values in photons to the observation that the tests see."""

import torch
from torch import Tensor

from ..multiscale import Observation


def observe(
    photons: Tensor, variance: float, exposure: Tensor | None, background: Tensor | None
) -> Observation:
    """`photons` is NaN where it is missing, and `variance` is the read noise's, in photons."""
    missing = photons.isnan()
    counts = (photons + variance).clamp(min=0).masked_fill(missing, 0.0)
    if bool(missing.any()):
        exposure = torch.ones_like(photons) if exposure is None else exposure
        exposure = exposure.masked_fill(missing, 0.0)
    if variance or background is not None:
        background = torch.zeros_like(photons) if background is None else background
        background = (background + variance).masked_fill(missing, 0.0)
    return Observation(counts, exposure, background)
