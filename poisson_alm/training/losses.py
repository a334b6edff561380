"""What training minimises. Each is a squared error, so the network learns the posterior mean."""

from torch import Tensor

from ..estimates.learned.signal import Signal

_SAMPLE = (1, 2, 3)

_STAR = 30.0  # times the typical variance: a brighter pixel's error counts against its own noise
_BESIDE_SUPERVISED = 60.0  # gives the two losses gradients of about one size


def held_out_weights(estimate: Tensor, signal: Signal) -> Tensor:
    """1 but on stars. They depend on the signal alone, so they favour no answer."""
    variance = signal.weight * estimate.detach().clamp(min=0) + signal.variance
    typical = variance.sqrt().mean(_SAMPLE, keepdim=True).square() + 1e-3
    return 1 / (1 + variance / (_STAR * typical))


def thinned_loss(
    estimate: Tensor, signal: Signal, target: Tensor, importance: Tensor | None = None
) -> Tensor:
    """The target is other photons of the same scene; without an importance, it is the truth."""
    if importance is None:
        return supervised_loss(estimate, signal, target)
    error = held_out_weights(estimate, signal) * (signal.weight * estimate - target).square()
    return _BESIDE_SUPERVISED * (importance * error).mean(_SAMPLE)


def supervised_loss(estimate: Tensor, signal: Signal, truth: Tensor) -> Tensor:
    """For each sample, about the logarithm of its error, so that a decibel counts alike in all.

    A pixel's error is measured against its noise where it is far brighter than its image, or
    stars would count for everything. Below the error that is usual for the image's brightness
    the loss flattens, or empty fields would.
    """
    typical = truth.sqrt().mean(_SAMPLE, keepdim=True).square() + 1e-3
    extra = signal.variance.mean(_SAMPLE, keepdim=True)
    brightness = (estimate.detach().clamp(min=0) + 0.1 * truth) / 1.1
    noise = 0.6 * typical + 0.4 * brightness + extra
    counted = (signal.weight + 0.02 / (1 + typical)).clamp(max=1)  # holes only have to be tame
    error = (counted * (estimate - truth).square() / noise).mean(_SAMPLE)
    usual = (0.022 * (typical.square() / (typical + extra)) ** 0.45).clamp(max=0.5).flatten()
    return (error / (usual * truth.shape[1] ** -0.3) + 0.5).log()
