"""Brief events in linked planes: a structure that brightens or dims for a frame or two.

The network averages such a change away where no single pixel shows it. Summed over the structure,
as a matched filter does, it can be plain.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from .signal import Signal, blur, exchange

_CELL = 4  # pixels on a side; the sums are kept for cells
_WINDOW = 4.0  # the standard deviation of a Gaussian window, in cells
_DOUBTFUL = 2.7  # standard deviations: a change of this significance is half restored
# A ripple must not grow into a spot. A template counts half at this height, in deviations of a
# pixel's noise, and at this squared significance.
_LOWEST, _FAINTEST = 0.05, 0.3


def _windowed(cells: Tensor, width: float) -> Tensor:
    """Sums under a Gaussian whose peak is 1."""
    reach = int(3 * width) + 1
    bell = (-(torch.arange(-reach, reach + 1).to(cells) / width).square() / 2).exp()
    rows = F.conv2d(cells.flatten(0, -3)[:, None], bell.view(1, 1, -1, 1), padding=(reach, 0))
    return F.conv2d(rows, bell.view(1, 1, 1, -1), padding=(0, reach)).view_as(cells)


def with_events(signal: Signal, image: Tensor) -> Tensor:
    """Refit a local brightness factor in each plane, on what stands above the ground."""
    light, (height, width) = image.relu(), image.shape[-2:]
    shared = exchange(exchange(light, -3, 1), -3, 1)  # a plane's own bumps would fit its noise
    template = (shared - blur(shared, 1, 2, 4, 8)).relu()
    variance = signal.weight * light + signal.variance + 0.1
    template = template - template / (1 + template.square() / (_LOWEST**2 * variance))
    weighted = signal.weight * template / variance
    residual = (signal.photons - signal.weight * image) / signal.weight.clamp(min=1e-6)
    parts = torch.cat([residual, 2 * (image - exchange(image, -3, 1)), template]) * weighted
    cells = F.avg_pool2d(parts, _CELL, ceil_mode=True, divisor_override=1)
    missed, drawn, information = _windowed(cells, _WINDOW)
    # What all planes miss alike is no event.
    missed = missed - information * missed.sum(0) / (information.sum(0) + 1e-6)
    # The significance is that of the whole change, of which the network may have drawn two thirds.
    change = missed.abs() + (drawn * missed.sign()).clamp(min=0).minimum(2 * missed.abs())
    squared = change.square() / (_windowed(cells[2], _WINDOW / 2**0.5) + 1e-6)
    factor = (
        missed
        / information.hypot(information.new_tensor(_FAINTEST))
        / (1 + (_DOUBTFUL**2 / (squared + 1e-6)) ** 3)
    )
    factor = F.interpolate(factor.clamp(min=-1)[None], scale_factor=_CELL, mode="bilinear")
    return image + factor[..., :height, :width] * template
