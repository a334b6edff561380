import numpy as np
import pytest
import torch
from reference import draw
from scipy import ndimage, stats

import poisson_alm as pa

COUNTS = {"detector": {"gain": 1}}


def cells():
    labels = np.zeros((12, 16), np.uint16)
    labels[1:4, 2:6], labels[6:10, 8:12], labels[11, 15] = 7, 40_000, 7
    return labels


def test_each_label_has_a_row_in_each_plane():
    labels, movie = cells(), draw(np.arange(1, 4)[:, None, None] * np.ones((12, 16)))
    result = pa.measure(movie, COUNTS, labels=labels)
    assert not result.simultaneous
    assert [(r.plane, r.label) for r in result.rows] == [
        ((t,), label) for t in range(3) for label in (7, 40_000)
    ]
    for row in result.rows:
        inside = labels == row.label
        assert row.flux == movie[row.plane][inside].sum() and row.pixels == inside.sum()
        assert (row.y, row.x) == pytest.approx(ndimage.center_of_mass(inside))
        ends = stats.chi2.ppf([0.05, 0.95], [2 * row.flux, 2 * row.flux + 2]) / 2
        assert [row.low, row.high] == pytest.approx(ends)


@pytest.mark.parametrize("flux", [0.5, 20, 1e6])
@pytest.mark.parametrize("noise", [0, 0.8])
def test_intervals_cover_for_a_camera_with_exposure_and_background(flux, noise):
    random, labels = np.random.default_rng(0), np.arange(1, 2001).reshape(40, 50).repeat(2, 1)
    exposure = random.uniform(0.3, 2, labels.shape)
    photons = random.poisson(exposure * flux / 2 + 0.4) + random.normal(0, noise, labels.shape)
    config = {"detector": {"gain": 2, "offset": 50, "read_noise": 2 * noise}}
    rows = pa.measure(
        2 * photons + 50, config, labels=labels, exposure=exposure, background=0.4
    ).rows
    covered = sum(row.low <= flux <= row.high for row in rows)
    assert covered >= stats.binom.ppf(0.001, 2000, 0.9)
    if noise or flux > 1e3:  # whole counts leave no steps to be cautious about
        assert covered <= stats.binom.ppf(0.999, 2000, 0.9)


def test_simultaneous_intervals_hold_for_all_labels_and_planes_at_once():
    labels = np.arange(1, 21).reshape(4, 5)

    def all_hold(seed, simultaneous):
        counts = draw(np.full((5, 4, 5), 300), seed)
        result = pa.measure(counts, COUNTS, labels=labels, simultaneous=simultaneous)
        return all(row.low <= 300 <= row.high for row in result.rows)

    assert sum(all_hold(seed, True) for seed in range(100)) >= stats.binom.ppf(0.01, 100, 0.9)
    assert not any(all_hold(seed, False) for seed in range(5))


def test_labels_may_move_and_be_a_tensor_or_a_mask():
    counts = draw(np.full((2, 3, 12, 16), 4))
    moving = np.stack([cells(), np.roll(cells(), 1, 0)])[:, None]
    rows = pa.measure(counts, COUNTS, labels=torch.tensor(moving.astype(int))).rows
    assert len(rows) == 12 and rows[-1].flux == counts[1, 2][moving[1, 0] == 40_000].sum()
    (row,) = pa.measure(counts[0, 0], COUNTS, labels=cells() > 0).rows
    assert (row.label, row.flux) == (1, counts[0, 0][cells() > 0].sum())


def test_missing_pixels_are_left_out_and_named():
    counts = np.full((12, 16), 3.0)
    counts[1], counts[6:10] = np.nan, np.nan
    with pytest.warns(pa.PoissonWarning, match="label 7 has missing pixels"):
        partial, lost = pa.measure(counts, COUNTS, labels=cells()).rows
    assert (partial.flux, partial.pixels) == (27, 9)
    assert lost.pixels == 0 and np.isnan([lost.flux, lost.low, lost.high]).all()
    with pytest.warns(pa.PoissonWarning, match="0 everywhere"):
        assert not pa.measure(counts, COUNTS, labels=0 * cells()).rows


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        (cells().T, r"labels have shape \(16, 12\)"),
        (np.stack([cells()] * 2), r"labels have shape \(2, 12, 16\)"),
        (cells() / 2, "whole numbers from 1, and 0 for none: found 3.5"),
        (cells().astype(int) - 1, "found -1"),
        ("cells.tif", "read the file"),
    ],
)
def test_bad_labels_are_named(labels, cause):
    with pytest.raises(pa.InputError, match=cause):
        pa.measure(np.ones((3, 12, 16)), COUNTS, labels=labels)
