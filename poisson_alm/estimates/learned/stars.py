"""Stars and hot pixels on a dark sky, around which the network's local means draw a waffle."""

import torch.nn.functional as F
from torch import Tensor

from .signal import Signal, blur
from .spots import highest

_PEAK, _WING = 30.0, 2.0  # times the sky
_DARK, _FAINTEST = 0.5, 1.0  # photons, of the sky and of a star's brightest pixel
_CROWDED = 0.1  # of the pixels: so many are no stars on a sky


def star_pixels(signal: Signal, image: Tensor) -> Tensor | None:
    """Those of compact sources that far outshine a dark sky, if there are any."""
    cells = F.avg_pool2d(image.relu() + signal.variance, 4, ceil_mode=True)
    if float(cells.min()) > _DARK or float(image.max()) < _FAINTEST:
        return None
    ground = blur(highest(-highest(-blur(cells, 1), 1, 2, 4, 1), 1, 2, 4, 1), 1, 2)
    sky = F.interpolate(ground, image.shape[-2:], mode="bilinear") + 1e-3
    peaks = (image > _PEAK * sky) & (image > _FAINTEST) & (sky < _DARK)
    if not peaks.any():
        return None
    near = highest(peaks.to(image), 1, 2, 4, 1) > 0
    found = highest((near & (image > _WING * sky + 0.05)).to(image), 1, 1) > 0
    return found if float(found.float().mean()) < _CROWDED else None


def star_weight(pixels: Tensor) -> Tensor:
    """1 on them, and fading beyond."""
    return blur(pixels.float(), 1).maximum(pixels)
