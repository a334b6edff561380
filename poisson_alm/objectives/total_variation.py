"""Isotropic total variation."""

import numpy as np
import torch
from torch import Tensor

from .._kernels import band_height, has_kernels, in_threads, lean_finite_kernel
from .splitting import Ascent, Dual, Metric, NormObjective

_BLOCK = 8  # rows in one flat loop


class TotalVariation(NormObjective):
    """sum |grad u|, with forward differences that are zero across the border.

    It keeps edges and makes the rest flat.

    Examples:
        >>> import torch
        >>> from poisson_alm.objectives import TotalVariation
        >>> float(TotalVariation()(torch.tensor([[0.0, 3.0], [0.0, 3.0]])))
        6.0
    """

    coarsens = True

    def transform(self, image: Tensor) -> Tensor:
        result = image.new_zeros((2, *image.shape))
        result[0, ..., :-1, :].copy_(image[..., 1:, :]).sub_(image[..., :-1, :])
        result[1, ..., :-1].copy_(image[..., 1:]).sub_(image[..., :-1])
        return result

    def adjoint(self, variable: Tensor) -> Tensor:
        down, right, result = variable[0, :-1], variable[1, :, :-1], torch.zeros_like(variable[0])
        result[1:].add_(down)
        result[:-1].sub_(down)
        result[:, 1:].add_(right)
        result[:, :-1].sub_(right)
        return result

    def lengths(self, variable: Tensor) -> Tensor:
        if variable.requires_grad:  # the gradient of a complex modulus at 0 is 0, not NaN
            return torch.complex(variable[0], variable[1]).abs()
        return variable[0].square().addcmul_(variable[1], variable[1]).sqrt_()

    def preimage(self, pull: Tensor) -> Tensor:
        from scipy.fft import dctn, idctn

        # The cosine transform diagonalises K^T K.
        rows, columns = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in pull.shape)
        eigenvalues = rows[:, None] + columns
        eigenvalues[0, 0] = np.inf
        spectrum = dctn(pull.cpu().numpy())
        spectrum /= eigenvalues
        return self.transform(torch.from_numpy(idctn(spectrum, overwrite_x=True)).to(pull.device))

    def metric(self, image: Tensor, noise: Tensor, unit: float) -> Metric:
        noise = (noise.square() + 0.1 * unit**2).sqrt()
        # A nearly flat image needs short steps, and one of high contrast long ones.
        contrast = (image.var(correction=0) / noise.square().mean()).sqrt().clamp(1e-3, 100)
        scale = noise * contrast**0.35 / 2.5
        return Metric(scale, load=4.0, strength=1.0, falloff=0.5, steps=80, averaged=True, rest=3)

    def dual(self, variable: Tensor | None, image: Tensor, scale: Tensor) -> Dual:
        y = (
            scale.new_zeros((2, *image.shape))
            if variable is None
            else variable.to(scale, copy=True)
        )
        pull = self.adjoint(y)
        steps = 1 / (2 * scale + self.transform(scale).amax(0))
        first = self.transform(image).to(scale)

        def ascend(extrapolated: Tensor, relaxation: float) -> None:
            moved = y + steps * (first + self.transform(extrapolated))
            y.lerp_(moved / self.lengths(moved).clamp(min=1), relaxation)
            pull.copy_(self.adjoint(y))

        if not has_kernels(image):
            return Dual(y, pull, ascend)
        return Dual(y, pull, _in_bands(*(part.numpy() for part in (y, first, steps, pull))))


def _in_bands(y: np.ndarray, first: np.ndarray, steps: np.ndarray, pull: np.ndarray) -> Ascent:
    tall, width = band_height(*pull.shape), pull.shape[1]
    tops = range(0, len(pull), tall)
    has_right = np.tile(np.arange(width) < width - 1, _BLOCK).astype(pull.dtype)
    planes = (*y, *first, steps, pull)
    bands = {top: [plane[top : top + tall].ravel() for plane in planes] for top in tops}

    def ascend(extrapolated: Tensor, relaxation: float) -> None:
        move, share = extrapolated.numpy().ravel(), pull.dtype.type(relaxation)

        def run(top: int) -> None:
            _ascend(move[top * width :], share, width, has_right, *bands[top])

        if len(tops) == 1:
            run(0)
        else:
            in_threads(run, tops)
            pull[tall::tall] += y[0, tall - 1 : -1 : tall]

    return ascend


@lean_finite_kernel
def _ascend(
    move: np.ndarray,
    relaxation: float,
    width: int,
    has_right: np.ndarray,
    downs: np.ndarray,
    rights: np.ndarray,
    first_downs: np.ndarray,
    first_rights: np.ndarray,
    steps: np.ndarray,
    pull: np.ndarray,
) -> None:
    """One flat band. `move` goes on below it, and the pull from the band above is left out."""
    one, at = move.dtype.type(1), 0
    while at < len(pull):
        # The image's last row has nothing below it, and its last pixel nothing to its right.
        above_last = len(move) - width - at
        count = min(len(has_right), len(pull) - at, above_last if above_last else width)
        here, after, below = move[at:], move[at + 1 :], move[at + (width if above_last else 0) :]
        down, right, step = downs[at:], rights[at:], steps[at:]
        first_down, first_right = first_downs[at:], first_rights[at:]
        for x in range(min(count, len(after))):
            a = down[x] + step[x] * (first_down[x] + (below[x] - here[x]))
            b = right[x] + step[x] * (first_right[x] + has_right[x] * (after[x] - here[x]))
            shrink = one / np.sqrt(max(a * a + b * b, one))
            down[x] += relaxation * (a * shrink - down[x])
            right[x] += relaxation * (b * shrink - right[x])
        out, next_right, skip = pull[at:], right[1:], 0 if at else width
        out[0], later = -down[0] - right[0], out[1:]
        for x in range(count - 1):
            later[x] = right[x] - next_right[x] - down[x + 1]
        above, lower = downs[at + skip - width :], out[skip:]
        for x in range(count - skip):
            lower[x] += above[x]
        at += count
