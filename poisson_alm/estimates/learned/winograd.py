"""The network's 3 x 3 convolutions on a CPU, with a quarter of the multiplications.

This is Winograd's F(4 x 4, 3 x 3), after Lavin and Gray (arXiv:1509.09308). It equals the plain
convolution up to rounding, so it serves any weights.
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..._kernels import has_kernels, in_threads
from ..simd import LANES, padded
from .winograd_kernels import GROUP, convolve

# A kernel of three taps as a polynomial, at 0, 1, -1, 2, -2 and infinity.
_AT_POINTS = [[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]
_LEAST_WORK = 2**17  # tiles x inputs x outputs in a piece: waking a thread for less does not pay


class WinogradConvolution(nn.Module):
    """A frozen float32 layer with padding 1, whose outputs are a multiple of `LANES`."""

    def __init__(self, layer: nn.Conv2d):
        super().__init__()
        self.layer, points = layer, layer.weight.new_tensor(_AT_POINTS) / 24
        kernels = torch.einsum("ai,ocij,bj->aboc", points, layer.weight, points)
        self.kernels = kernels.unflatten(2, (-1, LANES)).mT.reshape(-1, LANES).numpy()
        bias = layer.weight.new_zeros(layer.out_channels) if layer.bias is None else layer.bias
        self.bias = bias[None].numpy()

    def forward(self, x: Tensor) -> Tensor:
        if x.requires_grad or not has_kernels(x):
            return self.layer(x)
        (images, inputs, height, width), outputs = x.shape, self.layer.out_channels
        x = x.permute(0, 2, 3, 1)
        x = F.pad(x, (0, -inputs % LANES)) if inputs % LANES else x.contiguous()
        result = x.new_empty((images, height, width, outputs))
        source, target = (part.flatten(0, 2).numpy() for part in (x, result))
        tiles = images * -(-height // 4) * -(-width // 4)
        step = GROUP * max(_LEAST_WORK // (GROUP * inputs * outputs), -(-tiles // (4 * GROUP)))

        def work(first: int) -> None:
            # The spare lanes keep the rows from competing for one set of the cache.
            room = x.new_empty((36 * (GROUP + 3), padded(inputs) + outputs + LANES)).numpy()
            size, span = (height, width, inputs), (first, min(first + step, tiles))
            convolve(source, self.kernels, self.bias, target, size, span, room, np.empty(36, "i8"))

        in_threads(work, range(0, tiles, step))
        return result.permute(0, 3, 1, 2)


def with_winograd(network: nn.Module) -> nn.Module:
    """Replace the layers that gain from it. The network can then no longer be trained or saved."""
    for name, layer in network.named_children():
        if not isinstance(layer, nn.Conv2d):
            with_winograd(layer)
        elif (*layer.kernel_size, *layer.padding, layer.out_channels % LANES) == (3, 3, 1, 1, 0):
            setattr(network, name, WinogradConvolution(layer))
    return network
