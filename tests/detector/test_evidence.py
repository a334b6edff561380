"""Counts or a camera, with no settings."""

import numpy as np
import pytest
from commands import run
from reference import psnr

import poisson_alm as pa
from poisson_alm import samples

CELLS = samples.cells(192)


def camera(light, gain=4, offset=100, read_noise=3, seed=0):
    random = np.random.default_rng(seed)
    return random.normal(gain * random.poisson(light) + offset, read_noise).round()


def test_anticorrelated_noise_is_a_cameras():
    values = camera(6 + 10 * CELLS, 35, 650, 100)
    result = pa.denoise((values + 0.3 * (values - np.roll(values, 1, 1))).round())
    assert result.gain == pytest.approx(35, rel=0.3)  # a region's sum is as noisy as before


def test_a_flat_frame_that_is_far_too_noisy_for_counts_is_a_cameras():
    with pytest.warns(pa.PoissonWarning, match="too narrow"):
        assert pa.denoise(camera(np.full((128, 128), 70), 100, 400)).image.std() < 100


def test_the_third_cumulant_shows_a_camera_whose_variance_is_its_mean():
    with pytest.warns(pa.PoissonWarning, match="too narrow"):
        assert pa.denoise(camera(7 + 2 * samples.cells(256))).gain > 1.5


def test_where_the_data_cannot_tell_the_verdict_says_so(tmp_path):
    counts = np.random.default_rng(0).poisson(400, (64, 64))
    assert not pa.measure(counts).confident and pa.measure(counts, gain=1).confident
    np.save(tmp_path / "a.npy", counts)
    assert "assumed to be" in run("denoise", tmp_path / "a.npy", tmp_path / "b.npy").output


def test_shifted_bits_give_the_same_result_scaled():
    values = camera(30 * CELLS)
    plain, shifted = (pa.denoise(factor * values) for factor in (1, 16))
    assert shifted.gain == pytest.approx(16 * plain.gain)
    np.testing.assert_allclose(shifted.image, 16 * plain.image, rtol=1e-4)


def test_a_very_dim_emccd_is_denoised_and_shows_no_false_feature():
    random, light = np.random.default_rng(0), 0.01 + 0.05 * CELLS
    values = random.normal(random.gamma(random.poisson(light), 300) + 500, 30).round()
    told = pa.denoise(values, gain=300, offset=500, read_noise=30, excess_noise=1.41).image
    assert psnr(pa.denoise(values).image - 500, 300 * light) > psnr(told - 500, 300 * light) - 3
    assert not pa.measure(random.permuted(values.ravel()).reshape(values.shape)).rows


@pytest.mark.parametrize("settings", [{}, {"gain": 2, "offset": 0, "read_noise": 3}])
def test_values_that_were_clipped_at_zero_keep_their_dark_level(settings):
    light = np.where(np.arange(128) < 64, 0.1, 20) * np.ones((128, 1))
    result = pa.denoise(camera(light, 2, 0).clip(0), **settings)
    assert result.certified and result.image[:, :55].mean() == pytest.approx(0.2, abs=0.35)


@pytest.mark.parametrize("background", [1, 2])
def test_counts_less_a_background_have_no_holes(background):
    image = pa.denoise(np.random.default_rng(0).poisson(5 * CELLS + background) - background).image
    assert np.isfinite(image).all() and image[CELLS < 0.05].mean() < 0.4


def test_sparse_counts_beside_a_bright_source_with_maps_are_counts():
    source = 300 * (1 + np.hypot(*np.indices((40, 50)) - 20) ** 2 / 0.7) ** -2.5
    exposure = np.linspace(0.9, 1.1, 50) * np.ones((40, 1))
    counts = np.random.default_rng(0).poisson(exposure * (source + 0.03))
    result = pa.denoise(counts, exposure=exposure, background=0.02 * exposure)
    assert result.gain == 1 and result.certified


def test_calibrate_states_a_true_uncertainty_despite_full_wells_and_a_stray_value():
    random = np.random.default_rng(0)
    light = np.linspace(0, 500, 160) * np.ones((6, 160, 1))
    wells = random.normal(3200, 15, light.shape[1:])
    frames = random.normal(np.minimum(10 * random.poisson(light), wells) + 256, 12).round()
    dark = random.normal(256, 12, (12, 160, 160)).round()
    dark[3, 5, 5] = 65534
    found = pa.calibrate(frames, dark=dark)
    assert abs(found.gain / 10 - 1) < 3 * found.gain_error < 0.06
    assert found.read_noise == pytest.approx(12, rel=0.1) and not found.hot_pixels.any()


def test_train_refuses_noise_that_neighbours_share(tmp_path):
    values = camera(20 * CELLS + 1)
    registered = (values[1:, 1:] + values[:-1, 1:] + values[1:, :-1] + values[:-1, :-1]) / 4
    with pytest.raises(pa.InputError, match="share their noise"):
        pa.train(registered, tmp_path / "model.pt", minutes=0.01)


@pytest.mark.filterwarnings("ignore::poisson_alm.PoissonWarning")
def test_a_label_with_clipped_pixels_has_no_upper_bound():
    labels = 1 + (CELLS > 0.5)
    clipped = camera(1500 * CELLS).clip(max=4000)
    dim, bright = pa.measure(clipped, labels=labels, gain=4, offset=100, read_noise=3).rows
    assert np.isfinite(dim.high) and bright.high == np.inf
    bits = (np.random.default_rng(0).poisson(3 * CELLS) > 0).astype(np.uint8)
    assert pa.measure(bits, labels=labels).rows[1].high == np.inf
