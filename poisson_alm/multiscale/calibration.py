"""The quantile q of  max_B (|sum_B X| / sqrt(#B) - pen(#B))  for white Gaussian X.

`simulate_quantile` draws whole images, as the paper does. `calibrated_quantile` gets the same
number by importance sampling, at a cost that depends on neither the image's size nor alpha.
"""

import hashlib
import math
from contextlib import suppress
from functools import lru_cache

import numpy as np

from .._atomic import cache_folder, write_text
from .._kernels import finite_helper, helper, in_threads, lean_finite_kernel
from .regions import RegionSystem

_METHOD = 1  # part of the cache key: raise it when the numbers change
_PILOT_DRAWS, _DRAWS, _DIRECT_DRAWS = 250, 2500, 10_000
_ALLOWANCE = 0.025  # two standard errors of the estimate, so that it errs towards more coverage
_CHUNK = 50
_RATE = 2.5  # of the exponential by which a planted region exceeds the floor


@helper
def _tabulate(field: np.ndarray, table: np.ndarray) -> None:
    """Into a flat table. Single precision is enough here: sums of centred noise stay small."""
    stride = field.shape[1] + 1
    for y in range(field.shape[0]):
        running, above = np.float32(0.0), table[y * stride + 1 :]
        here = above[stride:]
        for x in range(field.shape[1]):
            running += field[y, x]
            here[x] = above[x] + running


@finite_helper
def _likelihood_ratio(sums: np.ndarray, root: float, level: float, log_weight: float) -> float:
    ratio, limit = 0.0, np.float32(level * root)
    for first in range(0, len(sums), 64):
        block, found = sums[first : first + 64], False
        for i in range(len(block)):
            found |= abs(block[i]) > limit
        for i in range(len(block) if found else 0):
            if abs(block[i]) > limit:
                y = abs(block[i]) / root
                ratio += math.exp(log_weight + y * y / 2 - _RATE * (y - level))
    return ratio


@lean_finite_kernel
def _score_field(
    field: np.ndarray,
    room: np.ndarray,
    bits: np.ndarray,
    boxes: np.ndarray,
    box_starts: np.ndarray,
    extents: np.ndarray,
    pixels: np.ndarray,
    penalties: np.ndarray,
    floor: float,
    log_weights: np.ndarray,
) -> tuple[float, float]:
    """The largest score, and the sum of weight * exp(Y^2 / 2 - rate * excess) above `floor`.

    Rows are processed end to end; positions where the region would wrap are multiplied by 0.
    `bits` is `sums` as integers, whose maximum vectorises, and which sort as the sizes do.
    """
    table, sums, inside = room[0], room[1], room[2]
    _tabulate(field, table)
    stride = field.shape[1] + 1
    largest, ratio, masked = -1e30, 0.0, 0
    for k in range(len(pixels)):
        rows, columns = field.shape[0] - extents[k, 0] + 1, field.shape[1] - extents[k, 1] + 1
        for x in range(min(columns, masked), max(columns, masked)):
            for i in range(x, len(inside), stride):
                inside[i] = x < columns
        masked, count, keep = columns, (rows - 1) * stride + columns, np.float32(0.0)
        for b in range(box_starts[k], box_starts[k + 1]):
            above = table[boxes[b, 0] * stride + boxes[b, 1] :]
            below = above[boxes[b, 2] * stride :]
            above_right, below_right = above[boxes[b, 3] :], below[boxes[b, 3] :]
            for i in range(count):
                box = below_right[i] - below[i] - above_right[i] + above[i]
                sums[i] = keep * sums[i] + box * inside[i]
            keep = np.float32(1.0)
        highest = np.int32(0)
        for i in range(count):
            size = np.int32(bits[i] & 0x7FFFFFFF)
            highest = size if size > highest else highest
        bits[-1], root = highest, math.sqrt(pixels[k])
        score = sums[-1] / root - penalties[k]
        largest = score if score > largest else largest
        if score > floor:
            level = floor + penalties[k] if floor + penalties[k] > 0 else 0.0
            ratio += _likelihood_ratio(sums[:count], root, level, log_weights[k])
    return largest, ratio


def _score(
    regions: RegionSystem, field: np.ndarray, floor: float, log_weights: np.ndarray
) -> tuple[float, float]:
    room = np.zeros((3, (field.shape[0] + 1) * (field.shape[1] + 1)), np.float32)
    geometry = (regions.boxes, regions.box_starts, regions.extents, regions.pixels)
    bits = room[1].view(np.int32)
    return _score_field(field, room, bits, *geometry, regions.penalties, floor, log_weights)


def simulate_quantile(
    regions: RegionSystem, alpha: float = 0.1, draws: int = 2000, seed: int = 0
) -> float:
    """Simulate the quantile directly, on whole images of Gaussian noise and with no cache.

    Args:
        regions: all that are tested.
        alpha: the chance that the true image fails some test.
        draws: the number of images.
        seed: for the simulation.

    Returns:
        The 1 - alpha quantile of each image's largest statistic, less its scale's penalty.

    Examples:
        >>> from poisson_alm.multiscale import RegionSystem, simulate_quantile
        >>> 1 < simulate_quantile(RegionSystem((32, 32)), draws=200) < 2
        True
    """
    _check_alpha(alpha)

    def maxima(first: int) -> list[float]:
        random = np.random.default_rng([seed, first])
        fields = (
            random.standard_normal(regions.size, np.float32)
            for _ in range(min(_CHUNK, draws - first))
        )
        return [_score(regions, field, 1e30, regions.pixels)[0] for field in fields]

    return float(
        np.quantile(np.concatenate(in_threads(maxima, range(0, draws, _CHUNK))), 1 - alpha)
    )


