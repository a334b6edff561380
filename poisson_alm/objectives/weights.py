"""The weights of the noise-weighted projection."""

import torch.nn.functional as F
from torch import Tensor

from ..multiscale import Observation

_DARK_VARIANCE = 0.5  # photons squared: an empty area must still be able to move
_LEAST_EXPOSURE = 0.25  # of the mean: corrections would otherwise pile up on barely exposed pixels
_SIGMAS = 3.0


def noise_weights(observation: Observation, image: Tensor) -> Tensor:
    """1 / each pixel's variance, at the brighter of the image and the lightly blurred counts.

    A projection moves each pixel of a region in proportion to its variance, so a star that the
    image has too faint gets its photons back, and the sky in the same regions does not. The
    blurred value is kept within reach of the pixel's own count: a hot pixel lends no variance
    to its neighbours. Where the image misses a count by more than noise explains, the square of
    the excess is added: that pixel is known to be wrong, and moves before any other.
    """
    signal = observation.counts
    if observation.background is not None:
        signal = signal - observation.background
    spread = observation.counts.clamp(min=0) + _DARK_VARIANCE
    if observation.read_variance is not None:
        spread += observation.read_variance
    reach = spread.sqrt_().mul_(_SIGMAS)
    miss = (signal - observation.expose(image)).abs_().sub_(reach).clamp_(min=0)
    if (exposure := observation.exposure) is None:
        rows, columns = (_blur(signal.new_ones(1, length))[0] / 2 for length in signal.shape)
        blurred = _blur(signal).div_(rows[:, None]).div_(columns)
        blurred = blurred.clamp_(signal - reach, signal + reach)
    else:
        blurred = _blur(signal) / _blur(exposure)
        blurred = blurred.clamp((signal - reach) / exposure, (signal + reach) / exposure)
        blurred.masked_fill_(exposure == 0, 0.0)
        miss /= exposure.clamp(min=_LEAST_EXPOSURE * observation.mean_exposure)
    variance = observation.variance(blurred.clamp_(min=image), _DARK_VARIANCE, _LEAST_EXPOSURE)
    return variance.addcmul_(miss, miss).reciprocal_()


def _blur(plane: Tensor) -> Tensor:
    """The 3 x 3 binomial filter, not normalised."""
    plane = F.pad(plane, (1, 1, 1, 1))
    plane = (plane[:-2] + plane[2:]).add_(plane[1:-1], alpha=2)
    return (plane[:, :-2] + plane[:, 2:]).add_(plane[:, 1:-1], alpha=2)
