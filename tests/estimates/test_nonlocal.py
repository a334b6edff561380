import numpy as np
import pytest
import reference
import torch
from scipy.ndimage import gaussian_filter

import poisson_alm as pa
from poisson_alm import samples
from poisson_alm.estimates.nonlocal_estimate import passes
from poisson_alm.estimates.nonlocal_estimate.filters import Collaborative, Ridge
from poisson_alm.estimates.nonlocal_estimate.matching import match
from poisson_alm.estimates.nonlocal_estimate.peaks import bright_peaks


def test_matching_finds_the_nearest_patches(either_path):
    guide = np.random.default_rng(0).integers(0, 6, (30, 41)).astype(np.float32)
    rows, columns = torch.tensor([0, 11, 25]), torch.tensor([0, 7, 36])
    found = match(torch.tensor(guide), rows, columns, 5, 16, 9).numpy()
    patches = np.lib.stride_tricks.sliding_window_view(guide, (5, 5))
    for group, (y, x) in zip(found, torch.cartesian_prod(rows, columns).tolist(), strict=True):
        distances = np.square(patches - patches[y, x]).sum((2, 3))
        window = distances[max(y - 9, 0) : y + 10, max(x - 9, 0) : x + 10]
        assert tuple(group[0]) == (y, x) and len(set(map(tuple, group))) == 16
        assert distances[tuple(group.T)].tolist() == np.sort(window, axis=None)[:16].tolist()


def planes(shape):
    truth = torch.tensor(reference.scene(shape)).float()
    counts = torch.tensor(reference.draw(truth)).float()
    return counts, counts, truth, truth


@pytest.mark.parametrize("patch", [5, 8, 12])
@pytest.mark.parametrize(
    "method",
    [Ridge(64, 1.0), Ridge(16, 1.4, 0.2), Collaborative(32, 0.8), Collaborative(16, 7.0, True)],
)
def test_filter_kernels_match_plain_torch(method, patch, monkeypatch):
    one_pass = passes.Pass(patch, 4, [(method, 1.0)], reach=9)
    fast = one_pass(*planes((31, 38)))
    monkeypatch.setattr(passes, "has_kernels", lambda _: False)
    torch.testing.assert_close(fast, one_pass(*planes((31, 38))), rtol=1e-3, atol=1e-2)


