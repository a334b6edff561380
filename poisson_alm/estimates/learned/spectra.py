"""The network looks a few planes deep. A Wiener filter on large blocks finds a volume's grain."""

import math
from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._kernels import in_threads
from .patches import blended
from .signal import Signal

_DEPTH, _SIDE = 12, 24  # half a block; blocks overlap by half
_SHARE = 0.35  # more suits fibres and crystals, and less suits bodies with sharp walls
_TRUSTED = 0.3  # of a pixel's variance: a larger change is another plane's, or a star's, ringing
_AXES = (-3, -2, -1)


def _window(half: int, like: Tensor) -> Tensor:
    """Its square sums to 1 over the two blocks that cover a place."""
    return torch.sin((torch.arange(2 * half).to(like) + 0.5) * math.pi / (2 * half))


def _mirrored(length: int, start: int, count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The indices from `start` on, folded into the axis, and which of them lay within it."""
    places = torch.arange(start, start + count, device=device)
    folded = places % (2 * length)
    return folded.minimum(2 * length - 1 - folded), (places >= 0) & (places < length)


def with_spectra(signal: Signal, image: Tensor) -> Tensor:
    """For a stack. The image is the pilot, whose spectrum stands in for the truth's."""
    weight = signal.weight.clamp(min=0.1)
    noise = (signal.photons - signal.weight * image) / weight
    variance = (image.relu() + signal.variance + 0.01) / weight
    planes, height, width = image.shape[1:]
    depth, across = min(_DEPTH, planes // 2), math.ceil(width / _SIDE)
    window = _window(depth, image)[:, None, None] * torch.outer(*[_window(_SIDE, image)] * 2)
    x, within_x = _mirrored(width, -_SIDE, (across + 2) * _SIDE, image.device)

    def row_of_blocks(corner: tuple[int, int]) -> Tensor:
        z, within_z = _mirrored(planes, corner[0], 2 * depth, image.device)
        y, within_y = _mirrored(height, corner[1], 2 * _SIDE, image.device)
        inside = within_z[:, None, None] & within_y[:, None] & within_x
        pilot, rest, spread = (part[0, z[:, None], y][..., x] for part in (image, noise, variance))
        pilot, rest, spread = (
            window * part.unfold(2, 2 * _SIDE, _SIDE).movedim(2, 0)
            for part in (pilot, rest * inside, spread * inside)
        )
        pilot, rest = (torch.fft.rfftn(part, dim=_AXES) for part in (pilot, rest))
        power = pilot.real.square() + pilot.imag.square()
        kept = power / (power + (window * spread).sum(_AXES, keepdim=True) + 1e-9)
        blocks = torch.fft.irfftn(kept * (pilot + rest) - pilot, window.shape, dim=_AXES) * window
        first, second = (half.movedim(0, 2).flatten(2) for half in blocks.chunk(2, -1))
        return (F.pad(first[..., _SIDE:], (0, _SIDE)) + second)[within_z][:, within_y, :width]

    change = torch.zeros_like(image)
    for front in range(-depth, planes, depth):
        corners = list(product([front], range(-_SIDE, height, _SIDE)))
        for (_, top), part in zip(corners, in_threads(row_of_blocks, corners), strict=True):
            change[0, max(front, 0) : front + 2 * depth, max(top, 0) : top + 2 * _SIDE] += part
    return blended(image, image + change, _SHARE, _TRUSTED * variance)
