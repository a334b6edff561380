"""Regular patterns, where the non-local estimate is far better than the network."""

import numpy as np
import pytest
import reference
import torch
from scipy import ndimage

import poisson_alm as pa
from poisson_alm import samples
from poisson_alm.estimates.learned.patterns import pattern_share
from poisson_alm.estimates.learned.signal import signal_of
from poisson_alm.multiscale import Observation


def crystal(height, width):
    y, x = np.indices((height, width))
    return 1 + 5 * np.exp(-4 * (np.sin(0.3 * x + 0.2 * y) ** 2 + np.sin(0.3 * y - 0.2 * x) ** 2))


def share_of(truth):
    signal, _ = signal_of(Observation(torch.tensor(reference.draw(truth))))
    return pattern_share(signal, torch.tensor(truth).float()[None, None], thorough=False)


@pytest.mark.parametrize("peak", [2, 3000])
def test_cells_stars_edges_and_empty_sky_are_no_pattern(peak):
    field = ndimage.gaussian_filter(np.random.default_rng(0).random((192, 192)), 1)
    edges = reference.scene((192, 192), 1)
    for truth in (samples.cells(192), samples.stars(192), field, edges, 1 + 0 * field, 0 * field):
        assert share_of(peak * truth) is None


def test_a_patch_of_crystal_is_found_where_it_lies():
    truth = np.full((400, 512), 2.0)
    truth[40:168, 300:428] = 3 * crystal(128, 128)
    share = share_of(truth)
    assert (share[60:150, 320:410] == 1).all() and not share[280:].any()
    assert not share[:, :200].any()


@pytest.mark.parametrize(("preset", "planes"), [("default", 1), ("best", 1), ("default", 2)])
def test_a_crystal_comes_out_as_well_as_from_the_untrained_preset(preset, planes):
    truth, exposure = crystal(72, 90), np.linspace(0.8, 1.6, 90)
    counts = reference.draw(np.stack([exposure * truth + 0.2] * planes))
    maps = {"exposure": exposure, "background": 0.2}
    ours = pa.denoise(counts, preset, along=0 if planes > 1 else None, **maps).image
    untrained = pa.denoise(counts, "untrained", **maps).image
    assert reference.psnr(ours, truth) > reference.psnr(untrained, truth) - 0.2


def test_the_crystals_window_alone_goes_to_the_non_local_estimate():
    truth = np.full((96, 700), 2.0)
    truth[:, 20:100] = 3 * crystal(96, 80)
    counts, exposure = reference.draw(2 * truth), np.full(truth.shape, 2.0)
    ours = pa.denoise(counts, exposure=exposure).image
    untrained = pa.denoise(counts[:, :160], "untrained", exposure=2.0).image
    inside = np.s_[:, 30:90]
    assert np.std((ours - truth)[inside]) < 1.05 * np.std(untrained[inside] - truth[inside])
    assert np.abs((ours - truth)[:, 130:].mean(0)).max() < 0.1  # a seam would shift a column
