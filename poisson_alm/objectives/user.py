"""An objective that a user wrote."""

import torch
from torch import Tensor

from ..alm.loss import TensorMap, value_and_gradient
from ..errors import ConfigError


class UserObjective:
    """A user's function, checked once, and fed the precision of its own parameters."""

    def __init__(self, function: TensorMap, example: Tensor):
        self.function, self.dtype = function, torch.float64
        try:
            value = function(example)
        except RuntimeError:
            self.dtype = torch.float32
            value = self(example)
        if not isinstance(value, Tensor) or value.numel() != 1:
            raise ConfigError("the objective must map an (H, W) tensor to a tensor with one value")
        if not value_and_gradient(self, example)[0].isfinite():
            raise ConfigError("the objective is not finite at the counts")

    def __call__(self, image: Tensor) -> Tensor:
        return self.function(image.to(self.dtype)).double().sum()
