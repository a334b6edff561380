"""Isotropic total variation."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._kernels import band_height, finite_kernel, has_kernels, in_threads
from .splitting import Ascent, Dual, Metric, NormObjective


class TotalVariation(NormObjective):
    """sum |grad u|, with forward differences that are zero across the border.

    It keeps edges and makes the rest flat.
    """

    coarsens = True

    def transform(self, image: Tensor) -> Tensor:
        down = F.pad(image.diff(dim=-2), (0, 0, 0, 1))
        return torch.stack([down, F.pad(image.diff(dim=-1), (0, 1))])

    def adjoint(self, variable: Tensor) -> Tensor:
        down, right = F.pad(variable[0, :-1], (0, 0, 1, 1)), F.pad(variable[1, :, :-1], (1, 1))
        return -down.diff(dim=0) - right.diff(dim=1)

    def lengths(self, variable: Tensor) -> Tensor:
        if variable.requires_grad:  # the gradient of a complex modulus at 0 is 0, not NaN
            return torch.complex(variable[0], variable[1]).abs()
        return torch.addcmul(variable[0].square(), variable[1], variable[1]).sqrt_()

    def preimage(self, pull: Tensor) -> Tensor:
        from scipy.fft import dctn, idctn

        # The cosine transform diagonalises K^T K.
        rows, columns = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in pull.shape)
        eigenvalues = rows[:, None] + columns
        eigenvalues[0, 0] = np.inf
        potential = idctn(dctn(pull.cpu().numpy()) / eigenvalues)
        return self.transform(torch.from_numpy(potential).to(pull.device))

    def metric(self, image: Tensor, noise: Tensor, unit: float) -> Metric:
        noise = (noise.square() + 0.1 * unit**2).sqrt()
        # A nearly flat image needs short steps, and one of high contrast long ones.
        contrast = (image.var(correction=0) / noise.square().mean()).sqrt().clamp(1e-3, 100)
        scale = noise * contrast**0.35 / 2.5
        return Metric(scale, load=4.0, strength=1.0, falloff=0.5, steps=80, averaged=True, rest=3)

    def dual(self, variable: Tensor | None, image: Tensor, scale: Tensor) -> Dual:
        y = image.new_zeros((2, *image.shape)) if variable is None else variable.clone()
        pull = self.adjoint(y)
        steps = 1 / (2 * scale + self.transform(scale).amax(0))

        def ascend(extrapolated: Tensor, relaxation: float) -> None:
            moved = y + steps * self.transform(extrapolated)
            y.lerp_(moved / self.lengths(moved).clamp(min=1), relaxation)
            pull.copy_(self.adjoint(y))

        if not has_kernels(image):
            return Dual(y, pull, ascend)
        return Dual(y, pull, _in_bands(y.numpy(), steps.float().numpy(), pull.numpy()))


def _in_bands(y: np.ndarray, steps: np.ndarray, pull: np.ndarray) -> Ascent:
    tall = band_height(*pull.shape)
    tops, planes = range(0, len(pull), tall), (y[0], y[1], steps, pull)
    bands = {top: [plane[top : top + tall] for plane in planes] for top in tops}

    def ascend(extrapolated: Tensor, relaxation: float) -> None:
        image = extrapolated.numpy()
        if len(tops) == 1:
            _ascend(image, relaxation, *planes)
        else:
            in_threads(lambda top: _ascend(image[top:], relaxation, *bands[top]), tops)
            pull[tall::tall] += y[0, tall - 1 : -1 : tall]

    return ascend


@finite_kernel
def _ascend(
    image: np.ndarray,
    relaxation: float,
    downs: np.ndarray,
    rights: np.ndarray,
    steps: np.ndarray,
    pull: np.ndarray,
) -> None:
    """One band. `image` goes on below it, and the pull from the band above is left out."""
    height, width = pull.shape
    across = np.zeros(width)
    for row in range(height):
        here, below = image[row], image[min(row + 1, len(image) - 1)]
        down, right, step, out = downs[row], rights[row], steps[row], pull[row]
        for x in range(width - 1):
            across[x] = here[x + 1] - here[x]
        for x in range(width):
            a, b = down[x] + step[x] * (below[x] - here[x]), right[x] + step[x] * across[x]
            # Single precision makes the root and the division three times faster.
            shrink = np.float32(1) / np.sqrt(np.float32(max(a * a + b * b, 1.0)))
            down[x] += relaxation * (a * shrink - down[x])
            right[x] += relaxation * (b * shrink - right[x])
        above, weight = downs[max(row - 1, 0)], 1.0 if row else 0.0
        out[0] = weight * above[0] - down[0] - right[0]
        for x in range(width - 1):
            out[x + 1] = weight * above[x + 1] - down[x + 1] - right[x + 1] + right[x]