def _window(regions: RegionSystem) -> np.ndarray:
    """Room for the largest region and for those that exceed together with it."""
    largest = regions.extents.max(axis=0)
    return np.minimum(regions.size, largest + np.maximum(12, largest // 2))


def _planted_quantile(
    regions: RegionSystem, alpha: float, floor: float, draws: int, seed: int
) -> float | None:
    """Estimate q from windows of noise that each have one region planted above `floor`.

    A window with likelihood ratio L (planted against plain noise, summed over its regions)
    gives 1{max > q} / L. Its mean E(q) is the chance of an exceedance when the window is the
    whole image. When it holds a share f of the regions, clusters of exceedances are taken as
    Poisson, so that P(max <= q) = (1 - f E(q))^(1 / f). None means that q is below `floor`.
    """
    window = _window(regions)
    levels = np.maximum(floor + regions.penalties, 0)
    # Any weights give the same mean. These follow each scale's share of the clusters.
    log_extents = np.log(regions.extents)
    similar = (np.abs(log_extents[:, None] - log_extents).max(axis=2) < 0.08).sum(axis=1)
    cluster = (1 + regions.extents / 8).prod(axis=1) * similar
    weights = np.exp(-(levels**2) / 2) / (1 + levels) / cluster
    shares = weights * regions.positions.prod(axis=1)
    weights, shares = weights / shares.sum(), shares / shares.sum()
    held = float(weights @ (window - regions.extents + 1).prod(axis=1))
    log_weights = np.log(weights * _RATE * math.sqrt(math.pi / 2) + 1e-300)
    scales = np.searchsorted(shares.cumsum(), (np.arange(draws) + 0.5) / draws)
    masks = {k: regions.footprints[k].mask().astype(np.float32) for k in np.unique(scales)}

    def planted(first: int) -> list[tuple[float, float]]:
        random = np.random.default_rng([seed, draws, first])
        chunk = scales[first : first + _CHUNK]
        extents = regions.extents[chunk]
        starts = random.integers(regions.positions[chunk])
        corners = starts - np.clip(starts - (window - extents) // 2, 0, regions.size - window)
        excesses = -np.log1p(-(random.permutation(len(chunk)) + random.random()) / len(chunk))
        fields = random.standard_normal((len(chunk), *window), np.float32)
        for field, k, (top, left), excess in zip(fields, chunk, corners, excesses, strict=True):
            mask, pixels = masks[k], regions.pixels[k]
            patch = field[top : top + mask.shape[0], left : left + mask.shape[1]]
            target = (levels[k] + excess / _RATE + 1e-4) * math.sqrt(pixels)
            patch += mask * np.float32((target - (patch * mask).sum()) / pixels)
        return [_score(regions, field, floor, log_weights) for field in fields]

    maxima, ratios = np.concatenate(in_threads(planted, range(0, draws, _CHUNK))).T
    order = np.argsort(-maxima)
    exceedance = np.cumsum(1 / ratios[order]) / draws
    wanted = -math.expm1(held * math.log1p(-alpha)) / held
    if exceedance[-1] < wanted:
        return None
    return float(np.interp(wanted, exceedance, maxima[order]))


def _calibrate(regions: RegionSystem, alpha: float, seed: int) -> float:
    share = _window(regions).prod() / math.prod(regions.size)
    if alpha > 0.3 and share > 0.05:  # exceedances are not rare
        return simulate_quantile(regions, alpha, _DIRECT_DRAWS, seed)
    # Start below the union bound, which is at most about 1 too high.
    candidates = np.linspace(-6, 40, 461)
    levels = np.maximum(candidates[:, None] + regions.penalties, 0)
    union = (np.exp(-(levels**2) / 2) / (1 + levels)) @ regions.positions.prod(axis=1)
    quantile = float(candidates[np.argmax(union < alpha)])
    for draws, below in ((_PILOT_DRAWS, 1.0), (_DRAWS, 0.15)):
        floor = quantile - below
        while (found := _planted_quantile(regions, alpha, floor, draws, seed)) is None:
            floor -= 0.4
        quantile = found
    return quantile


def _check_alpha(alpha: float) -> None:
    if not 1e-12 <= alpha < 1:
        raise ValueError(f"alpha must be at least 1e-12 and below 1, not {alpha}")


@lru_cache(maxsize=256)
def calibrated_quantile(regions: RegionSystem, alpha: float = 0.1, seed: int = 0) -> float:
    """The quantile q at which the true image passes all tests with probability about 1 - alpha.

    It is simulated once for each region system, and kept on disk.

    Args:
        regions: all that are tested.
        alpha: the chance that the true image fails some test.
        seed: for the simulation.

    Returns:
        q, for `RegionSystem.thresholds`.

    Examples:
        >>> from poisson_alm.multiscale import RegionSystem, calibrated_quantile
        >>> regions = RegionSystem((16, 16))
        >>> calibrated_quantile(regions, 0.01) > calibrated_quantile(regions, 0.1)
        True
    """
    _check_alpha(alpha)
    key = repr((_METHOD, regions, float(alpha), seed))
    path = cache_folder() / f"quantile-{hashlib.sha256(key.encode()).hexdigest()[:24]}.txt"
    with suppress(OSError, ValueError):
        if math.isfinite(cached := float(path.read_text())):
            return cached
    # Three decimals are below the sampling error, and hide rounding that differs between CPUs.
    quantile = round(_calibrate(regions, alpha, seed) + _ALLOWANCE, 3)
    with suppress(OSError):
        write_text(path, repr(quantile))
    return quantile
