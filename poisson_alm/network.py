"""The trained network as a differentiable torch module."""

import os
from pathlib import Path

import torch.nn.functional as F
from torch import Tensor, nn

from .config import SHIPPED_MODEL
from .errors import InputError
from .estimates.learned.models import read_model, save_model
from .estimates.learned.network import MULTIPLE
from .estimates.learned.signal import Signal


class DenoisingNetwork(nn.Module):
    """One pass of the trained network over photon counts, with gradients and no certificate.

    It takes (B, C, H, W), and denoises each channel alone. With (B, C, D, H, W), the D planes help
    each other. NaN marks a missing pixel, which is filled in. The whole batch is in memory at once.

    Args:
        model: a file from `train` or from `save`. By default, the shipped weights.

    Examples:
        >>> import torch, poisson_alm as pa
        >>> counts = torch.poisson(torch.full((2, 1, 16, 16), 5.0)).requires_grad_()
        >>> pa.DenoisingNetwork()(counts).sum().backward()
        >>> counts.grad.shape
        torch.Size([2, 1, 16, 16])
    """

    def __init__(self, model: str | os.PathLike[str] | None = None):
        super().__init__()
        self.network = read_model(SHIPPED_MODEL if model is None else Path(model).expanduser())

    def forward(
        self, x: Tensor, sigma: Tensor | float | None = None, gain: Tensor | float | None = None
    ) -> Tensor:
        """The expected values behind x, whose counts are x / gain, as deepinv calls a denoiser.

        Args:
            sigma: the Gaussian read noise in x's units: a number, one for each image, or a tensor
                that broadcasts to x.
            gain: likewise; 1 by default.
        """
        if x.ndim not in (4, 5):
            raise InputError(f"x must be (B, C, H, W) or (B, C, D, H, W), not {tuple(x.shape)}")
        x = x.to(self.network.head.weight.dtype)
        scale, read = _spread(1.0 if gain is None else gain, x), _spread(sigma, x)
        present, (height, width) = ~x.isnan(), x.shape[-2:]
        parts = (x.where(present, 0.0) / scale, present.to(x), present * (read / scale).square())
        room = (0, -width % MULTIPLE, 0, -height % MULTIPLE)
        planes = x.shape[2] if x.ndim == 5 else 1
        signal = Signal(*(F.pad(part.reshape(-1, planes, height, width), room) for part in parts))
        image: Tensor = self.network(signal)[..., :height, :width]
        return image.reshape(x.shape).clamp(min=0) * scale

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model file, for `--model` and `objective.model`."""
        save_model(self.network, Path(path))


def _spread(value: Tensor | float | None, x: Tensor) -> Tensor:
    if not isinstance(value, Tensor):
        return x.new_full((), value or 0.0)
    return value.to(x).reshape(-1, *[1] * (x.ndim - 1)) if value.ndim == 1 else value.to(x)
