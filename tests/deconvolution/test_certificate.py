from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from scipy.signal import convolve

import poisson_alm as pa
from poisson_alm.deconvolution import constraints
from poisson_alm.deconvolution.projection import project
from poisson_alm.multiscale import Observation
from poisson_alm.multiscale.blur import Blur
from poisson_alm.projection import calibrated_tests

SIDES, QUANTILE = (1, 2, 3, 5, 8), 0.3
CONSTRAINTS = {"scales": SIDES, "quantile": QUANTILE}
PSF = np.outer([1, 4, 7, 3, 1], [1, 3, 8, 4, 1]) / (16 * 17)  # not symmetric


def blur_matrix(side):
    basis = np.eye((side + 4) ** 2).reshape(-1, side + 4, side + 4)
    return np.array([convolve(one, PSF, "valid", "direct").ravel() for one in basis]).T


def observed(side, peak, seed=0):
    scene = reference.scene((side + 4, side + 4), peak)
    return reference.draw(convolve(scene, PSF, "valid"), seed), scene


def optimum(objective, counts):
    matrix, low, high = reference.linear_constraints(counts, QUANTILE, SIDES)
    u = cp.Variable((len(counts) + 4,) * 2, nonneg=True)
    field = cp.Variable(counts.size)
    tests = [field == blur_matrix(len(counts)) @ cp.vec(u, "C"), matrix @ field >= low]
    return cp.Problem(cp.Minimize(objective(u)), [*tests, matrix @ field <= high]).solve(
        cp.CLARABEL
    )


@pytest.mark.parametrize("slab", [8, 100, 2**18])
@given(st.tuples(*[st.integers(1, 9)] * 3), st.tuples(*[st.integers(0, 3)] * 3))
def test_the_blur_is_the_valid_convolution_and_has_its_adjoint(slab, shape, radii):
    random = np.random.default_rng(0)
    psf = random.random([2 * r + 1 for r in radii])
    scene, field = random.random(np.add(shape, np.multiply(2, radii))), random.random(shape)
    blur = Blur(torch.from_numpy(psf), shape)
    with patch("poisson_alm.multiscale.blur._SLAB", slab):
        made = blur.valid(torch.from_numpy(scene)).numpy()
        back = blur.valid_adjoint(torch.from_numpy(field)).numpy()
        np.testing.assert_allclose(blur(blur.on_grid(torch.from_numpy(scene))), made, atol=1e-10)
        wide = blur.adjoint(torch.from_numpy(field))
    np.testing.assert_allclose(made, convolve(scene, psf, "valid", "direct"), atol=1e-10)
    np.testing.assert_allclose(wide, blur.on_grid(torch.from_numpy(back)), atol=1e-10)
    assert (back * scene).sum() == pytest.approx((made * field).sum())


@pytest.mark.parametrize("peak", [10, 1000])
def test_smooth_matches_cvxpy(peak):
    def total_variation(u):
        down = cp.vstack([u[1:] - u[:-1], np.zeros((1, u.shape[1]))])
        right = cp.hstack([u[:, 1:] - u[:, :-1], np.zeros((u.shape[0], 1))])
        return cp.sum(cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(right, "C")]), axis=0))

    counts, _ = observed(14, peak)
    config = {"base": "smooth", "constraints": CONSTRAINTS, "solver": {"tolerance": 1e-3}}
    result = pa.deconvolve(counts, PSF, config)
    assert result.converged and result.violated == 0
    assert result.objective == pytest.approx(optimum(total_variation, counts), rel=2e-3)
    assert pa.audit(counts, result.image, config, psf=PSF).consistent


def projected(counts, scene, exposure=None, **options):
    tests = calibrated_tests(
        counts.shape, pa.load_config({"constraints": CONSTRAINTS}).constraints
    ).within
    planes = [Observation(torch.tensor(counts).double(), exposure)]
    return project(
        planes, torch.from_numpy(PSF)[None], torch.from_numpy(scene)[None], tests, **options
    )


def test_the_projection_is_the_nearest_scene_that_passes():
    counts, scene = observed(14, 200)
    found = projected(counts, start := 0.7 * scene + 20, aim=1e-4)
    best = optimum(lambda u: cp.sum(cp.square(u - start) / (start + 0.02)) / 2, counts)
    assert found.violated == [0] and found.distance == pytest.approx(best, rel=5e-3)
    expected = convolve(found.scene[0].numpy(), PSF, "valid", "direct")
    assert reference.violations(counts, expected, QUANTILE, SIDES) == 0


