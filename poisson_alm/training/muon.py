"""Muon (Jordan and others, 2024): momentum, with each layer's step made nearly orthogonal."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor


def orthogonalised(matrices: Tensor) -> Tensor:
    """Newton-Schulz steps that move the singular values of (n, rows, columns) towards 1.

    Each step is X <- P X for a polynomial P of X X^T, so all five are done on that small matrix.
    """
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalised(matrices.mT).mT
    x = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    gram, product = x @ x.mT, None
    for step in range(5):
        factor = torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        factor.diagonal(dim1=1, dim2=2).add_(3.4445)
        product = factor if product is None else factor @ product
        gram = factor @ gram @ factor if step < 4 else gram
    return product @ x


class Muon(torch.optim.Optimizer):
    """For matrices and for the kernels of convolutions, which torch's own Muon does not take."""

    def __init__(self, kernels: Iterable[Tensor], lr: float, decay: float):
        super().__init__(kernels, {"lr": lr, "decay": decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            alike = defaultdict(list)
            for kernel in group["params"]:
                if kernel.grad is not None:
                    state = self.state[kernel]
                    if not state:
                        state["momentum"] = torch.zeros_like(kernel)
                    ahead = kernel.grad.lerp(state["momentum"].lerp_(kernel.grad, 0.05), 0.95)
                    alike[kernel.shape].append((kernel, ahead.movedim(1, -1).flatten(1)))
            for members in alike.values():
                steps = orthogonalised(torch.stack([m for _, m in members]))
                rate = group["lr"] * max(1, steps.shape[1] / steps.shape[2]) ** 0.5
                for (kernel, _), step in zip(members, steps, strict=True):
                    laid_out = kernel.mul_(1 - group["lr"] * group["decay"]).movedim(1, -1)
                    laid_out.sub_(step.reshape(laid_out.shape), alpha=rate)
