"""The tests of a multiplying detector, against its cumulant function in other variables."""

import warnings

import numpy as np
import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import poisson_alm as pa
from poisson_alm import samples
from poisson_alm.multiscale import Observation, RegionSystem, excess
from poisson_alm.multiscale.scan import _scan_torch, scan
from poisson_alm.training.thinning import Clip


def cramer(z, m, v, factor):
    """In photons: each gives a gamma pulse of mean 1 and shape a, and v is the read variance."""
    a = 1 / (factor**2 - 1)

    def negative(u):
        t = -a * np.expm1(-u)
        return m * np.expm1(a * u) + v * t * t / 2 - t * z

    ends = (-25, min(25, 600 / a))
    return -minimize_scalar(negative, bounds=ends, options={"xatol": 1e-11}).fun


def multiplied(random, light, factor, read_noise):
    pulses = random.gamma(random.poisson(light) / (factor**2 - 1), factor**2 - 1)
    return random.normal(pulses, read_noise)


@given(st.floats(-2, 4), st.floats(-4, 6), st.floats(-2, 1), st.floats(1.05, 2))
def test_the_transform_and_its_bounds_match_a_direct_search(decade, sigmas, read, factor):
    m, v, unit = 10**decade, 10**read, factor**2
    z, skew = m + sigmas * (unit * m + v) ** 0.5, 1 - 1 / unit
    y, mean, variance = (torch.tensor([x]).double() for x in (z / unit, m / unit, v / unit**2))
    expected = pytest.approx(cramer(z, m, v, factor), rel=1e-5, abs=1e-7)
    assert float(excess.transform(y, mean, variance, skew)) == expected
    assert excess.scalar_transform(float(y), float(mean), float(variance), skew) == expected
    for upper in (False, True):
        end = unit * float(excess.bound(y, torch.tensor([9.0]).double(), variance, upper, skew))
        assert end <= 1e-9 or cramer(unit * float(y), end, v, factor) == pytest.approx(9, rel=1e-4)


def test_an_emccd_without_read_noise_has_a_closed_form():
    z, m = torch.tensor([[0.3, 5, 40, 900], [2, 1, 70, 800]]).double()
    found = excess.transform(z / 2, m / 2, torch.full_like(z, 1e-12), 0.5)
    assert torch.allclose((2 * found).sqrt(), 2**0.5 * (z.sqrt() - m.sqrt()).abs(), rtol=1e-5)


@given(st.integers(0, 99), st.floats(-1, 3), st.floats(-1.5, 0.5), st.floats(1.1, 2))
def test_the_scan_matches_brute_force(seed, decade, read, factor):
    random, sides, unit = np.random.default_rng(seed), (1, 2, 5), factor**2
    truth, v = reference.scene((7, 8), 10**decade), 100**read
    values = multiplied(random, truth, factor, v**0.5)
    image = (truth + 3 * np.sqrt(unit * truth) * random.normal(size=truth.shape)).clip(1e-3)
    failing = sum(
        2 * cramer(z, m, v * mask.sum(), factor) > reference.threshold(0, 56, mask) ** 2
        for mask in reference.masks(truth.shape, sides)
        for z, m in zip(*(reference.sums(a, mask).ravel() for a in (values, image)), strict=True)
    )
    counts, regions = torch.tensor(values / unit), RegionSystem(truth.shape, sides)
    observation = Observation(counts, None, None, torch.full_like(counts, v / unit**2), factor)
    arguments = (observation, torch.tensor(image / unit), regions, regions.thresholds(0))
    assert scan(*arguments).violated == _scan_torch(*arguments, 1.0, 0).violated == failing


def test_the_truth_of_a_dim_emccd_passes_only_with_its_excess_noise():
    random, truth = np.random.default_rng(0), 0.5 * samples.cells(24)
    frames = 50 * multiplied(random, np.broadcast_to(truth, (120, 24, 24)), 2**0.5, 0.1) + 400
    camera = {"gain": 50, "offset": 400, "read_noise": 5}
    candidate = np.broadcast_to(50 * truth + 400, frames.shape)
    assert 0.82 <= pa.audit(frames, candidate, excess_noise=2**0.5, **camera).consistent.mean() < 1
    with warnings.catch_warnings(action="ignore"):
        assert pa.audit(frames, candidate, **camera).consistent.mean() < 0.4


@pytest.mark.parametrize("preset", ["default", "smooth"])
def test_a_result_passes_its_audit_and_keeps_the_data_sheets_gain(preset):
    truth = 8 * samples.cells(48)
    values = 30 * multiplied(np.random.default_rng(0), truth, 1.4, 0.2) + 100
    camera = {"gain": 30, "offset": 100, "read_noise": 6, "excess_noise": 1.4}
    result = pa.denoise(values, preset, **camera)
    assert result.converged and result.gain == pytest.approx(30)
    assert pa.audit(values, result.image, preset, **camera).passed
    assert result.image.mean() - 100 == pytest.approx(30 * truth.mean(), rel=0.08)


def test_a_labels_interval_holds_and_is_in_photons():
    values = multiplied(np.random.default_rng(0), np.full((80, 80), 0.6), 2**0.5, 0.1)
    labels = 1 + np.arange(400).reshape(20, 20).repeat(4, 0).repeat(4, 1)
    camera = {"gain": 20, "offset": 0, "read_noise": 2, "excess_noise": 2**0.5}
    rows = pa.measure(20 * values, labels=labels, **camera).rows
    assert 0.87 <= np.mean([row.low <= 9.6 <= row.high for row in rows]) <= 0.99
    assert np.mean([row.flux for row in rows]) == pytest.approx(9.6, rel=0.06)


def test_the_split_for_training_leaves_two_uncorrelated_images():
    random = np.random.default_rng(0)
    counts = torch.tensor(multiplied(random, np.full((300, 300), 4.0), 2**0.5, 0.3) / 2)
    seen = Observation(counts, None, None, torch.full_like(counts, 0.15**2), 2**0.5)
    first, second = (part.counts.ravel() for part in Clip.of([seen]).split(random, 0.7))
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.02
    assert first.var() == pytest.approx(0.7 * (2 + 0.15**2), rel=0.04)
