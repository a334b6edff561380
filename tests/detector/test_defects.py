"""Hot pixels, stripes, borders of zeros and saturation."""

import numpy as np
import pytest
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
def test_hot_pixels_are_named_and_removed_on_request(preset):
    sound, hot = frames(), np.random.default_rng(1).random(TRUTH.shape) < 0.002
    with pytest.warns(pa.PoissonWarning, match="hot_pixels to remove"):
        kept = pa.denoise(sound + 200 * hot, **CAMERA).image
    removed = pa.denoise(sound + 200 * hot, preset, hot_pixels="remove", **CAMERA).image
    assert (kept - TRUTH)[hot].min() > 100 and np.abs(removed - TRUTH)[hot].max() < 10
    assert abs(np.mean((removed - TRUTH)[hot])) < 0.25 * np.mean(TRUTH[hot] - 100)
    assert psnr(removed, TRUTH) > psnr(pa.denoise(sound, preset, **CAMERA).image, TRUTH) - 0.3
    assert pa.audit(sound + 200 * hot, removed, hot_pixels="remove", **CAMERA).passed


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
def test_stripes_are_named_and_removed_on_request(lines):
    offsets = np.random.default_rng(2).normal(0, 1.5, (128, 1))
    values = frames() + (offsets if lines == "rows" else offsets.T)
    with pytest.warns(pa.PoissonWarning, match=f"stripes to {lines}"):
        kept = psnr(pa.denoise(values, **CAMERA).image, TRUTH)
    removed = psnr(pa.denoise(values, stripes=lines, **CAMERA).image, TRUTH)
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
