"""Richardson-Lucy and Poisson-TV, with the light outside the field among their unknowns."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from poisson_alm.multiscale.blur import Blur

Score = Callable[[np.ndarray], float]  # higher is better


def iterates(
    counts: np.ndarray, psf: np.ndarray, weight: float = 0.0, momentum: bool = True
) -> Iterator[np.ndarray]:
    """Multiplicative steps on KL(counts, Hu) + weight * TV(u), from a flat image."""
    shape, y = counts.shape, torch.tensor(counts.reshape(-1, *counts.shape[-2:])).float()
    blur = Blur(torch.tensor(psf.reshape(-1, *psf.shape[-2:])).float(), y.shape)
    seen = blur.valid_adjoint(torch.ones_like(y)).clamp(min=1e-4)
    inner = [slice(n // 2, n // 2 + m) for n, m in zip(blur.psf.shape, y.shape, strict=True)]
    image = ahead = torch.full_like(seen, float(y.mean()))
    for step in range(1, 10**6):
        gain, loss = blur.valid_adjoint(y / blur.valid(ahead).clamp(min=1e-9)).clamp(min=0), seen
        if weight:
            pull, hold = _split_gradient(ahead, 0.003 * float(y.mean()))
            gain, loss = gain + weight * pull, loss + weight * hold
        new = (ahead * gain / loss).clamp(min=1e-12)
        ahead = new * (new / image).clamp(max=2) ** (step / (step + 3)) if momentum else new
        image = new
        yield image[*inner].numpy().reshape(shape)


def _split_gradient(image: Tensor, corner: float) -> tuple[Tensor, Tensor]:
    """The gradient of the smoothed total variation is `hold - pull`, and both are positive."""
    axes = [axis for axis in range(3) if image.shape[axis] > 1]
    rises = [image.diff(dim=a, append=image.narrow(a, -1, 1)) for a in axes]
    inverse = (sum(rise.square() for rise in rises) + torch.tensor(corner**2)).rsqrt()
    pull, hold = torch.zeros_like(image), torch.zeros_like(image)
    for axis in axes:
        length = image.shape[axis] - 1
        link = inverse.narrow(axis, 0, length)
        both = link * (image.narrow(axis, 0, length) + image.narrow(axis, 1, length))
        for side in (0, 1):
            pull.narrow(axis, side, length).add_(both)
            hold.narrow(axis, side, length).add_(2 * link * image.narrow(axis, side, length))
    return pull, hold


def _best(images: Iterator[np.ndarray], score: Score, most: int) -> float:
    best, found = -np.inf, 0
    for step, image in enumerate(islice(images, most)):
        if (value := score(image)) > best:
            best, found = value, step
        elif step > 1.5 * found + 15:
            break
    return best


def richardson_lucy(counts: np.ndarray, psf: np.ndarray, score: Score) -> float:
    """The best of 200 plain steps, and of 400 with momentum, which equal some 20,000 plain ones."""
    plain = _best(iterates(counts, psf, momentum=False), score, 200)
    return max(plain, _best(iterates(counts, psf), score, 400))


def poisson_tv(counts: np.ndarray, psf: np.ndarray, score: Score) -> float:
    """At the best weight, to a factor of 2, and the best of 300 steps with momentum."""
    scores: dict[int, float] = {}
    first, power = 0.1 * counts.mean() ** -0.55, 0
    while True:
        for near in (power - 1, power, power + 1):
            if near not in scores:
                scores[near] = _best(iterates(counts, psf, first * 2.0**near), score, 300)
        if scores[better := max(scores, key=scores.__getitem__)] < scores[power] + 0.01:
            return scores[better]
        power = better
