"""In dim light the network sees too few photons at once: binned pixels widen its view."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from .signal import Signal, blur

_SHARE, _FADING = 0.8, 12.0  # of the binned estimate, and the count of a bin at which it fades
_DIM = 12.0  # the median count of a pixel, or its like under read noise, below which bins help
_LEVELS = 3
_SMALLEST = 48  # pixels on a side, before binning


def _binned(values: Tensor) -> Tensor:
    return F.avg_pool2d(values, 2, ceil_mode=True, divisor_override=1)


def with_bins(
    signal: Signal, image: Tensor, estimator: Callable[[Signal], Tensor], levels: int = _LEVELS
) -> Tensor:
    """Move the image's low frequencies towards an estimate from sums of 2 x 2 pixels."""
    height, width = image.shape[-2:]
    light = image.relu()
    clarity = light.square() / (light + signal.variance + 1e-9)
    if not levels or min(height, width) < _SMALLEST or clarity[..., ::4, ::4].median() > _DIM:
        return image
    photons, weight, variance = signal.each(_binned)
    sums = Signal(photons, weight / 4, variance)
    coarse = with_bins(sums, estimator(sums), estimator, levels - 1)
    own = 4 * F.avg_pool2d(image, 2, ceil_mode=True)
    # The noise of a star's sum, spread over its neighbours, would be a halo: bright bins hold back.
    brightest = F.max_pool2d(torch.maximum(own, coarse).relu(), 3, 1, 1)
    change = (coarse - own) * _SHARE * (1 + brightest / _FADING).rsqrt()

    def spread(values: Tensor) -> Tensor:
        enlarged = F.interpolate(blur(values, 1) / 4, scale_factor=2, mode="bilinear")
        return enlarged[..., :height, :width]

    # In proportion to the light, or a source that loses flux would get a dark ring.
    least = 1e-3 + 0.05 * signal.variance.sqrt()
    return image + spread(change) * (light + least) / (spread(own.relu()) + least)
