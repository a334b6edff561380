"""Testing every region, while storing nothing per region.

The scan counts the violated regions exactly, and reports the worst region of each
neighbourhood: a cell of positions, about a quarter of a region wide, for each group of similar
scales. So its output grows with the pixels at most.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._kernels import has_kernels, in_threads
from . import scan_kernels, table_kernels
from .divergence import divergence
from .layers import BoxAverage, summed_area_table
from .observation import Observation
from .regions import RegionSystem

_BAND = 32  # rows of positions in one piece of work; a multiple of every cell's height


class Scan(NamedTuple):
    """`worst` has a row (scale, top, left, sign) for each reported region.

    The sign is +1 where the image is too bright and -1 where it is too dim.
    """

    violated: int
    worst: Tensor


@lru_cache(maxsize=8)
def _neighbourhoods(regions: RegionSystem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The scales in order of group, each group's start, and its cell's log2 height and width."""
    half_octaves = np.floor(2 * np.log2(regions.extents) + 1e-9).astype(np.int64)
    groups, group_of = np.unique(half_octaves, axis=0, return_inverse=True)
    group_of = group_of.reshape(-1)
    starts = np.concatenate([[0], np.bincount(group_of).cumsum()])
    return np.argsort(group_of, kind="stable"), starts, np.clip(groups // 2 - 2, 1, 5)


def rounding_error(table: Tensor, image: Tensor | None = None) -> float:
    """A bound on the error of a box's sum from a table. Give the image too if it is signed."""
    total = table[-1, -1] if image is None else torch.linalg.vector_norm(image, 1)
    return 4 * sum(table.shape[-2:]) * 2.0**-53 * float(total)


def capped(observation: Observation, expected: Tensor, thresholds: np.ndarray) -> Tensor:
    """No brighter than it takes for a pixel to fail every region that holds it.

    That changes no verdict, and keeps a wild value from overflowing or swamping the sums.
    Such a region has m >= 2 abs(z) + v and m > 8 threshold^2, so T_B^2 >= (m - z)^2 / (m + v)
    exceeds the threshold's square.
    """
    cap = 9 * float(thresholds.max()) ** 2 + 4 * float(
        torch.linalg.vector_norm(observation.counts, 1)
    )
    if observation.read_variance is not None:
        cap += 4 * float(observation.read_variance.sum())
    return expected.clamp(max=cap)


def scan(
    observation: Observation,
    expected: Tensor,
    regions: RegionSystem,
    thresholds: np.ndarray,
    level: float = 1.0,
    sign: int = 0,
) -> Scan:
    """Test expected counts, none below `observation.least_expected`, on all regions.

    A region is violated when T_B exceeds its threshold, and may be reported when T_B exceeds
    `level` (at most 1) times that. A `sign` of +1 or -1 looks at that side only. Where the
    summed-area table's rounding could decide a verdict, the region is summed pixel by pixel.
    """
    if observation.model_error and not sign:
        sides = [scan(observation, expected, regions, thresholds, level, side) for side in (1, -1)]
        return Scan(sum(side.violated for side in sides), torch.cat([side.worst for side in sides]))
    if observation.model_error:
        expected = expected * (1 - sign * observation.model_error)
        expected = expected.clamp(min=observation.least_expected)
    expected = capped(observation, expected, thresholds)
    if not has_kernels(expected):
        return _scan_torch(observation, expected, regions, thresholds, level, sign)
    pixels = expected.contiguous().numpy()
    table = table_kernels.summed_area_table(pixels)
    variances = observation.variance_tables
    order, group_starts, cells = _neighbourhoods(regions)
    counts = observation.count_tables.numpy()
    arguments = (
        counts[0].reshape(-1),
        table.reshape(-1),
        counts,
        None if variances is None else variances.numpy(),
        table,
        pixels,
        rounding_error(torch.from_numpy(table), expected),
        regions.boxes,
        regions.box_starts,
        regions.positions,
        thresholds,
        order,
        group_starts,
        observation.skew,
        float(level),
        sign,
    )
    bands = in_threads(
        lambda top: scan_kernels.scan_band(top, top + _BAND, regions.size[1], cells, *arguments),
        range(0, regions.size[0], _BAND),
    )
    worst = np.concatenate([found for _, found in bands])
    return Scan(sum(count for count, _ in bands), torch.from_numpy(worst))


def _scan_torch(
    observation: Observation,
    expected: Tensor,
    regions: RegionSystem,
    thresholds: np.ndarray,
    level: float,
    sign: int,
) -> Scan:
    table = summed_area_table(expected)
    order, group_starts, cells = _neighbourhoods(regions)
    violated, worst = 0, []
    for group, cell in enumerate((1 << cells).tolist()):
        best = torch.zeros_like(expected)
        best_scale = torch.zeros_like(expected, dtype=torch.long)
        for k in order[group_starts[group] : group_starts[group + 1]]:
            layer = BoxAverage(regions.footprints[k])
            z, v = observation.sums(layer.sums)
            tested = partial(divergence, z, variance=v, skew=observation.skew)
            m, ratio = _test_scale(layer, tested, v, table, expected, thresholds[k] ** 2 / 2)
            failed = ratio > 1
            side = (m - z).sign()
            wanted = side * sign >= 0
            violated += int((failed & wanted).sum())
            score = torch.where(wanted & (failed | (ratio > level**2)), ratio, 0.0) * side
            window = (slice(z.shape[0]), slice(z.shape[1]))
            better = score.abs() > best[window].abs()
            best[window] = torch.where(better, score, best[window])
            best_scale[window] = torch.where(better, int(k), best_scale[window])
        peak, where = F.max_pool2d(best.abs()[None], cell, ceil_mode=True, return_indices=True)
        where = where[peak > 0]
        top, left = where // best.shape[1], where % best.shape[1]
        worst.append(torch.stack([best_scale[top, left], top, left, best[top, left].sign().long()]))
    return Scan(violated, torch.cat(worst, dim=1).T.contiguous())


def _test_scale(
    layer: BoxAverage,
    tested: Callable[[Tensor], Tensor],
    v: Tensor | None,
    table: Tensor,
    expected: Tensor,
    radius: float,
) -> tuple[Tensor, Tensor]:
    """The sums m, and the divergence / radius for one scale."""
    footprint = layer.footprint
    error = rounding_error(table, expected) * len(footprint.boxes)
    least = table.new_zeros(()) if v is None else torch.where(v > 0, -torch.inf, 0.0)
    m = layer.sums(table).clamp_(min=least)
    low, high = (m - error).clamp(min=least), m + error
    unsure = (tested(low) > radius) != (tested(high) > radius)
    patches = expected.unfold(0, footprint.height, 1).unfold(1, footprint.width, 1)
    mask = torch.from_numpy(footprint.mask()).to(expected)
    for chunk in unsure.nonzero().split(1024):
        top, left = chunk.T
        m[top, left] = (patches[top, left] * mask).sum((1, 2))
    return m, (tested(m) / radius).clamp(max=1e30)
