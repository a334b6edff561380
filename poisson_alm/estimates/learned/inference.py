"""Running the network on any size: in overlapping tiles, with test-time augmentation."""

import math
from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._kernels import in_threads
from ..tiles import Tiling, Window, in_tiles
from .network import MULTIPLE, Network
from .signal import Signal

_PLANE_TILES: Tiling = ((1, 0), (640, 96), (640, 96))
_STACK_TILES: Tiling = ((32, 8), (104, 16), (104, 16))
_SMALL = 64  # up to this side, the calls cost more than the arithmetic


class Augmentation(NamedTuple):
    """A mirrored copy, moved against the network's grid: it makes other errors."""

    flips: tuple[int, ...]
    transposed: bool
    shift: tuple[int, int]


AUGMENTATIONS = (
    Augmentation((), False, (0, 0)),
    Augmentation((-3, -2, -1), True, (3, 3)),
    Augmentation((-3, -1), False, (5, 2)),
    Augmentation((-2,), True, (6, 5)),
    Augmentation((-2, -1), False, (1, 7)),
    Augmentation((-3,), True, (4, 4)),
    Augmentation((-3, -2), False, (2, 1)),
    Augmentation((-1,), True, (7, 6)),
)


def _augmented(values: Tensor, how: Augmentation) -> Tensor:
    values = values.flip(how.flips)
    return values.mT if how.transposed else values


def _restored(values: Tensor, how: Augmentation) -> Tensor:
    return (values.mT if how.transposed else values).flip(how.flips)


def _summed_runs(network: Network, stacked: Tensor, group: Sequence[Augmentation]) -> Tensor:
    """The sum over these copies of a signal's three parts, which go through as one batch."""
    copies = [_augmented(stacked, how) for how in group]
    windows: list[tuple[Any, ...]] = [
        (..., *(slice(at, at + n) for at, n in zip(how.shift, copy.shape[-2:], strict=True)))
        for how, copy in zip(group, copies, strict=True)
    ]
    size = [MULTIPLE * math.ceil(max(w[axis].stop for w in windows) / MULTIPLE) for axis in (1, 2)]
    batch = stacked.new_zeros((3, len(group), *stacked.shape[1:3], *size))
    for number, (copy, window) in enumerate(zip(copies, windows, strict=True)):
        batch[:, number][window] = copy
    with torch.no_grad():  # each thread has a mode of its own
        images = network(Signal(*batch.flatten(1, 2))).view_as(batch[0])
    parts = zip(images, windows, group, strict=True)
    return reduce(add, (_restored(image[window], how) for image, window, how in parts))


def takes_batches(device: torch.device) -> bool:
    """A GPU waits for each call and transfer. A CPU does better with one plane in its cache."""
    return device.type != "cpu"


def run_network(
    network: Network,
    signal: Signal,
    copies: Sequence[Augmentation] = AUGMENTATIONS[:1],
) -> Tensor:
    """The mean over these copies, on the signal's device. The signal moves there and back once."""
    shape, whole = signal.photons.shape[1:], torch.stack(signal).to(network.device)
    tiling = _STACK_TILES if shape[0] > 1 else _PLANE_TILES
    small = shape[0] == 1 and max(shape) <= _SMALL
    groups = [copies] if small else [[how] for how in copies]

    def run(window: Window) -> Tensor:
        tile = whole[:, :, *window]
        sums = in_threads(lambda group: _summed_runs(network, tile, group), groups)
        return reduce(add, sums) / len(copies)

    on_cpu = network.device.type == "cpu"
    return in_tiles(run, shape, tiling, threaded=on_cpu).to(signal.photons.device)
