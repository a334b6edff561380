"""A dark sky stays clean around stars, and where the exposure tapers off."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import poisson_alm as pa


@pytest.mark.parametrize("width", [0.1, 0.9])
def test_a_star_or_a_hot_pixel_leaves_no_waffle(width):
    radius, random = np.hypot(*np.indices((160, 160)) - 80), np.random.default_rng(1)
    star = np.exp(-((radius / width) ** 2) / 2)
    image = pa.denoise(random.poisson(0.02 + 500 * star / star.sum())).image
    sky = image[(radius > 7) & (radius < 24)]
    assert np.abs(sky / np.median(sky) - 1).max() < 0.25
    assert image[radius <= 5].sum() == pytest.approx(500, rel=0.12)


def test_a_tapering_exposure_leaves_no_rim():
    exposure = gaussian_filter(np.pad(np.ones((110, 110)), 15), 4)
    exposure[exposure < 0.01] = 0
    flux = pa.denoise(np.random.default_rng(2).poisson(0.5 * exposure), exposure=exposure).image
    assert flux[(exposure > 0) & (exposure < 0.1)].mean() == pytest.approx(0.5, rel=0.25)
