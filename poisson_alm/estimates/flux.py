"""The last step of every estimate: its flux is the photons', and it is nowhere negative."""

import torch
from torch import Tensor

from ..multiscale import Observation

_STAR = 1000.0  # times the typical count: a pixel above it neither gives nor takes flux


def with_flux(observation: Observation, image: Tensor) -> Tensor:
    """Share the missing photons out by each pixel's variance, and clip at zero."""
    counts, read = observation.counts, observation.read_variance
    if read is None and not counts.any():
        return torch.zeros_like(counts)
    expected = observation.expected(image)
    variance = expected.clamp(min=0) + (0 if read is None else read)
    typical = 0.01 + variance.sqrt().mean().square()
    weight = 1 / (1 + (variance / (_STAR * typical)).square())
    share = (weight * (counts - expected)).sum() / (weight * weight * variance).sum().clamp(
        min=1e-300
    )
    image = observation.image_for(expected + share.clamp(-0.5, 1) * weight * variance)
    clipped = image.clamp(min=0)
    if read is None:
        return clipped
    # Clipping has added flux where read noise hides the light: take it back from there.
    faint = clipped * read / (read + observation.expose(2 * clipped).square()).clamp(min=1e-300)
    added, room = (observation.expose(part).sum() for part in (clipped - image, faint))
    return clipped - faint * (added / room.clamp(min=1e-300)).clamp(max=1)
