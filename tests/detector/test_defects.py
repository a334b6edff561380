"""Hot pixels, stripes, borders of zeros and saturation."""

import numpy as np
import pytest
from commands import run
from reference import psnr
from scipy.ndimage import gaussian_filter

import poisson_alm as pa
from poisson_alm import samples

CAMERA = {"gain": 2, "offset": 100, "read_noise": 2}
TRUTH = 2 * 10 * samples.cells(128) + 100


def frames(truth=TRUTH, seed=0):
    random = np.random.default_rng(seed)
    return random.normal(2 * random.poisson((truth - 100) / 2) + 100, 2)


@pytest.mark.parametrize("preset", ["default", "untrained"])
def test_hot_pixels_are_removed_unless_they_are_to_be_kept(preset):
    sound, hot = frames(), np.random.default_rng(1).random(TRUTH.shape) < 0.002
    kept = pa.denoise(sound + 200 * hot, hot_pixels="keep", **CAMERA).image
    removed = pa.denoise(sound + 200 * hot, preset, **CAMERA).image
    assert (kept - TRUTH)[hot].min() > 100 and np.abs(removed - TRUTH)[hot].max() < 10
    assert abs(np.mean((removed - TRUTH)[hot])) < 0.25 * np.mean(TRUTH[hot] - 100)
    assert psnr(removed, TRUTH) > psnr(pa.denoise(sound, preset, **CAMERA).image, TRUTH) - 0.3
    assert pa.audit(sound + 200 * hot, removed, **CAMERA).passed


def test_a_cosmic_rays_track_goes_and_a_sampled_star_stays():
    star = np.zeros((64, 64))
    star[20, 20] = 6000
    truth = 110 + gaussian_filter(star, 1.1)
    values = frames(truth)
    values[45, 30:34] += 500
    image = pa.denoise(values, hot_pixels="remove", **CAMERA).image
    assert image[45, 30:34].max() < 115 and image[20, 20] == pytest.approx(truth[20, 20], rel=0.1)


@pytest.mark.filterwarnings("ignore::poisson_alm.PoissonWarning")
@pytest.mark.parametrize("setting", ["keep", "remove"])
def test_a_hot_pixel_in_a_dark_stack_leaves_its_surroundings_alone(setting):
    counts = np.random.default_rng(0).poisson(0.05, (8, 64, 64))
    counts[:, 30, 30] += np.random.default_rng(1).poisson(3000, 8)
    image = pa.denoise(counts, along=0, hot_pixels=setting).image
    image[:, 29:32, 29:32] = np.median(image) if setting == "keep" else image[:, 29:32, 29:32]
    assert image.max() < 0.15


@pytest.mark.filterwarnings("ignore:some areas are darker")
@pytest.mark.parametrize("lines", ["rows", "columns"])
def test_stripes_are_removed_unless_they_are_to_be_kept(lines):
    offsets = np.random.default_rng(2).normal(0, 1.5, (128, 1))
    values = frames() + (offsets if lines == "rows" else offsets.T)
    kept = psnr(pa.denoise(values, stripes="none", **CAMERA).image, TRUTH)
    removed = psnr(pa.denoise(values, **CAMERA).image, TRUTH)
    assert removed > max(kept + 1, psnr(pa.denoise(frames(), **CAMERA).image, TRUTH) - 1)


@pytest.mark.parametrize("settings", [{}, CAMERA])
def test_a_border_of_zeros_stays_and_spoils_nothing(settings):
    y, x = np.indices(TRUTH.shape)
    inside = (x > y / 4) & (y > 6)
    with pytest.warns(pa.PoissonWarning) as caught:
        result = pa.denoise(frames() * inside, **settings)
    assert any("border of zeros" in str(warning.message) for warning in caught)
    assert not result.image[~inside].any() and result.gain == pytest.approx(2, rel=0.15)
    plain = pa.denoise(frames(), **CAMERA).image
    assert psnr(result.image[inside], TRUTH[inside]) > psnr(plain[inside], TRUTH[inside]) - 0.4


@pytest.mark.parametrize(("level", "setting"), [(255, "auto"), (230, 230)])
def test_saturated_values_are_lower_bounds(level, setting):
    y, x = np.indices((64, 64))
    truth = 5 + 900 * np.exp(-((y - 32) ** 2 + (x - 32) ** 2) / 100)
    counts = np.random.default_rng(3).poisson(truth).clip(max=level)
    with pytest.warns(pa.PoissonWarning, match="saturated"):
        assert pa.audit(counts, truth, saturation=setting).passed
        assert not pa.audit(counts, truth.clip(max=100), saturation=setting).passed
        assert pa.denoise(counts, saturation=setting).image[32, 32] > 0.95 * level
    with pytest.warns(pa.PoissonWarning, match="other units"):
        assert not pa.audit(counts, truth, saturation="none", gain=1).passed


def said(tmp_path, values, axes="YX"):
    pa.write_image(tmp_path / "in.tif", values, like=pa.Image(values, axes))
    output = run("denoise", tmp_path / "in.tif", tmp_path / "out.tif", "--preset", "fast").output
    return output, pa.read_image(tmp_path / "out.tif").data


def test_the_verdict_counts_hot_pixels_and_measure_lists_none(tmp_path):
    values, places = frames(), (np.arange(10, 120, 10),) * 2
    values[places] += 300
    assert "removed 11 hot pixels" in said(tmp_path, values)[0]
    assert all(row.size > 2 for row in pa.measure(values, **CAMERA).rows)


def test_stars_of_one_pixel_and_real_lines_stay():
    stars = 2 + 200.0 * (np.random.default_rng(4).random((128, 128)) < 0.003)
    lines = TRUTH.copy()
    lines[[20, 61, 100]] += 12
    for values, settings in (
        (np.random.default_rng(5).poisson(stars), {}),
        (frames(lines), CAMERA),
    ):
        untouched = pa.denoise(values, hot_pixels="keep", stripes="none", **settings).image
        np.testing.assert_array_equal(pa.denoise(values, **settings).image, untouched)
    with pytest.warns(pa.PoissonWarning, match="sources or hot pixels"):
        assert pa.denoise(frames(2 * stars + 100), **CAMERA).image.max() > 450
        assert not pa.measure(frames(2 * stars + 100), **CAMERA).rows


def test_rows_of_zeros_are_filled_in_and_shifted_lines_are_kept_apart(tmp_path):
    truth = np.broadcast_to(20 * samples.cells(64) + 3, (6, 64, 64))
    counts, lost = np.random.default_rng(6).poisson(truth), (range(6), [9, 20, 31, 40, 47, 55])
    plain, holed, shifted = said(tmp_path, counts, "TYX")[1], counts.copy(), counts.copy()
    holed[lost], shifted[:, 1::2] = 0, np.roll(counts[:, 1::2], 2, axis=2)
    output, filled = said(tmp_path, holed, "TYX")
    assert "6 rows of zeros" in output and psnr(filled, truth) > psnr(plain, truth) - 0.5
    output, result = said(tmp_path, shifted, "TYX")
    result[:, 1::2] = np.roll(result[:, 1::2], -2, axis=2)
    assert "2 pixels to the right" in output and psnr(result, truth) > psnr(plain, truth) - 0.2
