"""Each pixel's standard error, predicted by a small network from the counts and the result.

It looks at the finished image and not into the denoiser, so it serves every preset and model.
"""

from collections.abc import Sequence
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...multiscale import Observation
from .models import shared_model
from .signal import Signal, blur, exchange, noise_level, packed, signal_of, stacked

WEIGHTS = Path(__file__).with_name("error_weights.pt")
_WIDTH, _FEATURES = 24, 35
_BAND = 512  # rows at a time
_REACH = 48  # rows that a pixel's features and the network see


def error_features(signal: Signal, image: Tensor, depth: int) -> tuple[Tensor, Tensor]:
    """The network's input for planes of even size, and the error that its output scales.

    The planes are some of `depth` that were linked.
    """
    image, noise = image.clamp(min=0), noise_level(signal)
    smooth = [image]
    for distance in (1, 2, 4):
        smooth.append(blur(smooth[-1], distance))
    level = 0.5 * (image + smooth[1]) + 0.002
    variance = level + noise
    unit = (variance * (0.022 * (level.square() / variance) ** 0.45).clamp(max=0.5)).sqrt()
    residual = (signal.photons - signal.weight * image) * (variance + 0.05).rsqrt()
    residual, cover = residual.clamp(-8, 8), blur(signal.weight.clamp(max=2), 1, 2)
    pooled, power = exchange(exchange(residual, -3, 1), -3, 2), blur(residual.square(), 1, 2)

    def seen(difference: Tensor) -> Tensor:
        return (difference / unit).asinh()

    fine = [
        seen(image - smooth[1]),
        seen(smooth[1] - smooth[2]),
        seen(image - exchange(image, -3, 1)),
        2 * blur(residual, 1),
        signal.weight.clamp(max=4) - 1,
        (level / (smooth[3] + 0.002)).log(),
    ]
    coarse = [
        seen(smooth[2] - smooth[3]),
        (smooth[2] + 0.002).log() / 3,
        noise / (noise + smooth[2] + 0.002),
        cover - 1,
        2 * (power - cover),
        4 * blur(power - cover, 4, 8),
        5 * blur(residual, 1, 2),
        4 * blur(pooled.square(), 1, 2, 4),
        (blur(fine[0].square(), 1, 2, 4, 8) + 1e-3).log() / 2 + 1,
        (blur(fine[1].square() + fine[2].square(), 1, 2, 4, 8) + 1e-3).log() / 2 + 1,
        torch.full_like(image, min(depth, 16)).log(),
    ]
    return packed(fine, coarse), unit


class ErrorNetwork(nn.Sequential):
    """From `error_features` to the logarithm of the standard error over their unit."""

    def __init__(self) -> None:
        layers: list[nn.Module] = [nn.Conv2d(_FEATURES, _WIDTH, 3, padding=1), nn.SiLU()]
        for distance in (2, 4):
            layers += [nn.Conv2d(_WIDTH, _WIDTH, 3, padding=distance, dilation=distance), nn.SiLU()]
        super().__init__(*layers, nn.Conv2d(_WIDTH, 4, 1), nn.PixelShuffle(2))


def standard_errors(
    observations: Sequence[Observation], images: Sequence[Tensor], depth: int
) -> Tensor:
    """(planes, H, W), in the images' units. They are neighbours among `depth` linked planes."""
    signals, exposures = zip(*map(signal_of, observations), strict=True)
    exposure = torch.stack(
        [e * torch.ones_like(image) for e, image in zip(exposures, images, strict=True)]
    )
    parts = [*stacked(signals), (torch.stack([*images]) * exposure).float()[None]]
    (height, width), errors = exposure.shape[1:], torch.empty_like(exposure)
    network = shared_model(WEIGHTS, exposure.device, ErrorNetwork)
    for top in range(0, height, _BAND):
        first, last = max(top - _REACH, 0), min(top + _BAND + _REACH, height)
        room = (0, width % 2, 0, (last - first) % 2)
        *signal, image = (F.pad(part[..., first:last, :], room, "replicate") for part in parts)
        features, unit = error_features(Signal(*signal), image, depth)
        found = network(features.to(network[0].weight))[:, 0].float().exp() * unit[0]
        errors[:, top : top + _BAND] = found[:, top - first : height - first, :width][:, :_BAND]
    return errors / exposure
