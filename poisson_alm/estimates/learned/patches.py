"""The network sees no repeats across an image. One pass over similar patches adds them."""

from torch import Tensor

from .signal import Signal

_SHARE, _HALF_AT = 0.8, 0.5  # of the patches' estimate, and the count at which it is half that
_SMALLEST = 80  # pixels on a side: a smaller image has too few repeats to pay for the search
_LEAST_SHARE = 0.45  # on average, where the light is
_MARGIN = 16  # pixels around the light that are searched; dark ground beyond is left alone
_FEEDBACK = 0.65  # the share of the noise that the patches are given back
_PATCH, _STRIDE, _GROUP, _STRENGTH = 6, 4, 48, 1.7


def blended(image: Tensor, other: Tensor, share: Tensor | float, variance: Tensor) -> Tensor:
    """Where the two differ by more than a pixel's noise, as around a star, `image` stands."""
    change = other - image
    return image + share * change / (1 + (change.square() / variance.clamp(min=1e-30)).square())


def _around(marked: Tensor) -> tuple[slice, ...]:
    """The box that holds the marked pixels, with a margin."""
    places = (marked.any(axis).nonzero() for axis in (1, 0))
    return tuple(slice(max(int(at[0]) - _MARGIN, 0), int(at[-1]) + _MARGIN) for at in places)


def with_patches(signal: Signal, image: Tensor) -> Tensor:
    """For a single plane. The image is the pilot that groups the patches and weighs them."""
    if min(image.shape[-2:]) < _SMALLEST:
        return image
    light, weight = image.relu(), signal.weight.clamp(min=0.1)
    variance = (light + signal.variance + 0.01) / weight
    clarity = light.square() / variance
    share = _SHARE * clarity / (clarity + _HALF_AT)
    if ((share - _LEAST_SHARE) * share).sum() <= 0:
        return image
    from ..nonlocal_estimate.filters import Ridge
    from ..nonlocal_estimate.passes import Pass

    noise = (signal.photons - signal.weight * light) / weight
    guide = 2 * (light + signal.variance + 0.15 * noise + 3 / 8).relu().sqrt()
    planes = (guide, light + _FEEDBACK * noise, light, _FEEDBACK**2 * variance)
    one_pass = Pass(_PATCH, _STRIDE, [(Ridge(_GROUP, _STRENGTH), 1.0)], alike=0.05)
    lit, found = _around(share[0, 0] > _LEAST_SHARE), image.clone()
    found[0, 0][lit] = one_pass(*(plane[0, 0][lit].contiguous() for plane in planes))
    return blended(image, found, share, variance)
