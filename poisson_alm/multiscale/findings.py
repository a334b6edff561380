"""Where one plane's expected counts fail the tests: the regions, worst first, and a map."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._kernels import kernel
from .divergence import divergence
from .observation import Observation
from .regions import RegionSystem
from .scan import capped, scan
from .working_set import WorkingSet

_SMALLEST_EXPECTED = 1e-30  # keeps the significance of a 0 under a photon finite
_LARGEST_EXPECTED = 1e100  # and this, the sums and significance of a wild value


@dataclass(frozen=True)
class Region:
    """A region in which a candidate disagrees with the counts.

    Attributes:
        plane: the index of its plane; empty for one image.
        top: the first row of its bounding box.
        left: the first column.
        height: in pixels.
        width: in pixels.
        kind: "too dim" or "too bright".
        observed: the photons that were counted in it.
        expected: the photons that the candidate has there.
        significance: the likelihood-ratio statistic, in standard deviations of one test.
        threshold: what that statistic may reach at this size, given how many regions are tested.

    Examples:
        >>> import numpy as np, poisson_alm as pa
        >>> counts = np.full((16, 16), 5)
        >>> counts[3, 4] = 60
        >>> worst = pa.audit(counts, np.full((16, 16), 5.0), gain=1).regions[0]
        >>> worst.kind, worst.top, worst.left, worst.observed
        ('too dim', 3, 4, 60.0)
    """

    plane: tuple[int, ...]
    top: int
    left: int
    height: int
    width: int
    kind: str
    observed: float
    expected: float
    significance: float
    threshold: float


class Findings(NamedTuple):
    """`violated` counts the `negative` pixels too, which fail whatever was counted."""

    violated: int
    negative: int
    regions: list[Region]
    map: np.ndarray


def examine(
    observation: Observation,
    image: Tensor,
    regions: RegionSystem,
    thresholds: np.ndarray,
    *,
    slack: Tensor | float,
    plane: tuple[int, ...],
    most: int,
) -> Findings:
    """Test an image that may be off by `slack` at each pixel, and list `most` distinct regions."""
    least = observation.least_expected
    violated, parts = 0, []
    for sign in (+1, -1):
        lenient = observation.expected(image - sign * slack).clamp(min=least)
        found = scan(observation, lenient, regions, thresholds, sign=sign)
        violated += found.violated
        parts.append(_measured(found.worst, lenient, WorkingSet(observation, regions, thresholds)))
    rows, observed, significance = (np.concatenate(columns) for columns in zip(*parts, strict=True))
    order = np.argsort(thresholds[rows[:, 0]] - significance, kind="stable")
    signed = np.zeros(regions.size)
    distinct = _paint(order, rows, significance, regions.boxes, regions.box_starts, signed)

    expected = (
        observation.expected(image).clamp(-_LARGEST_EXPECTED, _LARGEST_EXPECTED).cpu().numpy()
    )
    listed = []
    for row in distinct[:most]:
        scale, top, left, sign = rows[row].tolist()
        footprint = regions.footprints[scale]
        window = expected[top : top + footprint.height, left : left + footprint.width]
        listed.append(
            Region(
                plane=plane,
                top=top,
                left=left,
                height=footprint.height,
                width=footprint.width,
                kind="too bright" if sign > 0 else "too dim",
                observed=float(observed[row]),
                expected=float(window[footprint.mask()].sum()),
                significance=float(significance[row]),
                threshold=float(thresholds[scale]),
            )
        )

    negative = observation.expected(image + slack) < least
    if bool(negative.any()):
        signed[negative.cpu().numpy() & (signed == 0)] = -thresholds[0]
        violated += int(negative.sum()) - _failing_at_least(
            observation, negative, regions, thresholds
        )
    return Findings(violated, int(negative.sum()), listed, signed)


def _failing_at_least(
    observation: Observation, pixels: Tensor, regions: RegionSystem, thresholds: np.ndarray
) -> int:
    """How many of these pixels the scan has counted, having seen them at their least value."""
    if regions.scales[0] > 1:
        return 0
    least = observation.least_expected
    half_square = divergence(observation.counts, least, observation.read_variance, observation.skew)
    return int((pixels & (2 * half_square > thresholds[0] ** 2)).sum())


def _measured(found: Tensor, expected: Tensor, rows: WorkingSet) -> tuple[np.ndarray, ...]:
    """The regions, their counts and their T_B."""
    rows.revise(found)
    # Wild values are summed apart, where their rounding cannot reach the other regions.
    tame = capped(rows.observation, expected, rows.thresholds)
    sums, wild = rows.sums(tame), expected.clamp(max=_LARGEST_EXPECTED) - tame
    if bool(wild.any()):
        sums += rows.sums(wild).clamp(min=0) * (rows.sums((wild > 0).double()) > 0)
    sums *= 1 - rows.sign * rows.observation.model_error
    positive = sums.clamp(min=_SMALLEST_EXPECTED)
    sums = positive if rows.variance is None else torch.where(rows.variance > 0, sums, positive)
    significance = (2 * divergence(rows.counts, sums, rows.variance, rows.observation.skew)).sqrt()
    return tuple(column.cpu().numpy() for column in (rows.rows, rows.counts, significance))


@kernel
def _paint(
    order: np.ndarray,
    rows: np.ndarray,
    significance: np.ndarray,
    boxes: np.ndarray,
    box_starts: np.ndarray,
    signed: np.ndarray,
) -> np.ndarray:
    """Choose the distinct regions, worst first, and draw them over the other failing ones."""
    taken = np.zeros((2, *signed.shape), np.bool_)
    distinct = np.zeros(len(order), np.bool_)
    for place, row in enumerate(order):
        scale, top, left, sign = rows[row, 0], rows[row, 1], rows[row, 2], rows[row, 3]
        mine, other = taken[(1 + sign) // 2], taken[(1 - sign) // 2]
        free = True
        for claiming in (False, True):
            for b in range(box_starts[scale], box_starts[scale + 1]):
                for y in range(top + boxes[b, 0], top + boxes[b, 0] + boxes[b, 2]):
                    for x in range(left + boxes[b, 1], left + boxes[b, 1] + boxes[b, 3]):
                        if signed[y, x] == 0 or (claiming and not other[y, x]):
                            signed[y, x] = sign * significance[row]
                        free &= claiming or not mine[y, x]
                        mine[y, x] |= claiming
            if not free:
                break
        distinct[place] = free
    return order[distinct]
