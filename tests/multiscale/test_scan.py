import numpy as np
import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st

from poisson_alm.multiscale import Observation, RegionSystem, calibrated_quantile, simulate_quantile
from poisson_alm.multiscale.regions import SHAPES
from poisson_alm.multiscale.scan import _scan_torch, scan


def violated(counts, image, regions, quantile):
    observation, thresholds = Observation(torch.tensor(counts)), regions.thresholds(quantile)
    return scan(observation, torch.tensor(image), regions, thresholds).violated


@given(st.integers(1, 40), st.integers(1, 40), st.floats(-2, 9), st.sampled_from(SHAPES))
def test_scan_and_its_plain_form_match_brute_force(height, width, decade, shape):
    random, sides = np.random.default_rng(height), (1, 2, 5, 9)
    truth = reference.scene((height, width), 10**decade)
    counts = reference.draw(truth)
    image = (truth + 2 * np.sqrt(truth) * random.normal(size=truth.shape)).clip(0)
    regions = RegionSystem(counts.shape, sides, shape)
    arguments = (
        Observation(torch.tensor(counts)),
        torch.tensor(image),
        regions,
        regions.thresholds(0),
    )
    fast, plain = scan(*arguments), _scan_torch(*arguments, 1.0, 0)
    assert fast.violated == plain.violated == reference.violations(counts, image, 0, sides, shape)
    assert len(fast.worst) == len(plain.worst)


@pytest.mark.parametrize(("factor", "expected"), [(1.001, 0), (0.999, 1)])
def test_a_lone_photon_beside_huge_counts_is_judged_exactly(either_path, factor, expected):
    counts = np.zeros((20, 20))
    counts[:8], counts[15, 15] = 1e9, 1
    image = counts.copy()
    radius = reference.threshold(1.6, 400, np.ones((1, 1))) ** 2 / 2
    image[15, 15] = factor * reference.bounds(1, radius)[0]
    assert violated(counts, image, RegionSystem((20, 20), [1]), 1.6) == expected


def test_the_papers_quantile():
    regions = RegionSystem((266, 266))
    assert calibrated_quantile(regions) == pytest.approx(1.63, abs=0.06)
    assert simulate_quantile(regions, draws=1500) == pytest.approx(1.63, abs=0.06)


def test_simulation_matches_brute_force():
    random, sides, maxima = np.random.default_rng(1), (1, 3, 6), []
    for _ in range(2000):
        field = random.normal(size=(9, 14))
        scores = (
            np.abs(reference.sums(field, m)).max() / m.sum() ** 0.5 - reference.threshold(0, 126, m)
            for m in reference.masks(field.shape, sides, "disc")
        )
        maxima.append(max(scores))
    found = simulate_quantile(RegionSystem((9, 14), sides, "disc"), 0.2, 20_000)
    assert found == pytest.approx(np.quantile(maxima, 0.8), abs=0.05)


@pytest.mark.parametrize(
    ("size", "scales", "shape", "alpha"),
    [
        ((1, 17), [1], "square", 0.1),
        ((40, 25), range(1, 17), "square", 0.01),
        ((150, 200), [1, 2, 4, 8], "square", 0.1),
        ((90, 90), [2, 5, 11], "ellipse", 0.25),
        ((120, 120), [1, 4], "rectangle", 0.6),
    ],
)
def test_importance_sampling_matches_direct_simulation(size, scales, shape, alpha):
    regions = RegionSystem(size, scales, shape)
    direct = simulate_quantile(regions, alpha, int(600 / alpha), seed=1)
    assert calibrated_quantile(regions, alpha) == pytest.approx(direct + 0.025, abs=0.045)


def test_quantile_survives_a_damaged_or_unwritable_cache(tmp_path, monkeypatch):
    calibrate, regions = calibrated_quantile.__wrapped__, RegionSystem((5, 6))
    monkeypatch.setenv("POISSON_ALM_CACHE", str(tmp_path))
    first = calibrate(regions)
    (stored,) = tmp_path.iterdir()
    stored.write_text("7.0")
    assert calibrate(regions) == 7
    stored.write_text("")
    assert calibrate(regions) == first
    monkeypatch.setenv("POISSON_ALM_CACHE", str(stored / "below a file"))
    assert calibrate(regions) == first


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("peak", [1, 255])
def test_the_truth_is_covered_at_the_stated_rate(shape, peak):
    truth = reference.scene((40, 48), peak)
    regions = RegionSystem(truth.shape, (1, 2, 4, 8, 16), shape)
    quantile = calibrated_quantile(regions)
    passed = [
        not violated(reference.draw(truth, seed), truth, regions, quantile) for seed in range(1500)
    ]
    assert 0.88 <= np.mean(passed) <= 0.94


@pytest.mark.parametrize(("peak", "noise"), [(0.3, 0.2), (3, 0.5), (3, 2)])
def test_the_truth_is_covered_under_read_noise(peak, noise):
    truth, regions = reference.scene((40, 48), peak), RegionSystem((40, 48), (1, 2, 4, 8, 16))
    thresholds, random = regions.thresholds(calibrated_quantile(regions)), np.random.default_rng(0)
    variance, failed = torch.full(truth.shape, noise**2), 0
    for _ in range(600):
        counts = torch.tensor(random.normal(random.poisson(truth), noise))
        observation = Observation(counts, read_variance=variance)
        failed += scan(observation, torch.tensor(truth), regions, thresholds).violated > 0
    assert 0.05 <= failed / 600 <= 0.13
