"""Where an image repeats itself: in a crystal, a grating or a weave, and along straight lines.

The network sees too little of these to use their repeats, and the non-local estimate beats it there
by several decibels. A pattern shows as a peak in a block's spectrum. An edge, a star or a random
texture has none: its power only falls on the way out from the origin. A straight line shows as a
narrow ray from the origin, and a curved one as a fan.
"""

import math
from collections.abc import Iterator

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
_ASIDE, _ABOVE_SIDES = 3, 15.0  # a ray is compared with the power this many waves beside it
_FINE = 8  # waves in a block, from which rays are told apart
_CURVED, _STRAIGHT = 0.27, 0.4  # the whole image's share in rays, likewise
_AT_ONCE = 256


def pattern_share(signal: Signal, image: Tensor, thorough: bool) -> Tensor | None:
    """(H, W), from 0 to 1. None if there is too little pattern to pay for the other estimate."""
    if min(image.shape[-2:]) < _SMALLEST:
        return None
    light = image[0, 0].relu()
    photons, weight, variance = (part[0, 0] for part in signal)
    noise = weight * light + variance
    share = _regular_share(light + photons - weight * light, noise, thorough)
    if min(light.shape) >= _BLOCK:
        share = share.maximum(_straight_share(light, noise, thorough))
    if not share.any():
        return None
    padded = F.pad(
        share[None], (1,) * 4, mode="replicate"
    )  # from the blocks' centres to the border
    return F.interpolate(padded, image.shape[-2:], mode="bilinear", align_corners=True)[0, 0]


def _regular_share(values: Tensor, variance: Tensor, thorough: bool) -> Tensor:
    """(1, rows, columns) of blocks."""
    peaks = [_in_peaks(power) for power in _spectra(values, variance)]
    regular = torch.cat(peaks).view(1, len(_starts(values)[0]), -1)
    near = _near(regular)
    share = _rising(near, _FAINT, _PLAIN)
    if not thorough and regular.mean() < _WIDESPREAD:
        share *= F.max_pool2d((near > _STRONG).to(share), 3, 1, 1)
    return share


def _straight_share(light: Tensor, variance: Tensor, thorough: bool) -> Tensor:
    """Likewise. A few straight edges in a picture gain nothing: most of its detail has to be."""
    parts = [_in_rays(power) for power in _spectra(light, variance)]
    rays, detail = torch.cat(parts, dim=1).view(2, 1, len(_starts(light)[0]), -1)
    overall = _rising(rays.sum() / detail.sum(), _CURVED, _STRAIGHT)
    if not thorough:  # less than half gains under 0.3 dB, for three times the wait
        overall *= overall >= 0.5
    return overall * _rising(_near(rays) / _near(detail), _CURVED / 2, _CURVED)


def _near(blocks: Tensor) -> Tensor:
    return F.avg_pool2d(blocks, 3, 1, 1, count_include_pad=False)


def _rising(values: Tensor, low: float, high: float) -> Tensor:
    return ((values - low) / (high - low)).clamp(0, 1)


def _starts(plane: Tensor) -> list[Tensor]:
    """Along each axis, of square blocks that overlap by half or more."""
    side = min(_BLOCK, *plane.shape)
    rooms = (length - side for length in plane.shape)
    spaced = (torch.linspace(0, room, 1 + math.ceil(2 * room / side)) for room in rooms)
    return [starts.round().long().to(plane.device) for starts in spaced]


def _spectra(values: Tensor, variance: Tensor) -> Iterator[Tensor]:
    """The blocks' power over their noise's, for some of them at a time."""
    side = min(_BLOCK, *values.shape)
    window = torch.outer(*[torch.hann_window(side, device=values.device)] * 2)
    blocks = torch.stack([values, variance]).unfold(1, side, 1).unfold(2, side, 1)
    for corners in torch.cartesian_prod(*_starts(values)).split(_AT_ONCE):
        own, spread = blocks[:, corners[:, 0], corners[:, 1]]
        mean = (own * window).sum((1, 2), keepdim=True) / window.sum()
        noise = (spread * window.square()).sum((1, 2), keepdim=True) + 1
        spectrum = torch.fft.rfft2((own - mean) * window)
        yield (spectrum.real.square() + spectrum.imag.square()) / noise


def _waves(power: Tensor) -> tuple[Tensor, Tensor]:
    """A spectrum's frequencies down and across, in waves a block."""
    side = power.shape[1]
    down = torch.fft.fftfreq(side, 1 / side, device=power.device)
    return down[:, None], down[: side // 2 + 1].abs()


def _at(power: Tensor, down: Tensor, across: Tensor) -> Tensor:
    """The power nearest to these frequencies. The half that is not stored mirrors the other."""
    _, side, stored = power.shape
    rows, columns = down.round().long(), across.round().long() % side
    mirrored = columns >= stored
    places = rows.where(~mirrored, -rows) % side * stored + columns.where(~mirrored, side - columns)
    return power.flatten(1).index_select(1, places.flatten()).view_as(power)


def _in_peaks(power: Tensor) -> Tensor:
    """The share of each block's detail that lies in peaks."""
    down, across = _waves(power)
    inner = torch.stack([_at(power, share * down, share * across) for share in _INWARDS]).amax(0)
    power = power * (torch.hypot(down, across) >= _FEWEST_WAVES)
    peaks = (power - _ABOVE_NOISE - _ABOVE_INNER * inner).relu_().sum((1, 2))
    return peaks / ((power - 6).relu_().sum((1, 2)) + 30)


def _in_rays(power: Tensor) -> Tensor:
    """(2, blocks): the fine detail in rays, and all of it. Logarithms let faint detail count."""
    down, across = _waves(power)
    radius = torch.hypot(down, across).clamp(min=1)
    fine = radius >= _FINE
    # In bright light the window's own leakage would fill the room between the rays.
    power = power / (1 + (power * fine).mean((1, 2), keepdim=True))
    steps = (_ASIDE / radius, -_ASIDE / radius)
    beside = torch.minimum(*(_at(power, down + s * across, across - s * down) for s in steps))
    detail = (power * fine).log1p_()
    rays = (detail - beside.mul_(_ABOVE_SIDES).log1p_()).relu_()
    return torch.stack([rays.sum((1, 2)), detail.sum((1, 2)) + 5])
