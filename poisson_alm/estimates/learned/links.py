"""Where a stack's planes have nothing in common: a scene cut, or unrelated images."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ...multiscale import Observation
from .signal import blur

_BIN = 4
_LEAST_CORRELATION = 0.45
_SURE = 3.0  # standard errors
_MANY_PHOTONS = 10


def _halves(observation: Observation) -> Tensor:
    """(2, h, w): the plane's detail twice, from the black and the white squares of a chessboard.

    Their noise is independent, so their product measures the detail alone.
    """
    counts = observation.counts.float()
    y, x = (torch.arange(length, device=counts.device) for length in counts.shape)
    squares = torch.stack([(y[:, None] + x) % 2 == colour for colour in (0, 1)])
    if observation.exposure is not None:
        squares = squares & (observation.exposure > 0)
    sums, pixels = (
        F.avg_pool2d(part, _BIN, ceil_mode=True) for part in (squares * counts, squares.float())
    )
    present = (pixels > 0).float()
    root = present * ((sums / pixels.clamp(min=1e-6)).clamp(min=0) + 0.05).sqrt()
    return root - present * blur(root, 1, 2) / blur(present, 1, 2).clamp(min=1e-6)


def _unrelated(first: Tensor, second: Tensor) -> bool:
    """Only on evidence: planes too faint to tell gain most from each other."""
    details = [float((a * b).sum()) for a, b in (first, second)]
    noises = [float((a - b).square().sum()) / 2 for a, b in (first, second)]
    root = first[0].numel() ** 0.5
    if any(detail <= _SURE * noise / root for detail, noise in zip(details, noises, strict=True)):
        return False
    shared = abs(float((first.mean(0) * second.mean(0)).sum()))  # a layer may invert the last
    error = ((details[0] + noises[0] / 2) * (details[1] + noises[1] / 2)) ** 0.5 / root
    return shared + _SURE * error < _LEAST_CORRELATION * (details[0] * details[1]) ** 0.5


def related_runs(observations: Sequence[Observation]) -> list[list[int]]:
    """The places of the planes that help each other.

    The stack is cut between neighbours whose detail is plainly different. A dropped frame, which
    has no photons at all among planes with many, stands alone, and its neighbours join up.
    """
    if len(observations) == 1:
        return [[0]]
    totals = torch.tensor([float(plane.counts.abs().sum()) for plane in observations])
    dropped = (totals == 0) & bool((totals[totals > 0] >= _MANY_PHOTONS).all())
    runs: list[list[int]] = []
    last = None
    for place in dropped.logical_not().nonzero().flatten().tolist():
        halves = _halves(observations[place])
        if last is None or _unrelated(last, halves):
            runs.append([])
        runs[-1].append(place)
        last = halves
    return runs + dropped.nonzero().tolist()
