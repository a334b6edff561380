import json

import numpy as np
import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from scipy.special import kl_div

import poisson_alm as pa


def source(row, column):
    y, x = np.mgrid[:96, :200]
    return 40 * np.exp(-((y - row) ** 2 + (x - column) ** 2) / 8)


def holds(region, row, column):
    return 0 <= row - region.top < region.height and 0 <= column - region.left < region.width


def test_an_erased_and_an_invented_source_are_both_located():
    counts, candidate = reference.draw(5 + source(30, 25)), 5 + source(60, 50)
    report = pa.audit(counts, candidate)
    assert not report.consistent
    assert report.violated == reference.violations(counts, candidate, report.quantile)
    dim, bright = sorted(report.regions[:2], key=lambda region: region.kind, reverse=True)
    assert (dim.kind, bright.kind) == ("too dim", "too bright")
    assert holds(dim, 30, 25) and holds(bright, 60, 50) and max(dim.width, bright.width) < 14
    window = np.s_[dim.top : dim.top + dim.height, dim.left : dim.left + dim.width]
    z, m = counts[window].sum(), candidate[window].sum()
    assert (dim.observed, dim.expected) == pytest.approx((z, m))
    assert dim.significance == pytest.approx(np.sqrt(2 * kl_div(z, m)))
    assert report.map[30, 25] < 0 < report.map[60, 50] and not report.map[:, 130:].any()
    assert json.loads(json.dumps(report.to_dict(), allow_nan=False))["violated"] == report.violated


@pytest.mark.parametrize("shape", ["square", "rectangle", "disc", "ellipse"])
def test_audit_counts_like_brute_force_for_each_shape(shape, either_path):
    counts = reference.draw(reference.scene((20, 25), 200))
    candidate = gaussian_filter(counts.astype(float), 2)
    report = pa.audit(counts, candidate, {"constraints": {"shape": shape, "scales": [1, 4, 7]}})
    assert report.violated == reference.violations(
        counts, candidate, report.quantile, (1, 4, 7), shape
    )
    assert report.regions


@pytest.mark.parametrize("preset", ["default", "smooth", "sobolev"])
def test_a_result_passes_the_audit_of_its_config(preset):
    counts = torch.tensor(reference.draw(np.stack([reference.scene()] * 2)))
    report = pa.audit(counts, pa.denoise(counts, preset).image, preset)
    assert report.consistent.tolist() == [True, True]
    assert report.regions == [] and torch.equal(report.map, torch.zeros(2, 24, 24))


def test_an_integer_candidate_is_allowed_its_rounding():
    counts = reference.draw(np.full((40, 40), 0.005))
    assert counts.any() and pa.audit(counts, np.zeros((40, 40), "u1")).consistent
    assert not pa.audit(counts, np.zeros((40, 40))).consistent
    counts[5, 5] = 30
    assert holds(pa.audit(counts, np.zeros((40, 40), "u1")).regions[0], 5, 5)


def test_wrong_units_shape_and_values_are_named():
    truth = reference.scene((20, 30))
    counts = reference.draw(truth)
    for check in (pa.audit, pa.repair):
        with pytest.warns(pa.PoissonWarning, match="other units, perhaps scaled to 0-1"):
            check(counts, truth / truth.max())
        with pytest.raises(pa.InputError, match="another order"):
            check(counts, truth.T)
        with pytest.raises(pa.InputError, match="NaN"):
            check(counts, np.where(truth > 20, np.nan, truth))
    with pytest.warns(pa.PoissonWarning, match="negative count at 1 pixels"):
        assert pa.audit(np.zeros((2, 2)), np.array([[0, 0], [0, -0.1]])).violated == 1


@given(st.integers(0, 1000), st.floats(-0.5, 3), st.floats(0.5, 6))
@pytest.mark.filterwarnings("ignore:the candidate accounts")
def test_repair_never_moves_away_from_a_feasible_truth(seed, decade, blur):
    truth = reference.scene((28, 28), 10**decade)
    counts = reference.draw(truth, seed)
    noise = np.random.default_rng(seed).normal(size=truth.shape)
    candidate = gaussian_filter(truth * (1 + 2 * noise), blur).astype("f4")
    result = pa.repair(counts, candidate)
    assert result.converged and reference.violations(counts, result.image, result.quantile) == 0
    if reference.violations(counts, truth, result.quantile) == 0:
        assert np.linalg.norm(result.image - truth) <= np.linalg.norm(candidate - truth)
    again = pa.repair(counts, result.image)
    assert (again.image == result.image).all() and again.objective == 0


@pytest.mark.parametrize("seed", range(4))
def test_a_repair_that_shifts_all_pixels_alike_is_not_spoilt_by_rounding(seed):
    counts = 1000 + reference.draw(np.full((32, 32), 2.0), seed)
    config = {"detector": {"offset": 1000}, "constraints": {"scales": [1, 32]}}
    result = pa.repair(counts, np.full((32, 32), counts.mean() + 0.2, "f4"), config)
    assert result.converged and result.objective > 0 and result.violated == 0


def test_a_callable_stands_in_for_the_candidate():
    counts = reference.draw(reference.scene())
    expected = pa.repair(counts, gaussian_filter(counts.astype("f4"), 3)).image
    assert (pa.repair(counts, lambda image: gaussian_filter(image, 3)).image == expected).all()
    network = torch.nn.Conv2d(1, 1, 3, padding=1, padding_mode="replicate", bias=False)
    torch.nn.init.constant_(network.weight, 1 / 9)
    batch = torch.tensor(counts)[None, None]
    repaired = pa.repair(batch, network(batch.float())).image
    assert (pa.repair(counts, network).image == repaired[0, 0].numpy()).all()
    assert torch.equal(pa.PoissonDenoiser(estimate=network)(batch), repaired)


@pytest.mark.filterwarnings("ignore:the candidate accounts for")
def test_a_value_that_would_overflow_fails(either_path):
    candidate = reference.scene()
    counts, candidate[0, 0] = reference.draw(candidate), 1e308
    report = pa.audit(counts, candidate)
    assert not report.passed and holds(report.regions[0], 0, 0)


def test_repair_leaves_a_passing_candidate_that_dips_below_the_offset():
    random, config = np.random.default_rng(0), {"detector": {"offset": 100, "read_noise": 2}}
    values, candidate = random.normal(100, 2, (24, 24)), random.normal(100, 0.1, (24, 24))
    assert pa.audit(values, candidate, config).consistent
    np.testing.assert_allclose(pa.repair(values, candidate, config).image, candidate, rtol=1e-14)


def test_a_true_stack_passes_as_a_whole_and_one_false_plane_does_not():
    truth = np.broadcast_to(reference.scene((16, 16), 10), (30, 16, 16))
    reports = [pa.audit(reference.draw(truth, seed), truth, max_regions=0) for seed in range(10)]
    assert sum(r.passed for r in reports) >= 8 and sum(r.consistent.all() for r in reports) <= 3
    candidate = truth.copy()
    candidate[17, 4:8, 4:8] += 12
    assert not pa.audit(reference.draw(truth), candidate).passed
