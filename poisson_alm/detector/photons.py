"""From values in photons to the observation that the tests see."""

import torch
from torch import Tensor

from ..multiscale import Observation


def observe(
    photons: Tensor,
    variance: float | Tensor,
    maps: dict[str, Tensor],
    excess_noise: float,
    tail: float,
) -> Observation:
    """`photons` is NaN where it is missing, and `variance` is the read noise's, in photons squared.

    Both count in units of `excess_noise`^2 photons, and the background in photons.

    Negative values stay where read noise explains them: clipping would bias every sum.
    """
    missing, exposure, background = photons.isnan(), maps.get("exposure"), maps.get("background")
    counts, read_variance = photons.clamp(min=0), None
    if isinstance(variance, Tensor) or variance:
        read_variance = (torch.zeros_like(photons) + variance).masked_fill(missing, 0.0)
        counts = torch.where(read_variance > 0, photons, counts)
    if bool(missing.any()):
        exposure = torch.ones_like(photons) if exposure is None else exposure
        exposure = exposure.masked_fill(missing, 0.0)
    if background is not None:
        background = background.masked_fill(missing, 0.0) / excess_noise**2
    return Observation(
        counts.masked_fill(missing, 0.0),
        exposure,
        background,
        read_variance,
        excess_noise,
        tail=tail,
    )
