"""Denoising traces (count, frames) whose noise has a variance of 1 + skew * signal.

That is the noise of a weighted sum of photon counts.
"""

from functools import lru_cache
from pathlib import Path

import scipy
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..learned.models import shared_model
from ..learned.signal import limited

WEIGHTS = Path(__file__).with_name("trace_weights.pt")
_WIDTH, _LEVELS, _FEATURES = 32, 6, 12


def cosine_transform(values: Tensor, axis: int = -1, inverse: bool = False) -> Tensor:
    transform = scipy.fft.idct if inverse else scipy.fft.dct
    return torch.from_numpy(transform(values.numpy(), axis=axis, norm="ortho"))


@lru_cache(maxsize=4)
def _spectral_smoother(length: int) -> Tensor:
    frequency = torch.arange(length, dtype=torch.float32, device="cpu")
    width = 4 + 0.2 * torch.minimum(frequency[:, None], frequency)
    bells = (-((frequency[:, None] - frequency) / width).square().clamp(max=60) / 2).exp()
    return bells / bells.sum(0)


def wiener(traces: Tensor) -> tuple[Tensor, Tensor]:
    """Each trace under the Wiener filter of its own smoothed spectrum, and that filter."""
    spectrum = cosine_transform(traces)
    power = spectrum.square().clamp(max=1e3) @ _spectral_smoother(traces.shape[1])
    gain = (1 - 1.1 / (power + 1e-9)).relu()
    return cosine_transform(spectrum * gain, inverse=True), gain


def _skewness(traces: Tensor) -> Tensor:
    centred = traces - traces.mean(1, keepdim=True)
    variance = centred.square().mean(1, keepdim=True) + 1e-3
    return limited((centred / variance.sqrt()).pow(3).mean(1, keepdim=True))


def _conv(inputs: int = _WIDTH, outputs: int = _WIDTH, size: int = 3) -> nn.Conv2d:
    """A kernel of size 2 halves the length. Two-dimensional layers are the quicker ones."""
    return nn.Conv2d(inputs, outputs, (1, size), (1, 2 - size % 2), (0, (size - 1) // 2))


class TraceNetwork(nn.Module):
    """A U-Net that corrects the Wiener filter. Each level is told of the whole trace too."""

    def __init__(self) -> None:
        super().__init__()
        self.stem, self.head = _conv(_FEATURES), _conv(outputs=2, size=1)
        self.before, self.after = (nn.ModuleList(_conv() for _ in range(_LEVELS)) for _ in range(2))
        self.whole = nn.ModuleList(_conv(size=1) for _ in range(_LEVELS))
        self.down = nn.ModuleList(_conv(size=2) for _ in range(_LEVELS - 1))
        self.head.weight.data *= 0.1
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, traces: Tensor, skew: Tensor) -> Tensor:
        """`skew` is (count, 1), from 0 to 1."""
        with torch.autocast("cpu", enabled=False):
            smooth, gain = wiener(traces)
        length, step = traces.shape[1], smooth.diff(prepend=smooth[:, :1])
        deviation = (1 + skew * smooth).clamp(min=0.3).sqrt()
        rest = limited((traces - smooth) / deviation)
        local = [rest, limited(traces) / 2, limited(smooth) / 2, limited(2 * step), deviation.log()]
        bands = [gain[:, : max(length // part, 1)].mean(1, keepdim=True) for part in (1, 8, 64)]
        overall = [skew, *bands, *(_skewness(part) / 2 for part in (smooth, step, traces))]
        x = torch.stack(torch.broadcast_tensors(*local, *overall), dim=1)
        x = F.pad(x, (0, -length % 2 ** (_LEVELS - 1)))[:, :, None]
        hidden = self._level(self.stem(x.contiguous(memory_format=torch.channels_last)), 0)
        shift, share = self.head(F.silu(hidden))[:, :, 0, :length].float().unbind(1)
        return smooth + deviation * (shift + share * rest) / 2

    def _level(self, x: Tensor, level: int) -> Tensor:
        x = x + self.before[level](F.silu(x))
        active = F.silu(x)
        x = x + self.whole[level](active.mean(3, keepdim=True))
        if level < len(self.down):
            coarse = self._level(self.down[level](active), level + 1)
            x = x + F.interpolate(coarse, scale_factor=(1, 2))
        return x + self.after[level](F.silu(x))


def denoised_traces(traces: Tensor, skew: Tensor) -> Tensor:
    sign = torch.where(skew < 0, -1.0, 1.0)
    network = shared_model(WEIGHTS, traces.device, TraceNetwork)
    return sign * network(sign * traces, skew.abs().clamp(max=1))
