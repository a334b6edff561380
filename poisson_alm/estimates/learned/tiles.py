"""Running the network on any size: in overlapping tiles, with test-time augmentation."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import product
from operator import add
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._kernels import in_threads
from ..._progress import steps
from .network import MULTIPLE, Network
from .signal import Signal

# The longest side of a tile and the overlap of two, for a single plane and for linked planes.
_PLANE_TILES, _STACK_TILES = (640, 96), (160, 32)
_AT_ONCE = 16
_SMALL = 64  # up to this side, the calls cost more than the arithmetic


class Augmentation(NamedTuple):
    """A mirrored copy, moved against the network's grid: it makes other errors.

    `through` is the axis that the network takes for the planes'.
    """

    flips: tuple[int, ...]
    transposed: bool
    shift: tuple[int, int]
    through: int = -3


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
# A stack seen from its sides, as planes of (depth, row) or of (depth, column). Those are narrow, so
# the padding for a shift would add a third to the time.
SIDE_VIEWS = (
    Augmentation((-1,), True, (0, 0), through=-2),
    Augmentation((-3, -2), False, (0, 0), through=-1),
    Augmentation((-3,), False, (3, 5), through=-2),
    Augmentation((-2, -1), True, (5, 3), through=-1),
)


class _Tile(NamedTuple):
    """One tile of some copies, with its weights along both axes."""

    view: int
    rows: slice
    columns: slice
    group: Sequence[Augmentation]
    down: Tensor
    across: Tensor


def _augmented(values: Tensor, how: Augmentation) -> Tensor:
    values = values.transpose(-3, how.through).flip(how.flips)
    return values.mT if how.transposed else values


def _restored(values: Tensor, how: Augmentation) -> Tensor:
    return (values.mT if how.transposed else values).flip(how.flips).transpose(-3, how.through)


def _summed_runs(network: Network, signal: Signal, group: Sequence[Augmentation]) -> Tensor:
    """The sum over these copies, which go through as one batch."""
    stacked = torch.cat(signal).to(network.device)
    copies = [_augmented(stacked, how) for how in group]
    windows: list[tuple[Any, ...]] = [
        (..., *(slice(at, at + n) for at, n in zip(how.shift, copy.shape[-2:], strict=True)))
        for how, copy in zip(group, copies, strict=True)
    ]
    size = [MULTIPLE * math.ceil(max(w[axis].stop for w in windows) / MULTIPLE) for axis in (1, 2)]
    batch = stacked.new_zeros((3, len(group), copies[0].shape[1], *size))
    for number, (copy, window) in enumerate(zip(copies, windows, strict=True)):
        batch[:, number][window] = copy
    with torch.no_grad():  # each thread has a mode of its own
        images = network(Signal(*batch))
    parts = zip(images, windows, group, strict=True)
    return reduce(add, (_restored(image[window], how) for image, window, how in parts))


def fading_spans(length: int, longest: int, overlap: int) -> list[tuple[slice, Tensor]]:
    """Equal tiles along one axis, with weights that fade from one to the next and sum to 1."""
    count = max(1, math.ceil((length - overlap) / (longest - overlap)))
    stride = MULTIPLE * math.ceil((length - overlap) / count / MULTIPLE)
    rise = ((torch.arange(overlap, dtype=torch.float32) + 0.5) * 2 / overlap - 0.5).clamp(0, 1)
    spans = []
    for number in range(count):
        start, last = number * stride, number == count - 1
        weights = rise.new_ones(length - start if last else stride + overlap)
        if number:
            weights[:overlap] *= rise
        if not last:
            weights[-overlap:] *= 1 - rise
        spans.append((slice(start, start + len(weights)), weights))
    return spans


def run_views(network: Network, signal: Signal, *views: Sequence[Augmentation]) -> list[Tensor]:
    """For each view, the mean over its copies, on the signal's device. The signal is one stack."""
    _, planes, height, width = signal.photons.shape
    tiling = _STACK_TILES if planes > 1 else _PLANE_TILES
    small = planes == 1 and max(height, width) <= _SMALL
    tiles = list(product(fading_spans(height, *tiling), fading_spans(width, *tiling)))
    work = [
        _Tile(view, rows, columns, group, down, across / len(every))
        for view, every in enumerate(views)
        for (rows, down), (columns, across) in tiles
        for group in ([every] if small else [[how] for how in every])
    ]
    totals = [torch.zeros_like(signal.photons) for _ in views]

    def run(part: _Tile) -> Tensor:
        tile = signal.each(lambda values: values[..., part.rows, part.columns])
        image = _summed_runs(network, tile, part.group).to(tile.photons.device)
        return image * (part.down[:, None] * part.across).to(image.device)

    batches = [work[first : first + _AT_ONCE] for first in range(0, len(work), _AT_ONCE)]
    for batch in steps(batches, map(len, batches)):
        for part, image in zip(batch, in_threads(run, batch, long=True), strict=True):
            totals[part.view][..., part.rows, part.columns] += image
    return totals


def run_network(
    network: Network, signal: Signal, group: Sequence[Augmentation] = AUGMENTATIONS[:1]
) -> Tensor:
    return run_views(network, signal, group)[0]
