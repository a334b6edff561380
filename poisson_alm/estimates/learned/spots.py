"""Test each isolated spot: suppress it below about 4 sigma, and restore its flux if it is a source.

The network hedges, as least squares asks of it. It draws chance clumps of photons as faint stars,
and real ones at half their flux.
"""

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
_HALF_REAL = (_DOUBTFUL + _SURE) / 2
_PIXELS_A_TRIAL = 40  # for each independent chance of a clump
_FALSE_SHARE = 0.005  # of the restored spots: the false discovery rate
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


def highest(values: Tensor, *distances: int) -> Tensor:
    """The maximum in squares of the side 1 + sum(distances), faster than `max_pool2d`."""
    values = F.pad(values, (sum(distances) // 2,) * 4, value=-torch.inf)
    for axis, distance in product((-2, -1), distances):
        values = torch.maximum(*pairs(values, axis, distance))
    return values


def _emptiness(image: Tensor) -> Tensor:
    """1 on sky that is flat for some 40 pixels around but for its spots, and 0 within a picture."""
    cells = F.avg_pool2d(image.relu(), 4, ceil_mode=True)
    ground = (-highest(-cells, 1, 2, 1) + 4 * _DARKEST).log()

    def wide(values: Tensor) -> Tensor:
        for size, room in (((21, 1), (10, 0)), ((1, 21), (0, 10))):
            values = F.avg_pool2d(values, size, 1, room, count_include_pad=False)
        return values

    spread = (wide(ground.square()) - wide(ground).square()).relu().sqrt()
    return (2 - spread / _FLAT).clamp(0, 1)


def _judged(window: Signal, image: Tensor, radius: Tensor) -> tuple[Tensor, ...]:
    """Each spot's significance, and as (spots, pixels) what it lacks and what it has too much."""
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
    lacking = (fluxes.gather(1, best) - excess.sum(1, keepdim=True)).relu() * (sigma < _PLAIN)
    surplus = excess * (1 - 0.7 * sky / height).relu()
    return sigma * (lone > 0), lone * lacking * profiles[best[:, 0]], lone * surplus


def _threshold(sigmas: Tensor, pixels: int) -> float:
    """Benjamini and Hochberg's rule: the more spots a field has, the likelier each is a source.

    Chance puts about `pixels / _PIXELS_A_TRIAL * exp(-sigma^2 / 2)` spots above sigma.
    """
    ranks = torch.arange(1, len(sigmas) + 1).to(sigmas)
    needed = (2 * (pixels / _PIXELS_A_TRIAL / _FALSE_SHARE / ranks).log()).relu().sqrt()
    passing = needed[sigmas.flatten().sort(descending=True).values >= needed]
    return max(float(passing[-1] if len(passing) else needed[0]), _HALF_REAL)


def _real(sigmas: Tensor, threshold: float) -> Tensor:
    return (0.5 + (sigmas - threshold) / (_SURE - _DOUBTFUL)).clamp(0, 1)


def with_judged_spots(signal: Signal, image: Tensor) -> Tensor:
    """For a single plane."""
    smooth = blur(image, 1)
    ground = blur(smooth, 2, 4)
    bumps = (smooth > 1.1 * ground + _DARKEST) & (ground < 3 * _BRIGHTEST)
    bumps &= smooth == highest(smooth, 1, 2, 4, 1)
    if not bumps.any():
        return image
    height, width = image.shape[-2:]
    steps = torch.arange(-_REACH, _REACH + 1, device=image.device)
    down, across = torch.cartesian_prod(steps, steps).T
    radius, result = torch.hypot(down.float(), across.float()), image.flatten().clone()
    spots = []
    for centres in bumps[0, 0].nonzero().split(_AT_ONCE):
        y, x = centres[:, :1] + down, centres[:, 1:] + across
        inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
        pixels = y.clamp(0, height - 1) * width + x.clamp(0, width - 1)
        window = Signal(*(part.take(pixels) * inside for part in signal))
        # Beyond the border the surroundings are those on the spot's other side.
        values = image.take(pixels)
        values = values.where(inside, values.minimum(values.flip(1)))
        sigmas, lacking, surplus = _judged(window, values, radius)
        surplus *= _real(sigmas, _HALF_REAL) - 1
        result.index_add_(0, pixels[inside], surplus[inside])
        kept = sigmas[:, 0] > _DOUBTFUL
        spots.append([part[kept] for part in (sigmas, lacking * inside, pixels, centres)])
    sigmas, lacking, pixels, centres = map(torch.cat, zip(*spots, strict=True))
    if len(sigmas):
        empty = _emptiness(image)[0, 0][(centres // 4).split(1, dim=1)]
        lacking *= empty * _real(sigmas, _threshold(sigmas, image.numel()))
        result.index_add_(0, pixels.flatten(), lacking.flatten())
    return result.view_as(image)
