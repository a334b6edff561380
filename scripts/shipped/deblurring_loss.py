"""What the deconvolution network minimises."""

import torch
import torch.nn.functional as F
from torch import Tensor

from poisson_alm.estimates.deblurring.network import Blurred
from poisson_alm.estimates.learned.signal import blur

_SAMPLE = (1, 2, 3)
_BLOCK = 16  # pixels on a side


def deblurring_loss(rounds: Tensor, blurred: Blurred, truth: Tensor) -> Tensor:
    """For each sample, the logarithms of three errors, averaged over the rounds.

    The squared error is what stars and edges decide. The second error is relative to the
    brightness, and each block has its own logarithm, so it sees a false spot on the sky. The third
    sees only dips below the truth's darkest neighbour, which are dark rings. All flatten for an
    empty field.
    """
    signal = blurred.signal
    typical = truth.sqrt().mean(_SAMPLE, keepdim=True).square() + 1e-3
    usual = typical + 0.3 * signal.variance.mean(_SAMPLE, keepdim=True).sqrt()
    counted = (blur(signal.weight, 1, 2) * 2 + 0.02 / (1 + typical)).clamp(max=1)
    error = counted * (rounds - truth).square() / (0.05 * usual**0.65).square()
    relative = (2 * typical + usual) / (usual + rounds.detach().abs() + truth)
    ground = -F.max_pool2d(-truth, 3, 1, 1)
    dip = (ground - rounds).relu() / (ground + 0.2 * usual)
    rings = counted * (dip / 0.15).square().log1p()
    depth, height, width = (-(-length // _BLOCK) for length in truth.shape[1:])
    blocks = (depth, height, width)
    plain, faint, ringing = (
        F.adaptive_avg_pool3d(part, size).log1p().mean((2, 3, 4))
        for part, size in ((error, (1, 1, 1)), (error * relative, blocks), (rings, blocks))
    )
    weights = torch.arange(2, 2 + len(rounds)).to(rounds)
    return weights @ (0.65 * plain + 0.35 * faint + 0.4 * ringing) / weights.sum()
