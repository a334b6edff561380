"""The tests and intervals behind `measure`, against scipy and mpmath."""

import mpmath
import numpy as np
import pytest
from scipy import optimize, special, stats

from poisson_alm.measuring.claims import unexplained_boxes
from poisson_alm.measuring.contrast import Contrast
from poisson_alm.measuring.exact import exact_interval
from poisson_alm.measuring.squares import ladder
from poisson_alm.measuring.sums import Sums

# counts, exposure, background and read variance, of a centre and of its surroundings
PAIRS = [
    ((6, 4, 0, 0), (0, 32, 0, 0)),
    ((40, 9, 0, 0), (70, 72, 0, 0)),
    ((1.02e6, 1, 0, 0), (8e6, 8, 0, 0)),
    ((55, 3.5, 9, 0), (130, 41, 80, 0)),
    ((30, 4, 5, 0), (31, 32, 40, 0)),
    ((25.5, 4, 0, 9), (-6.2, 32, 0, 72)),
    ((80.3, 2, 7, 4), (210.9, 30, 50, 40)),
]


def divergence(counts, mean, variance):
    if not variance:
        return special.kl_div(counts, mean)
    return -optimize.minimize_scalar(
        lambda t: mean * np.expm1(t) + variance * t**2 / 2 - t * counts, bracket=(-0.1, 0.1)
    ).fun


def profile(centre, around, excess):
    """The least divergence of both sums among the images with this excess."""
    ratio = centre[1] / around[1]

    def both(outer):
        means = (excess + ratio * outer + centre[2], outer + around[2])
        return sum(divergence(s[0], m, s[3]) for s, m in zip((centre, around), means, strict=True))

    least = max(0, -excess / ratio)
    bounds = (least, least + 2 * (abs(centre[0]) + abs(around[0])))
    found = optimize.minimize_scalar(both, bounds=bounds, options={"xatol": 1e-10})
    return min(found.fun, both(least))


@pytest.mark.parametrize(("centre", "around"), PAIRS)
def test_contrast_is_the_profile_likelihood_ratio(centre, around):
    contrast = Contrast(*(Sums(*np.array(sums, float)[:, None]) for sums in (centre, around)))
    best = sum(divergence(s[0], max(s[0], s[2]), s[3]) for s in (centre, around))

    def root(excess):
        return np.sqrt(2 * (profile(centre, around, excess) - best))

    assert contrast.significance()[0] == pytest.approx(root(0), rel=1e-4)
    low, high = (contrast.bound(np.array([3.0]), upper)[0] for upper in (False, True))
    assert 0 < low < high
    assert [root(low), root(high)] == pytest.approx([3, 3], rel=1e-4)


@pytest.mark.parametrize("size", [(64, 64), (37, 150), (1, 500)])
def test_the_tests_of_a_plane_spend_alpha_and_no_more(size):
    scales = ladder(size, None, 0.1)
    tests = [
        len(scales.starts(scale, 0)) * len(scales.starts(scale, 1))
        for scale in range(len(scales.sides))
    ]
    chances = stats.norm.sf(scales.thresholds) + stats.norm.sf(scales.upper_thresholds)
    assert tests @ chances.sum(axis=1) == pytest.approx(0.1)


def test_plain_intervals_are_garwoods():
    counts = np.array([0, 1, 7, 1e3, 1e6])
    low, high = exact_interval(counts, np.zeros(5), 0.1)
    assert low[0] == 0
    assert stats.poisson.sf(counts[1:] - 1, low[1:]) == pytest.approx(0.05)
    assert stats.poisson.cdf(counts, high) == pytest.approx(0.05)


@pytest.mark.parametrize("alpha", [0.1, 1e-7])
@pytest.mark.parametrize(
    ("value", "sigma"), [(1.02, 0.05), (3.4, 0.5), (-0.4, 1), (60.2, 2), (90, 12), (700.5, 9)]
)
def test_each_end_with_read_noise_leaves_half_of_alpha(value, sigma, alpha):
    def tail(mean, sign):
        if mean <= 0:
            return mpmath.ncdf(sign * (value - mean) / sigma)
        reach, mean = 12 * mean**0.5 + 20, mpmath.mpf(mean)
        return mpmath.fsum(
            mean**n
            / mpmath.exp(mean)
            / mpmath.factorial(n)
            * mpmath.ncdf(sign * (value - n) / sigma)
            for n in range(max(int(mean - reach), 0), int(mean + reach))
        )

    (low,), (high,) = exact_interval(np.array([value], float), np.array([sigma**2], float), alpha)
    assert [float(tail(low, -1)), float(tail(high, +1))] == pytest.approx([alpha / 2] * 2, rel=1e-5)


def test_bright_intervals_with_wide_read_noise_are_gaussian():
    (low,), (high,) = exact_interval(np.array([1e8]), np.array([3e8]), 0.1)
    assert [1e8 - low, high - 1e8] == pytest.approx([stats.norm.isf(0.05) * 2e4] * 2, rel=1e-3)


def test_unexplained_boxes_are_those_of_a_plain_loop():
    random = np.random.default_rng(0)
    corners = random.integers(0, 300, (400, 2))
    boxes = np.hstack([corners, corners + random.integers(1, 70, (400, 2))])
    claims, (needs, holds) = (boxes + [-3, -3, 3, 3]).clip(0), random.uniform(0.1, 3, (2, 400))
    kept = np.zeros(400, bool)
    for row, box in enumerate(boxes):
        overlapping = ((claims[:, :2] < box[2:]) & (box[:2] < claims[:, 2:])).all(axis=1)
        kept[row] = holds[kept & overlapping].sum() < needs[row]
    assert 50 < kept.sum() < 350
    assert np.array_equal(unexplained_boxes(boxes, needs, claims, holds), kept)
