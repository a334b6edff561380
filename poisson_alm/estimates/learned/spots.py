"""Test each isolated spot: restore its flux above about 4 sigma, and otherwise suppress it.

The network hedges, as least squares asks of it. It draws chance clumps of photons as faint stars,
and real ones at half their flux.
"""

from functools import partial
from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

from .signal import Signal, blur, pairs

_REACH = 8  # pixels from a spot's centre; the last two are its surroundings
# The profiles' widths, each with a handicap in sigma: narrow ones have more places to try.
_WIDTHS = {0.7: 0.7, 1.1: 0.25, 1.6: 0.0, 2.3: 0.0}
_DOUBTFUL, _SURE, _PLAIN = 3.95, 4.3, 9.0  # sigma; the network keeps a plain source's flux
_DARKEST, _BRIGHTEST = 0.002, 4.0  # skies, in photons
_LONE = 0.3  # the most that its surroundings may rise above their mean, as a share of its height
_FLAT = 0.07  # the relative scatter of an empty sky's estimate
_AT_ONCE = 4096


def _fitted(window: Signal, sky: Tensor, profiles: Tensor) -> tuple[Tensor, Tensor]:
    """(spots, profiles): the flux of greatest likelihood above this sky, and its significance."""
    photons, weight, variance = (part[:, None] for part in window)
    ground, source = (weight * sky[:, None] + variance).clamp(min=1e-9), weight * profiles
    counts, seen = photons + variance, source.sum(2, keepdim=True) + 1e-9
    flux = torch.full_like(seen, 8.0)
    for _ in range(12):  # expectation-maximisation
        flux = (flux * counts * source / (ground + flux * source)).sum(
            2, keepdim=True
        ).relu() / seen
    ratio = (counts * (flux * source / ground).log1p() - flux * source).sum(2)
    return flux[..., 0], (2 * ratio).relu().sqrt()


def _emptiness(image: Tensor) -> Tensor:
    """1 on sky that is flat for some 40 pixels around but for its spots, and 0 within a picture."""
    cells = F.avg_pool2d(image.relu(), 4, ceil_mode=True)
    ground = (-F.max_pool2d(-cells, 5, 1, 2) + 4 * _DARKEST).log()
    wide = partial(F.avg_pool2d, kernel_size=21, stride=1, padding=10, count_include_pad=False)
    spread = (wide(ground.square()) - wide(ground).square()).relu().sqrt()
    return (2 - spread / _FLAT).clamp(0, 1)


def _changes(window: Signal, image: Tensor, radius: Tensor, empty: Tensor) -> Tensor:
    """(spots, pixels): what to add to the image around each."""
    around = image[:, (radius > _REACH - 2) & (radius <= _REACH)]
    sky = around.mean(1, keepdim=True).clamp(min=_DARKEST)
    excess = (image - sky).relu() * (_REACH - 1 - radius).clamp(0, 1)
    height = excess.amax(1, keepdim=True) + 1e-9
    rise = around.amax(1, keepdim=True) - sky
    lone = (2 - rise / (_LONE * height)).clamp(0, 1) * (2 - sky / _BRIGHTEST).clamp(0, 1)

    widths, handicaps = radius.new_tensor(list(_WIDTHS.items())).T
    profiles = (-((radius / widths[:, None]) ** 2) / 2).softmax(1)
    fluxes, sigmas = _fitted(window, sky, profiles)
    sigma, best = (sigmas - handicaps).max(1, keepdim=True)
    sigma += 0.45 / (1 + sky / 0.015) - 0.1 / (1 + 0.4 / sky)  # few photons clump in fewer ways
    real = ((sigma - _DOUBTFUL) / (_SURE - _DOUBTFUL)).clamp(0, 1)
    lacking = (fluxes.gather(1, best) - excess.sum(1, keepdim=True)).relu() * (sigma < _PLAIN)
    surplus = excess * (1 - 0.7 * sky / height).relu()
    return lone * (empty * real * lacking * profiles[best[:, 0]] - (1 - real) * surplus)


def with_judged_spots(signal: Signal, image: Tensor) -> Tensor:
    """For a single plane."""
    smooth = blur(image, 1)
    ground = blur(smooth, 2, 4)
    highest = F.pad(smooth, (4,) * 4, value=-torch.inf)
    for axis, distance in product((-2, -1), (1, 2, 4, 1)):  # 9 x 9, faster than max_pool2d
        highest = torch.maximum(*pairs(highest, axis, distance))
    bumps = (smooth == highest) & (smooth > 1.1 * ground + _DARKEST) & (ground < 3 * _BRIGHTEST)
    if not bumps.any():
        return image
    (height, width), empty = image.shape[-2:], _emptiness(image)[0, 0]
    steps = torch.arange(-_REACH, _REACH + 1, device=image.device)
    down, across = torch.cartesian_prod(steps, steps).T
    radius, result = torch.hypot(down.float(), across.float()), image.flatten().clone()
    for centres in bumps[0, 0].nonzero().split(_AT_ONCE):
        y, x = centres[:, :1] + down, centres[:, 1:] + across
        inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
        pixels = y.clamp(0, height - 1) * width + x.clamp(0, width - 1)
        window = Signal(*(part.take(pixels) * inside for part in signal))
        # Beyond the border the surroundings are those on the spot's other side.
        values = image.take(pixels)
        values = values.where(inside, values.minimum(values.flip(1)))
        changes = _changes(window, values, radius, empty[(centres // 4).split(1, dim=1)])
        result.index_add_(0, pixels[inside], changes[inside])
    return result.view_as(image)
