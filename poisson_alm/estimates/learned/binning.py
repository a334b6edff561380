"""In dim light the network sees too few photons at once: binned pixels widen its view."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._kernels import in_threads
from .signal import Signal, blur

_SHARE, _FADING = 0.8, 12.0  # of the binned estimate, and the count of a bin at which it fades
_DIM = 12.0  # the median count of a pixel, or its like under read noise, below which bins help
_LEVELS = 3
_SMALLEST = 48  # pixels on a side, before binning


def _binned(signal: Signal) -> Signal:
    sums = signal.each(lambda part: F.avg_pool2d(part, 2, ceil_mode=True, divisor_override=1))
    return sums._replace(weight=sums.weight / 4)


def with_bins(signal: Signal, image: Tensor, estimator: Callable[[Signal], Tensor]) -> Tensor:
    """Move the image's low frequencies towards estimates from sums of 2 x 2 pixels and more."""
    light = image[..., ::4, ::4].relu()
    clarity = float((light.square() / (light + signal.variance[..., ::4, ::4] + 1e-9)).median())
    levels = [signal]
    for level in range(_LEVELS):
        if min(levels[-1].photons.shape[-2:]) >= _SMALLEST and clarity * 4**level <= _DIM:
            levels.append(_binned(levels[-1]))
    images = [image, *in_threads(estimator, levels[1:])]
    for level in reversed(range(len(levels) - 1)):
        images[level] = _fused(levels[level], images[level], images[level + 1])
    return images[0]


def _fused(signal: Signal, image: Tensor, coarse: Tensor) -> Tensor:
    (height, width), light = image.shape[-2:], image.relu()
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
