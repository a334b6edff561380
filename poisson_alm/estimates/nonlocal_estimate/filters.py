"""Two ways to denoise a group of similar patches, in plain torch.

A group is a matrix with one patch a row. Each filter returns the denoised patches and the
weight, one over the remaining variance, with which each enters the picture.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from .filter_kernels import RIDGE_FLOOR


@cache
def cosine_basis(patch: int) -> np.ndarray:
    """The orthonormal 2-D DCT of a flattened patch."""
    n = np.arange(patch)
    rows = np.cos(np.pi * n[:, None] * (n + 0.5) / patch)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return np.kron(rows, rows).astype(np.float32)


@cache
def haar_basis(group: int) -> np.ndarray:
    """The orthonormal Haar transform of a power of two."""
    rows = np.ones((1, 1))
    while len(rows) < group:
        rows = np.vstack([np.kron(rows, [1, 1]), np.kron(np.eye(len(rows)), [1, -1])]) / 2**0.5
    return rows.astype(np.float32)


@dataclass(frozen=True)
class Collaborative:
    """Shrinkage of the group's 3-D spectrum (Dabov, Foi, Katkovnik and Egiazarian, 2007).

    A coefficient is kept by p^2 / (p^2 + strength * variance), with p that of the pilot; or, if
    `hard`, when its own square exceeds strength * variance.
    """

    group: int
    strength: float
    hard: bool = False

    def __call__(
        self, data: Tensor, pilot: Tensor, variance: Tensor, patch: int
    ) -> tuple[Tensor, Tensor]:
        across = torch.from_numpy(haar_basis(self.group)).to(data)
        within = torch.from_numpy(cosine_basis(patch)).to(data)
        spectrum = across @ data @ within.T
        noise = variance.mean(1)[:, None, None]
        if self.hard:
            kept = (spectrum.square() > self.strength * noise).to(data)
        else:
            power = (across @ pilot @ within.T).square()
            kept = power / (power + self.strength * noise)
        kept[:, 0, 0] = 1  # the group's flux
        weights = 1 / (noise[:, 0] * kept.square().sum((1, 2))[:, None])
        return across.T @ (kept * spectrum) @ within, weights.expand_as(variance)


@dataclass(frozen=True)
class Ridge:
    """Each patch as a combination of its group (Herbreteau and Kervrann, 2022).

    With X the pilot and D the patches' summed variances times `strength`, the combination that
    minimises the expected error is I - D (X X^T + loading D)^-1. Its rows are made to sum to 1,
    which keeps a flat group's flux. A `loading` below 1 is for a pilot that is itself noisy.
    """

    group: int
    strength: float
    loading: float = 1.0

    def __call__(
        self, data: Tensor, pilot: Tensor, variance: Tensor, patch: int
    ) -> tuple[Tensor, Tensor]:
        centred = pilot - pilot.mean(1, keepdim=True)
        gram = centred @ centred.mT
        noise = self.strength * patch**2 * variance
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal += self.loading * noise + RIDGE_FLOOR * diagonal.sum(1, keepdim=True)
        inverse = torch.cholesky_inverse(torch.linalg.cholesky_ex(gram).L)
        sums = inverse.sum(2, keepdim=True)
        inverse = inverse - sums * (sums / sums.sum(1, keepdim=True)).mT
        mixing = torch.eye(self.group).to(data) - noise[..., None] * inverse
        return mixing @ data, 1 / (mixing.square() * variance[:, None]).sum(2)
