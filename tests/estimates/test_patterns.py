"""Regular patterns and straight lines, where the non-local estimate beats the network."""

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


def straight_lines(side):
    random, (y, x) = np.random.default_rng(3), np.indices((side, side)) - side / 2
    lines = zip(random.uniform(0, np.pi, 8), random.uniform(-0.4, 0.4, 8) * side, strict=True)
    return 0.1 + sum(np.exp(-((x * np.cos(a) + y * np.sin(a) - at) ** 2)) for a, at in lines)


def share_of(truth):
    signal, _ = signal_of(Observation(torch.tensor(reference.draw(truth))))
    return pattern_share(signal, torch.tensor(truth).float()[None, None], thorough=False)


@pytest.mark.parametrize("peak", [2, 3000])
def test_cells_stars_edges_and_empty_sky_are_no_pattern(peak):
    field = ndimage.gaussian_filter(np.random.default_rng(0).random((192, 192)), 1)
    edges = reference.scene((192, 192), 1)
    for truth in (samples.cells(192), samples.stars(192), field, edges, 1 + 0 * field, 0 * field):
        assert share_of(peak * truth) is None


@pytest.mark.parametrize("peak", [10, 1e5])
def test_straight_lines_are_found_where_they_lie_and_bent_ones_are_not(peak):
    truth = np.pad(straight_lines(160), [(0, 0), (0, 200)], constant_values=0.1)
    share = share_of(peak * truth)
    assert share[:, :140].mean() > 0.9 and not share[:, 280:].any()
    y, x = np.indices((160, 160))
    places = [y + 6 * np.sin(x / 9), x + 6 * np.sin(y / 9)]
    assert share_of(peak * ndimage.map_coordinates(truth, places, order=1, mode="mirror")) is None


@pytest.mark.parametrize("peak", [100, 1e5])
def test_uneven_bars_come_out_as_well_as_from_the_untrained_preset(peak):
    truth = peak * np.tile(0.1 + np.random.default_rng(0).random(96), (80, 1))
    ours, untrained = (pa.denoise(reference.draw(truth), p).image for p in ("default", "untrained"))
    assert reference.psnr(ours, truth) > reference.psnr(untrained, truth) - 0.2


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
