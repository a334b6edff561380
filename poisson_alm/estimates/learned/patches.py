"""The network sees no repeats across an image. A pass over similar patches does."""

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


def _blended(image: Tensor, other: Tensor, share: Tensor | float, variance: Tensor) -> Tensor:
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
    return _blended(image, found, share, variance)
