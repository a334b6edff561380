"""The network sees no repeats across an image or a volume. A pass over similar patches does."""

import torch
from torch import Tensor

from .signal import Signal, blur

_FEEDBACK = 0.5  # the share of the noise that the patches are given back
_GROUP, _STRENGTH = 48, 2.3
_PATCH, _STRIDE = 6, 5
_SMOOTH = 0.003  # fine detail, as a share of the variance, at which the patches count half
_SHARE, _HALF_AT = 0.95, 0.25  # of the patches' estimate, and the count at which it is half that
_SMALLEST = 80  # pixels on a side: a smaller image has too few repeats to pay for the search
_LEAST_SHARE = 0.5  # on average, where the light is
_MARGIN = 16  # pixels around the light that are searched; dark ground beyond is left alone
_TRUSTED = 0.4  # of the variance: a larger change is a brighter plane's, or a star's
_MOST_PASSES, _SETTLED = 8, 0.002  # the squared change, over the variance, that ends the passes
_SHIFTS, _REPEATING = range(4, 8), 0.5
_FEWEST_PLANES, _NARROWEST = 4, 12  # a smaller stack has too few cubes for a group


def blended(image: Tensor, other: Tensor, share: Tensor | float, variance: Tensor) -> Tensor:
    """Where the two differ by more than a pixel's noise, as around a star, `image` stands."""
    change = other - image
    return image + share * change / (1 + (change.square() / variance.clamp(min=1e-30)).square())


def around(marked: Tensor) -> tuple[slice, ...]:
    """The box that holds the marked pixels, with a margin."""
    places = (marked.any(axis).nonzero() for axis in (1, 0))
    return tuple(slice(max(int(at[0]) - _MARGIN, 0), int(at[-1]) + _MARGIN) for at in places)


def _parts(signal: Signal, image: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The image's light, the noise that it leaves in the photons, and that noise's variance."""
    light, weight = image.relu(), signal.weight.clamp(min=0.1)
    noise = (signal.photons - signal.weight * light) / weight
    return light, noise, (light + signal.variance + 0.01) / weight


def _inputs(signal: Signal, light: Tensor, noise: Tensor, variance: Tensor) -> tuple[Tensor, ...]:
    """A pass's guide, data, pilot and variance."""
    guide = 2 * (light + signal.variance + 0.07 * noise + 3 / 8).relu().sqrt()
    return guide, light + _FEEDBACK * noise, light, _FEEDBACK**2 * variance


def _textured(light: Tensor, variance: Tensor) -> Tensor:
    """From 0 to 1. Where the image is smooth, patches would only bring noise back."""
    detail = blur((light - blur(light, 1, 2)).square_().div_(variance), 1, 2)
    return detail.div_(detail + _SMOOTH)


def with_patches(signal: Signal, image: Tensor) -> Tensor:
    """For a single plane. The image is the pilot that groups the patches and weighs them."""
    if min(image.shape[-2:]) < _SMALLEST:
        return image
    light, noise, variance = _parts(signal, image)
    clarity = light.square() / variance
    share = _SHARE * clarity / (clarity + _HALF_AT) * _textured(light, variance)
    if ((share - _LEAST_SHARE) * share).sum() <= 0:
        return image
    from ..nonlocal_estimate.filters import Ridge
    from ..nonlocal_estimate.passes import Pass

    planes = _inputs(signal, light, noise, variance)
    one_pass = Pass(_PATCH, _STRIDE, [(Ridge(_GROUP, _STRENGTH), 1.0)], alike=0.02)
    lit, found = around(share[0, 0] > _LEAST_SHARE), image.clone()
    found[0, 0][lit] = one_pass(*(plane[0, 0][lit].contiguous() for plane in planes))
    return blended(image, found, share, variance)


def with_cubes(signal: Signal, image: Tensor) -> Tensor:
    """`with_patches` for a stack. More passes sharpen one that repeats, and blur any other."""
    if image.shape[1] < _FEWEST_PLANES or min(image.shape[-2:]) < _NARROWEST:
        return image
    for done in range(_MOST_PASSES):
        image, change = _cubes_once(signal, image)
        if change < _SETTLED or (not done and repetition(image[0]) < _REPEATING):
            break
    return image


def repetition(volume: Tensor) -> float:
    """The highest correlation of its fine detail with a copy that is moved by up to 7 voxels.

    The copy moves 4 or more across: planes that merely resemble their neighbours do not repeat.
    """
    detail = volume - blur(volume, 1, 2)
    size = [length + _SHIFTS.stop for length in detail.shape]
    products = torch.fft.irfftn(torch.fft.rfftn(detail, size).abs().square_(), size)
    reaches = (min(length // 2, _SHIFTS[-1]) for length in detail.shape)
    shifts = torch.cartesian_prod(*(torch.arange(-n, n + 1, device=volume.device) for n in reaches))
    shifts = shifts[shifts[:, 1:].abs().amax(1) >= _SHIFTS.start]
    overlaps = (1 - shifts.abs() / shifts.new_tensor(detail.shape)).prod(1)
    return float((products[shifts.unbind(1)] / overlaps).max() / (products[0, 0, 0] + 1e-30))


def _cubes_once(signal: Signal, image: Tensor) -> tuple[Tensor, float]:
    """The new image, and the squared change as a share of the noise's variance."""
    from ..nonlocal_estimate.cubes import cube_pass
    from ..nonlocal_estimate.filters import Ridge

    light, noise, variance = _parts(signal, image)
    volumes = _inputs(signal, light, noise, variance)
    found = cube_pass(Ridge(_GROUP, _STRENGTH), 0.005, *(volume[0] for volume in volumes))
    # Noise that is missing from the residual is still in the pilot. The more of that, the more
    # the filter falls short, and its change is carried further.
    left, expected = (blur(part.sum(1), 1, 2, 4, 8) for part in (noise.square(), variance))
    share = (0.6 + 2.8 * (1 - left / expected).clamp(0, 0.5)) * _textured(light, variance)
    found = blended(image, found, share, _TRUSTED * variance)
    return found, float((found - image).square_().sum() / variance.sum())
