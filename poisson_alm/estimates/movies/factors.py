"""The low-rank factorisation of one patch: traces (rank, T) and footprints (rank, pixels).

The patch's values have noise of variance 1. Traces and footprints are denoised in turn. Each step
takes out the echo of its own noise, which is Onsager's term in approximate message passing.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..learned.inference import run_network
from ..learned.network import Network
from ..learned.signal import Signal, as_counts, from_counts
from .registration import blurred, gaussian_matrix
from .traces import cosine_transform, denoised_traces, wiener

_MOST = 48  # components
_EDGE = 0.75  # of a bound on the noise's largest singular value
_FAINTEST = 8.0  # the energy of a denoised factor, in noise variances


class Factors(NamedTuple):
    """In half precision, since a long window has many."""

    traces: Tensor
    footprints: Tensor

    def frames(self, some: slice) -> Tensor:
        return self.traces[:, some].float().T @ self.footprints.float()


def factorised(
    values: Tensor, missing: Tensor | None, skew: Tensor, network: Network, rounds: int
) -> Factors:
    """`values` is (T, h, w), and 0 where it is `missing`. `skew` is each pixel's skewness."""
    shape, z, skew = values.shape[1:], values.flatten(1), skew.reshape(-1, 1)
    footprints = _first_footprints(values)
    if not len(footprints):
        return Factors(z.new_zeros(0, len(z)), z.new_zeros(0, z.shape[1]))
    raw = footprints @ z.T
    left, strengths, _ = torch.linalg.svd(wiener(raw)[0], full_matrices=False)
    turn = _varimax((left * strengths).T @ footprints) @ left.T
    footprints, raw = turn @ footprints, turn @ raw
    for _ in range(rounds):
        traces = denoised_traces(raw, footprints.pow(3) @ skew)
        z = _filled(z, missing, traces, footprints)
        basis, noisy = _projected(z, traces, raw, footprints)
        sharp = _denoised_footprints(noisy.view(-1, *shape), network).flatten(1)
        z = _filled(z, missing, basis, sharp)
        footprints, raw = _projected(z.T, sharp, noisy, basis)
    traces = denoised_traces(raw, footprints.pow(3) @ skew)
    # The mean of the last two steps' estimates, with its scale shared between the factors.
    both = torch.cat([traces, basis]), torch.cat([footprints, sharp]) / 2
    balance = (
        both[1].norm(dim=1, keepdim=True) / (both[0].norm(dim=1, keepdim=True) + 1e-9)
    ).sqrt() + 1e-9
    return Factors(
        (both[0] * balance).clamp(-6e4, 6e4).half(), (both[1] / balance).clamp(-6e4, 6e4).half()
    )


def _filled(z: Tensor, missing: Tensor | None, traces: Tensor, footprints: Tensor) -> Tensor:
    return z if missing is None else z.where(~missing.flatten(1), traces.T @ footprints)


def _projected(z: Tensor, clean: Tensor, noisy: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
    """An orthonormal basis near the `clean` factors, and the other side's factors in it.

    `clean` was denoised from `noisy`, which is z in the `other` side's last basis.
    """
    energy = clean.square().sum(1)
    alive = (energy > _FAINTEST) | (energy == energy.max())
    clean, noisy, other = clean[alive], noisy[alive], other[alive]
    # For a posterior mean, this product is the degrees of freedom that it took from the noise.
    freedom = (clean * (noisy - clean)).sum(1, keepdim=True).clamp(0, clean.shape[1])
    values, vectors = torch.linalg.eigh((clean @ clean.T).double())
    whitener = (
        vectors * values.clamp(min=1e-9 * float(values[-1]) + 1e-12).rsqrt() @ vectors.T
    ).float()
    return whitener @ clean, whitener @ (clean @ z - freedom * other)


def _denoised_footprints(images: Tensor, network: Network) -> Tensor:
    sign = torch.where(images.pow(3).sum((1, 2), keepdim=True) < 0, -1.0, 1.0)
    least = (sign * images).amin((1, 2), keepdim=True)
    photons = as_counts(sign * images - least)[:, None]
    signal = Signal(photons, torch.ones_like(photons), torch.zeros_like(photons))
    return sign * (least + from_counts(run_network(network, signal)[:, 0]))


def _first_footprints(values: Tensor) -> Tensor:
    """Orthonormal, from a copy that is smoothed in space, and in time by its own spectrum."""
    frames = len(values)
    spectrum = cosine_transform(blurred(values, 1.0).flatten(1), axis=0)
    spatial = torch.outer(
        *(torch.linalg.eigvalsh(gaussian_matrix(n, 1.0)) for n in values.shape[1:])
    ).square()
    power = gaussian_matrix(frames, frames / 100) @ spectrum.square().sum(1) / spatial.sum()
    excess = (power - 1).relu()
    temporal = excess / (excess + excess.quantile(0.97).clamp(min=0.03)) + 0.02
    spectrum *= temporal.sqrt()[:, None]
    most = min(_MOST, frames // 2, spatial.numel() // 2)
    basis = torch.randn(most + 8, frames, generator=torch.Generator().manual_seed(0)) @ spectrum
    for _ in range(2):  # subspace iteration
        basis = torch.linalg.qr(spectrum.T @ (spectrum @ basis.T))[0].T
    scores = spectrum @ basis.T
    energies, vectors = torch.linalg.eigh((scores.T @ scores).double())
    edge = (temporal.sum() * spatial.max()).sqrt() + (spatial.sum() * temporal.max()).sqrt()
    rank = min(int((energies > (_EDGE * edge) ** 2).sum()), most)
    return (vectors.T.float() @ basis).flip(0)[:rank]


def _varimax(rows: Tensor, steps: int = 15) -> Tensor:
    """The rotation under which these rows are sparsest, as single cells are."""
    turn, rows = torch.eye(len(rows)), rows / (rows.abs().max() + 1e-30)
    for _ in range(steps):
        turned = turn @ rows
        squares = turned.square()
        left, _, right = torch.linalg.svd(
            (turned * (squares - squares.mean(1, keepdim=True))) @ rows.T
        )
        turn = left @ right
    return turn
