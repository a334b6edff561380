"""Where an image holds a regular pattern: a crystal, a grating, a weave.

The network sees too little of one to use its repeats, and the non-local estimate beats it there
by several decibels. A pattern shows as a peak in a block's spectrum. An edge, a star or a random
texture has none: its power only falls on the way out from the origin.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .signal import Signal

_BLOCK, _SMALLEST = 64, 24  # pixels on a side
_FEWEST_WAVES = 3.5  # in a block
_INWARDS = (0.35, 0.5, 0.65)  # a peak is compared with these shares of its frequency
_ABOVE_NOISE, _ABOVE_INNER = 10.0, 4.0  # in power
_FAINT, _PLAIN = 0.03, 0.2  # the regularities between which the other estimate takes over
_WIDESPREAD, _STRONG = 0.08, 0.35  # in the whole image, or in one place: that calls for it
_AT_ONCE = 256


def pattern_share(signal: Signal, image: Tensor, thorough: bool) -> Tensor | None:
    """(H, W), from 0 to 1. None if there is too little pattern to pay for the other estimate."""
    if min(image.shape[-2:]) < _SMALLEST:
        return None
    regular = regularity(signal, image)[None, None]
    near = F.avg_pool2d(regular, 3, 1, 1, count_include_pad=False)
    share = ((near - _FAINT) / (_PLAIN - _FAINT)).clamp(0, 1)
    if not thorough and regular.mean() < _WIDESPREAD:
        share *= F.max_pool2d((near > _STRONG).to(share), 3, 1, 1)
    if not share.any():
        return None
    padded = F.pad(share, (1, 1, 1, 1), mode="replicate")  # from the blocks' centres to the border
    return F.interpolate(padded, image.shape[-2:], mode="bilinear", align_corners=True)[0, 0]


def regularity(signal: Signal, image: Tensor) -> Tensor:
    """(rows, columns) of blocks that overlap by half or more: their detail's share in peaks."""
    light = image[0, 0].relu()
    photons, weight, variance = (part[0, 0] for part in signal)
    planes = torch.stack([light + photons - weight * light, weight * light + variance])
    side = min(_BLOCK, *light.shape)
    starts = [_starts(length, side, light.device) for length in light.shape]
    blocks = planes.unfold(1, side, 1).unfold(2, side, 1)
    corners = torch.cartesian_prod(*starts).split(_AT_ONCE)
    shares = [_in_peaks(*blocks[:, at[:, 0], at[:, 1]]) for at in corners]
    return torch.cat(shares).view(len(starts[0]), -1)


def _starts(length: int, side: int, device: torch.device) -> Tensor:
    count = 1 + math.ceil(2 * (length - side) / side)
    return torch.linspace(0, length - side, count, device=device).round().long()


def _in_peaks(values: Tensor, variance: Tensor) -> Tensor:
    side = values.shape[-1]
    window = torch.outer(*[torch.hann_window(side, device=values.device)] * 2)
    mean = (values * window).sum((1, 2), keepdim=True) / window.sum()
    noise = (variance * window.square()).sum((1, 2), keepdim=True) + 1
    spectrum = torch.fft.rfft2((values - mean) * window)
    power = (spectrum.real.square() + spectrum.imag.square()) / noise
    down = torch.fft.fftfreq(side, 1 / side, device=values.device)
    across = down[: side // 2 + 1].abs()
    inner = torch.zeros_like(power)
    for share in _INWARDS:
        rows, columns = ((share * axis).round().long() for axis in (down, across))
        inner = inner.maximum(power[:, rows][:, :, columns])
    power *= torch.hypot(down[:, None], across) >= _FEWEST_WAVES
    peaks = (power - _ABOVE_NOISE - _ABOVE_INNER * inner).relu_().sum((1, 2))
    return peaks / ((power - 6).relu_().sum((1, 2)) + 30)
