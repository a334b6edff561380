"""A residual U-Net that mixes a pyramid of local means, and corrects the mixture.

It sees noise in units of its own size and answers in those units, so one set of weights serves
every brightness. Where it is unsure of nothing, the mixture can be the counts themselves; on
empty sky it can be the widest mean. Planes of a stack meet in the `link` layers, which a single
plane passes by.
"""

from collections.abc import Callable, Iterable
from contextlib import nullcontext
from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .signal import AREAS, POOLS, Signal, noise_level, plane_view, smoothing_pyramid, stack_view

MULTIPLE = 8  # of a plane's height and width
_WIDTHS = (48, 80, 128)  # channels at a half, a quarter and an eighth of the size
# Each level's blocks on the way down and up, each by the distance of the planes that it links.
_DOWN = ((1,), (1,), (2, 4))
_UP = ((1, 1), (2,))
_PLANE_FEATURES, _STACK_FEATURES = 20, 20
_PART = 2**20  # the least values in a part of a layer


def _conv(inputs: int, outputs: int, size: int, gain: float = 1.0, bias: bool = True) -> nn.Conv2d:
    """A kernel of size 2 halves the image."""
    layer = nn.Conv2d(inputs, outputs, size, 2 - size % 2, (size - 1) // 2, bias=bias)
    nn.init.normal_(layer.weight, std=gain / (inputs * size * size) ** 0.5)
    if layer.bias is not None:
        nn.init.zeros_(layer.bias)
    return layer


def has_bfloat16(device: torch.device) -> bool:
    """In hardware, where it doubles the speed. Emulated, it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def _unpacked(x: Tensor) -> Tensor:
    """`pixel_shuffle`, with the channels before the images."""
    if x.requires_grad or x.element_size() > 4 or torch.compiler.is_compiling():
        return F.pixel_shuffle(x.contiguous(), 2).transpose(0, 1)
    # Two pixels of a row lie side by side already. Moved as one integer, they take a fifth as long.
    pair = torch.int32 if x.element_size() == 2 else torch.int64
    pairs = x.permute(0, 2, 3, 1).contiguous().view(pair).unflatten(3, (-1, 2))
    return pairs.permute(3, 0, 1, 4, 2).contiguous().view(x.dtype).flatten(2, 3)


def mixed(means: list[Tensor], scores: Tensor) -> Tensor:
    """The means under the softmax of their scores, one at a time to stay in the cache."""
    best = scores.detach().amax(0).to(means[0])
    total, weight = torch.zeros_like(best), torch.zeros_like(best)
    for score, mean in zip(scores.unbind(), means, strict=True):
        share = (score - best).exp_()
        total.addcmul_(share, mean)
        weight.add_(share)
    return total / weight


def _add_in_parts(total: Tensor, layer: Callable[[Tensor], Tensor], x: Tensor, axis: int) -> Tensor:
    """`total + layer(x)`, for a layer that does not mix along `axis`. It may overwrite `total`.

    Temporaries of a whole stack leave holes in the heap, which outweigh the memory in use.
    """
    plain = torch.is_grad_enabled() or torch.compiler.is_compiling()
    if plain or (parts := min(total.numel() // _PART, total.shape[axis])) < 2:
        return layer(x).add_(total)
    for target, part in zip(total.chunk(parts, axis), x.chunk(parts, axis), strict=True):
        target.add_(layer(part.contiguous(memory_format=torch.channels_last)))
    return total


class _Block(nn.Module):
    def __init__(self, width: int, distance: int):
        super().__init__()
        self.first = _conv(width, width, 3)
        self.link = nn.Conv2d(width, width, (3, 1), 1, (distance, 0), (distance, 1), bias=False)
        self.second = _conv(width, width, 3, gain=0.3, bias=False)
        nn.init.zeros_(self.link.weight)

    def forward(self, x: Tensor, planes: int) -> Tensor:
        hidden = self.first(x)
        if planes > 1:  # with channels last, (stacks, channels, planes, pixels) is a view
            images, width, rows, columns = hidden.shape
            along = hidden.permute(0, 2, 3, 1).reshape(-1, planes, rows * columns, width)
            along = along.permute(0, 3, 1, 2)
            along = _add_in_parts(along, self.link, along, 3).permute(0, 2, 3, 1)
            hidden = along.reshape(images, rows, columns, width).permute(0, 3, 1, 2)
        return _add_in_parts(x, self.second, F.silu(hidden, inplace=not hidden.requires_grad), 0)


class _Blocks(nn.ModuleList):
    def __init__(self, width: int, distances: Iterable[int]):
        super().__init__(_Block(width, distance) for distance in distances)

    def forward(self, x: Tensor, planes: int) -> Tensor:
        for block in self:
            x = block(x, planes)
        return x


class UNet(nn.Module):
    """The layers alone. For a plane and for a stack: (input channels, outputs for each pixel)."""

    def __init__(self, plane: tuple[int, int], stack: tuple[int, int]):
        super().__init__()
        self.rounds_to_bfloat16 = False  # whether float32 weights compute in it, as training's may
        width = _WIDTHS[0]
        self.stem = _conv(plane[0], width, 3)
        self.stack_stem = _conv(stack[0], width, 3, gain=0.5)
        self.before = nn.ModuleList(map(_Blocks, _WIDTHS, _DOWN))
        self.down = nn.ModuleList(_conv(fine, wide, 2) for fine, wide in pairwise(_WIDTHS))
        self.up = nn.ModuleList(_conv(wide, 4 * fine, 1, 0.5) for fine, wide in pairwise(_WIDTHS))
        self.after = nn.ModuleList(map(_Blocks, _WIDTHS, _UP))
        self.head = _conv(width, 4 * plane[1], 1, gain=0.05)
        self.stack_head = _conv(width, 4 * stack[1], 1, gain=0.05)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    @property
    def device(self) -> torch.device:
        return self.head.weight.device

    def outputs(self, features: list[Any], planes: int) -> Tensor:
        """(outputs, images, H, W) from a plane's and a stack's `packed` features.

        The list is emptied, so that their memory is free while the deeper layers run.
        """
        dtype = torch.bfloat16 if self.rounds_to_bfloat16 else self.head.weight.dtype
        with torch.autocast(self.device.type, dtype) if dtype.itemsize == 2 else nullcontext():
            x = self.stem(features.pop(0))
            if planes > 1:
                x = _add_in_parts(x, self.stack_stem, features.pop(), 0)
            x = (self.stack_head if planes > 1 else self.head)(self._level(x, 0, planes))
        return _unpacked(x)

    def _level(self, x: Tensor, level: int, planes: int) -> Tensor:
        x = self.before[level](x, planes)
        if level == len(self.down):
            return x
        wide = self._level(self.down[level](x), level + 1, planes)
        x = _add_in_parts(x, lambda part: F.pixel_shuffle(self.up[level](part), 2), wide, 0)
        return self.after[level](x, planes)


class Network(UNet):
    """From a `Signal` to the image behind it, in its shape. The result may dip below 0."""

    def __init__(self) -> None:
        outputs = 1 + len(AREAS)
        super().__init__(
            (_PLANE_FEATURES, outputs), (_STACK_FEATURES, outputs + sum(POOLS.values()))
        )

    def forward(self, signal: Signal) -> Tensor:
        planes = signal.photons.shape[1]
        noise = noise_level(signal)
        steps = smoothing_pyramid(torch.stack(signal[:2]), noise)
        views = [plane_view(signal, noise, steps)]
        if planes > 1:
            views.append(stack_view(noise, steps, views[0].means))
        features, means = [v.features for v in views], [m for v in views for m in v.means]
        del steps, views
        outputs = self.outputs(features, planes).reshape(-1, *noise.shape)
        correction, mixture = outputs[0].to(noise), mixed(means, outputs[1:])
        # A standard deviation where there is light, and the level itself in the dark.
        level = mixture.clamp(min=0) + 0.003
        unit = level / (level + 1).sqrt() + 0.3 * (noise + 1e-20).sqrt()
        return mixture + unit * correction
