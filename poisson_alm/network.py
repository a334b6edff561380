"""The trained network as a differentiable torch module."""

import os
import warnings
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .config import SHIPPED_MODEL
from .errors import InputError, PoissonWarning
from .estimates.learned.models import read_model, save_model
from .estimates.learned.network import MULTIPLE
from .estimates.learned.signal import as_counts, exposed_signal, from_counts

Setting = Tensor | float | None


class DenoisingNetwork(nn.Module):
    """One pass of the trained network over photon counts, with gradients and no certificate.

    It takes (B, C, H, W), and denoises each channel alone. With (B, C, D, H, W), the D planes help
    each other. NaN marks a missing pixel, which is filled in. The whole batch is in memory at once.

    Args:
        model: a file from `train` or from `save`. By default, the shipped weights.
        gain: that of calls which give none. With 0 it is a denoiser for Gaussian noise alone, at
            any scale of values. If neither gives one, the values are photon counts, unless they
            run from 0 to 1.

    Examples:
        >>> import torch, poisson_alm as pa
        >>> counts = torch.poisson(torch.full((2, 1, 16, 16), 5.0)).requires_grad_()
        >>> pa.DenoisingNetwork()(counts).sum().backward()
        >>> counts.grad.shape
        torch.Size([2, 1, 16, 16])
    """

    gain: float | None = None

    def __init__(self, model: str | os.PathLike[str] | None = None, *, gain: float | None = None):
        super().__init__()
        self.network = read_model(SHIPPED_MODEL if model is None else Path(model).expanduser())
        self.gain = gain

    def forward(
        self,
        x: Tensor,
        sigma: Setting = None,
        gain: Setting = None,
        *,
        exposure: Setting = None,
        background: Setting = None,
    ) -> Tensor:
        """The expected values behind x, whose counts are x / gain, as deepinv calls a denoiser.

        Args:
            sigma: the Gaussian read noise in x's units: a number, one for each image, or a tensor
                that broadcasts to x.
            gain: likewise.
            exposure: likewise. The result is per unit of it, and 0 marks a missing pixel.
            background: likewise, in photons. It is no part of the result.
        """
        gain = self.gain if gain is None else gain
        if x.ndim not in (4, 5):
            raise InputError(f"x must be (B, C, H, W) or (B, C, D, H, W), not {tuple(x.shape)}")
        try:
            used = _default_gain(x, sigma) if gain is None else _spread(gain, x.float())
            if not torch.compiler.is_compiling():
                _check(used, gain is None, sigma, exposure is None and background is None)
            return self._denoised(x, sigma, used, exposure, background)
        except RuntimeError as error:
            if "vmap" in str(error):
                raise InputError("vmap is not supported: give the images as one batch") from None
            raise

    def _denoised(
        self, x: Tensor, sigma: Setting, gain: Setting, exposure: Setting, background: Setting
    ) -> Tensor:
        dtype, shape = self.network.head.weight.dtype, x.shape
        x = x.to(torch.promote_types(dtype, torch.float32))
        present, (height, width) = ~x.isnan(), shape[-2:]
        x, scale, read = x.where(present, 0.0), _spread(gain, x), _spread(sigma, x)
        gaussian, ground = scale == 0, _spread(background, x)

        image_axes = tuple(range(2, x.ndim))
        least = x.where(present, torch.inf).amin(image_axes, keepdim=True).nan_to_num(posinf=0.0)
        spread = (x - least).where(present, 0.0).amax(image_axes, keepdim=True)
        deviation = read.maximum(1e-4 * spread).clamp(min=1e-30)
        scale = scale.where(~gaussian, 1.0)
        photons = as_counts((x - least) / deviation).where(gaussian, x / scale - ground)
        variance = ((read / scale).square() + ground) * ~gaussian

        def planes(part: Tensor) -> Tensor:
            stacks = part.expand(shape).reshape(-1, shape[2] if x.ndim == 5 else 1, height, width)
            return F.pad(stacks, (0, -width % MULTIPLE, 0, -height % MULTIPLE))

        weight = present * _spread(1.0 if exposure is None else exposure, x)
        signal, smooth = exposed_signal(*map(planes, (photons, variance, weight)))
        image = (self.network(signal) / smooth)[..., :height, :width].reshape(shape).clamp(min=0)
        return (least + deviation * from_counts(image)).where(gaussian, image * scale).to(dtype)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model file, for `--model` and `objective.model`."""
        save_model(self.network, Path(path))


def _default_gain(x: Tensor, sigma: Setting) -> Tensor:
    """1 for counts, and 0 for a picture with fractions from about 0 to 1."""
    values = x.detach().float().nan_to_num(0.0)
    is_picture = values.frac().any() & (values.abs() < 1.5 + 5 * _spread(sigma, values)).all()
    return ~is_picture


def _check(gain: Tensor, is_default: bool, sigma: Setting, has_no_maps: bool) -> None:
    if (gain < 0).any():
        raise InputError("gain must not be negative")
    if gain.all():
        return
    cause = "x lies between about 0 and 1, so it holds no photon counts"
    advice = "give gain, which is 1 / the photons at x = 1, or 0 for Gaussian noise alone"
    if sigma is None or not has_no_maps:
        needs = "a gain of 0 needs sigma, and takes no exposure or background"
        raise InputError(f"{cause}: {advice}" if is_default else needs)
    if is_default:
        warnings.warn(f"{cause}, and its noise is taken as Gaussian: {advice}", PoissonWarning, 5)


def _spread(value: Setting, x: Tensor) -> Tensor:
    if not isinstance(value, Tensor):
        return x.new_full((), value or 0.0)
    return value.to(x).reshape(-1, *[1] * (x.ndim - 1)) if value.ndim == 1 else value.to(x)
