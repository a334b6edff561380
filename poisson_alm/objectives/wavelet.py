"""The L1 norm of Haar wavelet coefficients."""

from functools import lru_cache

import torch
from torch import Tensor

from .splitting import Dual, Metric, NormObjective

Rotation = tuple[int, Tensor, Tensor]


@lru_cache(maxsize=8)
def _rotations(size: tuple[int, ...], device: torch.device) -> list[tuple[Rotation, Rotation]]:
    """For each level and axis: its length, and the cosine and sine that rotate each pair.

    An odd length carries its last value over. Pairs are then weighted by the pixels that they
    stand for, which keeps the transform orthonormal and the details of a constant zero.
    """
    with torch.inference_mode(False):
        masses = [torch.ones(length, dtype=torch.float64, device=device) for length in size]
        levels = []
        while max(map(len, masses)) > 1:
            level = []
            for axis, mass in enumerate(masses):
                paired = len(mass) // 2 * 2
                first, second = mass[:paired:2], mass[1:paired:2]
                total = first + second
                level.append((len(mass), (first / total).sqrt(), (second / total).sqrt()))
                masses[axis] = torch.cat([total, mass[paired:]])
            levels.append((level[0], level[1]))
    return levels


def _split(values: Tensor, rotation: Rotation) -> Tensor:
    """One level along the last axis: averages, then details."""
    cos, sin = (part.to(values.dtype) for part in rotation[1:])
    paired = 2 * len(cos)
    first, second = values[..., :paired:2], values[..., 1:paired:2]
    parts = [cos * first + sin * second, values[..., paired:], sin * first - cos * second]
    return torch.cat(parts, dim=-1)


def _merge(values: Tensor, rotation: Rotation) -> Tensor:
    length, cos, sin = rotation
    pairs = len(cos)
    average, detail = values[..., :pairs], values[..., length - pairs :]
    merged = torch.stack([cos * average + sin * detail, sin * average - cos * detail], dim=-1)
    return torch.cat([merged.flatten(-2), values[..., pairs : length - pairs]], dim=-1)


def haar(image: Tensor) -> Tensor:
    """The orthonormal Haar transform, to full depth, of an image of any size."""
    result = image.clone()
    for rows, columns in _rotations(image.shape[-2:], image.device):
        block = result[..., : rows[0], : columns[0]]
        block.copy_(_split(_split(block, columns).mT, rows).mT)
    return result


def inverse_haar(coefficients: Tensor) -> Tensor:
    result = coefficients.clone()
    for rows, columns in reversed(_rotations(result.shape[-2:], result.device)):
        block = result[..., : rows[0], : columns[0]]
        block.copy_(_merge(_merge(block.mT, rows).mT, columns))
    return result


class WaveletL1(NormObjective):
    """The sum of the absolute orthonormal Haar coefficients. It gives a sparse, blocky picture.

    Examples:
        >>> import torch
        >>> from poisson_alm.objectives import WaveletL1
        >>> round(float(WaveletL1()(torch.full((2, 2), 3.0))), 3)
        6.0
    """

    def transform(self, image: Tensor) -> Tensor:
        return haar(image)

    def adjoint(self, variable: Tensor) -> Tensor:
        return inverse_haar(variable)

    def lengths(self, variable: Tensor) -> Tensor:
        return variable.abs()

    def preimage(self, pull: Tensor) -> Tensor:
        return haar(pull)

    def ceiling(self, extent: Tensor) -> float:
        # u_i <= f(u), and zeros there would cost this at most.
        return float(extent.numel() ** 0.5 * extent.norm())

    def metric(self, image: Tensor, noise: Tensor, unit: float) -> Metric:
        scale = torch.full_like(noise, float(noise.square().mean().sqrt()))
        return Metric(
            scale, load=1.0, strength=1.0, falloff=0.5, steps=50, adaptive=True, averaged=True
        )

    def dual(self, variable: Tensor | None, image: Tensor, scale: Tensor) -> Dual:
        y = torch.zeros_like(image) if variable is None else variable.clone()
        pull, step = inverse_haar(y), 1 / float(scale.flatten()[0])

        def ascend(extrapolated: Tensor, relaxation: float) -> None:
            y.lerp_((y + step * haar(image + extrapolated)).clamp_(-1, 1), relaxation)
            pull.copy_(inverse_haar(y))

        return Dual(y, pull, ascend)
