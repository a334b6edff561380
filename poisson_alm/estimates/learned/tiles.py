"""Running the network on any size: in overlapping tiles, and averaged over turned copies."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._kernels import in_threads
from .network import MULTIPLE, Network
from .signal import Signal

# The longest side of a tile and the overlap of two, for a single plane and for linked planes.
_PLANE_TILES, _STACK_TILES = (640, 96), (160, 32)
_AT_ONCE = 16


class Turn(NamedTuple):
    """A mirrored copy, moved against the network's grid: it makes other errors.

    `through` is the axis that the network takes for the planes'.
    """

    flips: tuple[int, ...]
    transposed: bool
    shift: tuple[int, int]
    through: int = -3


TURNS = (
    Turn((), False, (0, 0)),
    Turn((-3, -2, -1), True, (3, 3)),
    Turn((-3, -1), False, (5, 2)),
    Turn((-2,), True, (6, 5)),
    Turn((-2, -1), False, (1, 7)),
    Turn((-3,), True, (4, 4)),
    Turn((-3, -2), False, (2, 1)),
    Turn((-1,), True, (7, 6)),
)
# A stack seen from its sides, as planes of (depth, row) or of (depth, column).
SIDE_TURNS = tuple(
    turn._replace(through=-2 + number % 2) for number, turn in enumerate(TURNS[::-1])
)


def _turned_run(network: Network, signal: Signal, turn: Turn) -> Tensor:
    def transposed(values: Tensor) -> Tensor:
        return values.mT if turn.transposed else values

    signal = signal.each(lambda part: part.to(network.device).transpose(-3, turn.through))
    signal = signal.each(lambda part: transposed(part.flip(turn.flips)))
    (top, left), (height, width) = turn.shift, signal.photons.shape[-2:]
    border = (left, -(left + width) % MULTIPLE, top, -(top + height) % MULTIPLE)
    with torch.no_grad():  # each thread has a mode of its own
        image = network(signal.each(lambda part: F.pad(part, border).contiguous()))
    image = transposed(image[..., top : top + height, left : left + width])
    return image.flip(turn.flips).transpose(-3, turn.through)


def _spans(length: int, longest: int, overlap: int) -> list[tuple[slice, Tensor]]:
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


def run_network(network: Network, signal: Signal, turns: Sequence[Turn] = TURNS[:1]) -> Tensor:
    """The mean over these copies, on the signal's device."""
    _, planes, height, width = signal.photons.shape
    tiling = _STACK_TILES if planes > 1 else _PLANE_TILES
    pieces = list(product(_spans(height, *tiling), _spans(width, *tiling), turns))
    total = torch.zeros_like(signal.photons)

    def run(piece: tuple[tuple[slice, Tensor], tuple[slice, Tensor], Turn]) -> Tensor:
        (rows, down), (columns, across), turn = piece
        image = _turned_run(network, signal.each(lambda part: part[..., rows, columns]), turn)
        return image.to(total.device) * (down[:, None] * across / len(turns)).to(total.device)

    for first in range(0, len(pieces), _AT_ONCE):
        batch = pieces[first : first + _AT_ONCE]
        for ((rows, _), (columns, _), _), image in zip(batch, in_threads(run, batch), strict=True):
            total[..., rows, columns] += image
    return total