@pytest.mark.parametrize("exposure", [1e-25, 1e25])
def test_the_projection_does_not_depend_on_the_exposures_unit(exposure):
    counts, scene = observed(14, 200)
    plain = projected(counts, start := 0.7 * scene + 20)
    scaled = projected(counts, start / exposure, torch.full((14, 14), exposure, dtype=torch.double))
    assert scaled.violated == [0] and scaled.distance == pytest.approx(plain.distance, rel=1e-2)
    np.testing.assert_allclose(scaled.scene * exposure, plain.scene, rtol=1e-2)


def test_windows_are_mended_in_turn_until_all_regions_pass(monkeypatch):
    def small(shape):
        starts = range(0, shape[-1], 16)
        spans = [slice(at, min(at + 16, shape[-1])) for at in starts]
        return [(slice(0, 1), rows, columns) for rows in spans for columns in spans]

    for module in ("constraints", "projection"):
        monkeypatch.setattr(f"poisson_alm.deconvolution.{module}.cores", small)
    counts, scene = observed(40, 100)
    found = projected(counts, 0.75 * scene + 5)
    expected = convolve(found.scene[0].numpy(), PSF, "valid", "direct")
    assert found.distance > 0 and reference.violations(counts, expected, QUANTILE, SIDES) == 0
    np.testing.assert_allclose(
        constraints.blurred(found.scene, torch.tensor(PSF)[None])[0], expected
    )


def test_the_truth_passes_an_audit_whatever_lies_outside_and_a_blurred_one_fails():
    passed = 0
    for seed in range(12):
        scene = reference.scene((36, 36), 2000)
        scene[:2, 10:14] = scene[20, -1] = 3e4  # outside the field
        counts, truth = reference.draw(convolve(scene, PSF, "valid"), seed), scene[2:-2, 2:-2]
        passed += pa.audit(counts, truth, psf=PSF, gain=1).consistent
    assert passed >= 9
    assert not pa.audit(counts, convolve(scene, PSF, "valid"), psf=PSF, gain=1).consistent
    assert not pa.audit(counts, truth, gain=1).consistent


def test_a_hot_pixel_is_infeasible_and_is_named():
    counts = reference.draw(np.full((40, 40), 3.0))
    clean = pa.deconvolve(counts, 4.0, gain=1)
    counts[25, 12] = 3000
    with pytest.warns(
        pa.PoissonWarning, match=r"too dim by .* in the 1 x 1 pixels at row 25, column 12.*hot"
    ):
        result = pa.deconvolve(counts, 4.0, gain=1, saturation="none")
    assert result.status == "infeasible" and result.violated and not result.converged
    assert np.median(result.image) == pytest.approx(3, rel=0.25)
    mended = pa.deconvolve(counts, 4.0, gain=1, hot_pixels="remove")
    assert mended.converged and np.abs(mended.image - clean.image).max() < 0.5


def test_a_bright_volume_passes(monkeypatch):
    monkeypatch.setattr("poisson_alm.multiscale.blur._SLAB", 2**12)
    z, y, x = np.mgrid[-3:4, -4:5, -4:5]
    psf = np.exp(-(z * z + y * y + x * x) / 4)
    field = gaussian_filter(np.random.default_rng(0).normal(size=(16, 40, 40)), 1)
    counts = reference.draw(convolve(1e4 * np.exp(5 * field), psf / psf.sum(), "valid"))
    assert not pa.deconvolve(counts, psf, gain=1).violated.any()


def test_a_hopeless_search_is_not_begun(monkeypatch):
    monkeypatch.setattr("poisson_alm.deconvolution.projection._MANY_ROWS", 100)
    counts = reference.draw(1e4 * np.random.default_rng(0).random((40, 40)))
    found = projected(counts, np.full((44, 44), 5e3))
    assert found.failed and not found.history and (found.scene == 5e3).all()


def test_too_much_background_is_infeasible_and_is_named():
    with pytest.warns(pa.PoissonWarning, match="detector.background"):
        result = pa.deconvolve(reference.draw(np.full((32, 32), 3.0)), 3.0, background=6.0)
    assert result.status == "infeasible"
