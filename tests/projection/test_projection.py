"""The noise-weighted projection beside bright sources."""

import numpy as np
import pytest
import reference
from scipy.ndimage import gaussian_filter

import poisson_alm as pa

SIDE = 64
pytestmark = pytest.mark.filterwarnings("ignore:the candidate accounts for")


def star_field(sky, width):
    """The truth, and the sky that is 8 pixels or more from every star."""
    y, x = np.mgrid[:SIDE, :SIDE]
    truth, far = np.full((SIDE, SIDE), float(sky)), np.ones((SIDE, SIDE), bool)
    for row, column, flux in ((17.3, 20, 3e6), (44, 41.5, 1e4), (40, 12, 300)):
        radius = np.hypot(y - row, x - column)
        spot = np.exp(-(radius**2) / (2 * width**2))
        truth += flux * spot / spot.sum()
        far &= radius > 8 * max(width, 1)
    return truth, far


@pytest.mark.parametrize("width", [0.5, 1.5])
@pytest.mark.parametrize("sky", [0.05, 40])
def test_a_faint_star_gets_its_photons_back_and_the_sky_stays_flat(sky, width):
    truth, far = star_field(sky, width)
    counts, candidate = reference.draw(truth), sky + 0.7 * gaussian_filter(truth - sky, 0.5)
    result = pa.repair(counts, candidate, weighted=True)
    assert result.converged and result.gap <= 1e-4
    assert reference.violations(counts, result.image, result.quantile) == 0
    error = np.abs(result.image - sky)[far] / sky**0.5
    assert np.sqrt(np.mean(error**2)) < 0.15 and error.max() < 0.5


def test_a_hot_pixel_leaves_its_neighbours_dark():
    counts = reference.draw(np.full((SIDE, SIDE), 0.2))
    counts[30, 30] = 65535
    result = pa.repair(counts, np.full(counts.shape, 0.2), weighted=True)
    assert result.converged and reference.violations(counts, result.image, result.quantile) == 0
    assert np.sort(result.image.ravel())[-2] < 0.3


@pytest.mark.parametrize("weighted", [False, True])
def test_a_deep_repair_converges(weighted):
    counts = reference.draw(reference.scene((SIDE, SIDE), 300))
    result = pa.repair(counts, np.full(counts.shape, 50.0), weighted=weighted)
    assert result.converged and reference.violations(counts, result.image, result.quantile) == 0