def test_tiles_leave_no_seams(monkeypatch):
    one_pass = passes.Pass(6, 4, [(Ridge(32, 1.0), 0.5), (Collaborative(16, 1.0), 0.5)], reach=7)
    whole = one_pass(*planes((60, 70)))
    monkeypatch.setattr(passes, "_TILE", 3)
    torch.testing.assert_close(one_pass(*planes((60, 70))), whole, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("peak", [2, 30, 1000])
@pytest.mark.parametrize("sample", [samples.cells, samples.stars])
def test_it_beats_the_best_blur_and_keeps_the_flux(sample, peak):
    truth = peak * sample(96, seed=5)
    counts = reference.draw(truth)
    result = pa.denoise(counts, "untrained")
    blurs = (
        gaussian_filter(counts.astype(float), width) for width in (0.3, 0.5, 0.7, 1, 1.5, 2, 3)
    )
    assert reference.psnr(result.image, truth) > max(reference.psnr(b, truth) for b in blurs)
    assert result.image.sum() == pytest.approx(counts.sum(), rel=0.01)
    assert result.converged and reference.violations(counts, result.image, result.quantile) == 0


@pytest.mark.parametrize("level", [0.3, 5, 100])
def test_flat_ground_gets_no_pattern(level):
    image = pa.denoise(reference.draw(np.full((96, 96), level)), "untrained").image
    assert image.std() < 0.05 * level**0.5


def test_point_sources_keep_their_photons():
    truth = np.full((64, 64), 0.3)
    truth[20, 20], truth[45, 30] = 400, 60
    counts = reference.draw(truth)
    image = pa.denoise(counts, "untrained").image
    assert image[20, 20] == pytest.approx(counts[20, 20], rel=0.1)
    assert image[44:47, 29:32].sum() == pytest.approx(counts[44:47, 29:32].sum(), rel=0.2)


def test_the_whole_preset_runs_on_plain_torch(monkeypatch):
    counts = reference.draw(reference.scene((26, 30)))
    fast = pa.denoise(counts, "untrained").image
    monkeypatch.setenv("POISSON_ALM_KERNELS", "0")
    assert np.abs(pa.denoise(counts, "untrained").image - fast).mean() < 0.05


def test_a_bright_object_on_an_empty_background_needs_few_iterations():
    y, x = np.mgrid[:64, :64]
    truth = 5000 * gaussian_filter((np.hypot(y - 30, x - 34) < 18) * 1.0, 1.0, truncate=3)
    counts = reference.draw(truth)
    result = pa.denoise(counts, "untrained")
    assert result.converged and len(result.history) <= 12
    # That estimate may pass as it is; one with a softer edge leaves the solver work to do.
    result = pa.repair(counts, gaussian_filter(result.image, 0.5), weighted=True)
    assert result.converged and 1 < len(result.history) <= 12


def star_field(sky, width, side=64):
    """The truth, and the pixels where the stars' light is lost in the sky's noise."""
    y, x = np.mgrid[:side, :side]
    light = np.zeros((side, side))
    for row, column, flux in ((18.3, 20, 3e6), (46, 45.5, 1e4), (48, 12, 300)):
        spot = np.exp(-((y - row) ** 2 + (x - column) ** 2) / (2 * width**2))
        light += flux * spot / spot.sum()
    return sky + light, light < 0.05 * sky**0.5


@pytest.mark.parametrize(("sky", "width"), [(0.05, 0.5), (0.05, 2.5), (1, 1), (40, 0.5), (40, 2)])
def test_bright_stars_keep_their_peaks_and_draw_no_rings(sky, width):
    truth, empty = star_field(sky, width)
    counts = reference.draw(truth)
    result = pa.denoise(counts, "untrained")
    assert result.converged and reference.violations(counts, result.image, result.quantile) == 0
    error = np.square(result.image - truth)
    assert error[empty].mean() < 0.15**2 * sky
    assert error.sum() < 1.2 * np.square(counts - truth).sum()


def test_a_star_is_found_under_exposure_background_and_missing_pixels():
    truth, empty = star_field(1, 0.7)
    exposure = np.linspace(100, 300, 64) * np.ones((64, 1))
    exposure[5::7, 3::5] = 0
    counts = reference.draw(exposure * truth / 200 + 0.5)
    image = 200 * pa.denoise(counts, "untrained", exposure=exposure, background=0.5).image
    assert np.sqrt(np.nanmean(np.square(image - truth)[empty])) < 0.2
    assert image[18, 20] == pytest.approx(truth[18, 20], rel=0.005)


def test_only_spots_are_peaks():
    y, x = np.mgrid[:64, :64]
    truth = 0.1 + 5000 * ((y == 8) | (y == x - 30) | (np.hypot(y - 40, x - 20) < 9))
    truth[55, 50] = 5000
    counts = torch.tensor(reference.draw(truth)).float()
    assert bright_peaks(counts, torch.ones(64, 64)).nonzero().tolist() == [[55, 50]]


@pytest.mark.parametrize(("level", "read_noise"), [(0.04, 0.2), (0.3, 1)])
def test_a_dark_field_keeps_its_flux_under_read_noise(level, read_noise):
    values = reference.draw(np.full((64, 64), level))
    values = values + np.random.default_rng(1).normal(0, read_noise, values.shape)
    image = pa.denoise(values, {"base": "untrained", "detector": {"read_noise": read_noise}}).image
    assert image.mean() == pytest.approx(values.mean(), rel=0.05)
    assert image.std() < 0.1 * values.std()


@pytest.mark.filterwarnings("ignore::poisson_alm.PoissonWarning")
def test_a_lattice_of_bright_peaks_that_fills_the_image_has_an_estimate():
    y, x = np.indices((32, 32))
    truth = 50 + 2e4 * ((y % 3 == 1) & (x % 3 == 1))
    image = pa.denoise(reference.draw(truth), "untrained", gain=1).image
    assert np.mean((image - truth) ** 2) < 2 * truth.mean()


def test_an_empty_x_ray_field_gets_no_stars():
    counts = np.random.default_rng(2).poisson(0.01, (192, 192))
    assert pa.denoise(counts, "untrained").image.max() < 3 * 0.01


@pytest.mark.parametrize("shape", [(1, 1), (1, 60), (60, 3), (5, 5)])
def test_a_narrow_image_keeps_its_hot_pixel(shape):
    counts = reference.draw(np.full(shape, 2.0))
    counts.flat[counts.size // 2] = 60000
    result = pa.denoise(counts, "untrained")
    assert result.converged and result.image.max() == pytest.approx(60000, rel=0.02)
