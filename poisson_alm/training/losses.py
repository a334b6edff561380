"""What training minimises. Each is a squared error, so the network learns the posterior mean."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..estimates.deblurring.network import Blurred
from ..estimates.learned.signal import Signal, blur

_SAMPLE = (1, 2, 3)

_BLOCK = 16  # pixels on a side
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


def deblurring_loss(rounds: Tensor, blurred: Blurred, truth: Tensor) -> Tensor:
    """For each sample, the logarithms of two errors, averaged over the rounds.

    The squared error is what stars and edges decide. The second error is relative to the
    brightness, and each block has its own logarithm, so it sees a dark ring or a false spot on the
    sky. Both flatten for an empty field.
    """
    signal = blurred.signal
    typical = truth.sqrt().mean(_SAMPLE, keepdim=True).square() + 1e-3
    hidden = 0.3 * signal.variance.mean(_SAMPLE, keepdim=True).sqrt()
    floor = (0.05 * (typical + hidden) ** 0.65).square()
    counted = (blur(signal.weight, 1, 2) * 2 + 0.02 / (1 + typical)).clamp(max=1)
    error = counted * (rounds - truth).square() / floor
    relative = (3 * typical + hidden) / (typical + hidden + rounds.detach().abs() + truth)
    plain = error.mean((2, 3, 4)).log1p()
    depth, height, width = (-(-length // _BLOCK) for length in truth.shape[1:])
    blocks = F.adaptive_avg_pool3d(error * relative, (depth, height, width))
    faint = blocks.log1p().mean((2, 3, 4))
    weights = torch.arange(2, 2 + len(rounds)).to(rounds)
    return weights @ (0.55 * plain + 0.45 * faint) / weights.sum()
