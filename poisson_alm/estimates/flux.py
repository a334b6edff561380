"""The last step of every estimate: its flux is the photons', and it is nowhere negative."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..multiscale import Observation

_STAR = 1000.0  # times the typical count: a pixel above it neither gives nor takes flux
_CELL, _LEAST_VOID = 8, 128  # pixels on a side
_VOID_PHOTONS = 20  # that the frame's own density would put into a void's square


def without_voids(observation: Observation, image: Tensor) -> Tensor:
    """Zero in squares without a photon that are too large for chance: those saw nothing.

    An estimate leaves a trace of light everywhere, and over such an area that adds up.
    """
    counts, lit = observation.counts, observation.counts > 0
    side = max(_LEAST_VOID, math.sqrt(_VOID_PHOTONS * counts.numel() / max(int(lit.sum()), 1)))
    if side > min(counts.shape) or observation.read_variance is not None:
        return image
    lit = lit if observation.exposure is None else lit | (observation.exposure == 0)
    cells, reach = F.max_pool2d(lit[None].float(), _CELL, ceil_mode=True), int(side / _CELL / 2)

    def widened(marks: Tensor, by: int) -> Tensor:
        rows = F.max_pool2d(marks, (1, 2 * by + 1), 1, (0, by))
        return F.max_pool2d(rows, (2 * by + 1, 1), 1, (by, 0))

    centres = (
        1 - widened(F.pad(cells, (reach,) * 4, value=1.0), reach)[:, reach:-reach, reach:-reach]
    )
    void = widened(centres, reach - 1)[0] > 0  # a cell beside the photons keeps its light
    whole = void.repeat_interleave(_CELL, 0).repeat_interleave(_CELL, 1)
    return image.masked_fill(whole[: counts.shape[0], : counts.shape[1]], 0.0)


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
    shared = observation.image_for(expected + share.clamp(-0.5, 1) * weight * variance)
    image = (
        shared if observation.exposure is None else shared.where(observation.exposure > 0, image)
    )
    clipped = image.clamp(min=0)
    if read is None:
        return clipped
    # Clipping has added flux where read noise hides the light: take it back from there.
    faint = clipped * read / (read + observation.expose(2 * clipped).square()).clamp(min=1e-300)
    added, room = (observation.expose(part).sum() for part in (clipped - image, faint))
    return clipped - faint * (added / room.clamp(min=1e-300)).clamp(max=1)
