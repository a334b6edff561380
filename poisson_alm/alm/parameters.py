"""A module's parameters as the variable of a problem."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .loss import AugmentedLagrangianLoss, TensorMap


class Parameters(nn.Module):
    """Those of a module's parameters that require a gradient, as one flat vector."""

    def __init__(self, module: nn.Module):
        super().__init__()
        self.module = module
        self.trained = {name: p for name, p in self.named_parameters() if p.requires_grad}
        if not self.trained:
            raise ValueError("the module has no parameter that requires a gradient")

    def forward(self, function: Callable[[nn.Module], Tensor]) -> Tensor:
        return function(self.module)

    def read(self) -> Tensor:
        return torch.cat([parameter.detach().reshape(-1) for parameter in self.trained.values()])

    def write(self, x: Tensor) -> None:
        for name, values in self._split(x).items():
            self.trained[name].copy_(values)

    def flat_problem(self, loss: AugmentedLagrangianLoss) -> AugmentedLagrangianLoss:
        """From a loss whose functions take the module. Its projection takes the vector already."""
        if type(loss) is not AugmentedLagrangianLoss:
            raise TypeError("a module as the variable needs a plain AugmentedLagrangianLoss")

        def flat(function: Any) -> TensorMap:
            return lambda x: torch.func.functional_call(self, self._split(x), (function,))

        g, h = (None if f is None else flat(f) for f in (loss.inequalities, loss.equalities))
        return AugmentedLagrangianLoss(flat(loss.objective), g, h, loss.projection)

    def _split(self, x: Tensor) -> dict[str, Tensor]:
        parts = x.split([parameter.numel() for parameter in self.trained.values()])
        pairs = zip(self.trained.items(), parts, strict=True)
        return {name: part.view(like.shape).to(like.dtype) for (name, like), part in pairs}
