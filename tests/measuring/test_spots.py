"""Fitted spots, in images and z-stacks."""

import csv

import numpy as np
import pytest
import reference
import tifffile
from benchmark_spots import cell, fitted, flux_for, grid, matched, spot
from commands import run

import poisson_alm as pa

Z, Y, X = np.ogrid[:12, :96, :96]


def ball(z, y, x):
    return 60 * np.exp(-((Z - z) ** 2) / 2 - ((Y - y) ** 2 + (X - x) ** 2) / 4)


def test_spots_are_told_from_extended_regions_and_a_size_leaves_those_out():
    truth = 2 + ball(0, 80, 80)[0] + 6 * (np.hypot(Y - 32, X - 32)[0] < 22)
    counts = reference.draw(truth)
    rows = pa.measure(counts).rows
    assert [(round(r.y), round(r.x)) for r in rows if r.kind == "spot"] == [(80, 80)]
    assert rows[0].kind == "extended" and rows[0].size > 30
    [small] = pa.measure(counts, max_size=12).rows
    assert small.label == 1 and small.flux == next(r.flux for r in rows if r.kind == "spot")


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_a_spot_in_a_z_stack_has_one_row_and_is_counted_in_its_cell(tmp_path):
    counts = reference.draw(1 + ball(3, 20, 20) + ball(8.4, 20, 20) + ball(4, 60, 70.3), 1)
    metadata = {"axes": "ZYX", "spacing": 0.3, "unit": "um"}
    a, labels, out = (tmp_path / name for name in ("a.tif", "cells.tif", "a.csv"))
    tifffile.imwrite(a, counts.astype("u2"), imagej=True, metadata=metadata, resolution=(10, 10))
    tifffile.imwrite(labels, ((1 + X[0] // 32) + 0 * Y[0]).astype("u1"))
    result = run("measure", a, out, "--within", labels, "--figure", tmp_path / "a.png")
    assert result.exit_code == 0 and "3 spots" in result.output
    rows = [row for row in table(out) if row["kind"] == "spot"]
    found = [[float(row[name]) for name in ("z_um", "x_um", "within", "object")] for row in rows]
    expected = [(0.9, 2, 1, 1), (1.2, 7.03, 3, 2), (2.52, 2, 1, 3)]
    np.testing.assert_allclose(found, expected, atol=0.05)
    for row in rows:
        assert abs(float(row["total"]) - ball(5, 40, 40).sum()) < 4 * float(row["total_error"])
    assert [row["spots"] for row in table(tmp_path / "a_within.csv")] == ["2", "0", "1"]
    measured = pa.measure(counts, along=0, within=tifffile.imread(labels))
    assert measured.spots_within == {1: 2, 2: 0, 3: 1}
    each = pa.measure(pa.read_image(a), along="none").rows
    assert len(each) > 8 and pa.measure(pa.Image(counts, "TYX"), along="T").rows == each


@pytest.mark.parametrize("shape", [(120, 120), (14, 96, 96)])
@pytest.mark.parametrize(("sky", "sigma"), [(0.1, 12), (10, 9), (10, 300)])
def test_each_spot_is_found_once_and_its_errors_are_true(shape, sky, sigma):
    random = np.random.default_rng(1)
    centres, flux = grid(shape, random), flux_for(sigma, spot(shape, np.divide(shape, 2)), sky)
    found = fitted(random.poisson(sky + flux * sum(spot(shape, c) for c in centres)), gain=1)
    ours, theirs = matched(found, centres, 3)
    assert len(centres) - 1 <= len(ours) >= len(found) - 1
    values, errors = np.split(found[ours], 2, axis=1)
    scores = (values - np.c_[centres[theirs], [flux] * len(ours)]) / errors
    assert 0.75 < np.sqrt(np.mean(scores**2)) < 1.3


@pytest.mark.parametrize("photons", [400, 4e4, 4e6])
def test_a_star_with_wings_is_one_spot_at_any_brightness(photons):
    star = (1 + ((Y[0] - 48.3) ** 2 + (X[0] - 47.6) ** 2) / 2.5) ** -2.0
    [row] = pa.measure(reference.draw(0.3 + photons * star / star.sum()), gain=1).rows
    assert row.kind == "spot" and np.hypot(row.y - 48.3, row.x - 47.6) < 0.3


def test_a_given_shape_gives_the_total_and_splits_a_close_pair():
    truth = 5 + sum(3000 * spot((48, 48), (24, x), np.full(2, 2)) for x in (22, 26))
    found = fitted(reference.draw(truth), gain=1, psf=2 * 2.355)
    np.testing.assert_allclose(sorted(found[:, 1]), (22, 26), atol=0.3)
    np.testing.assert_allclose(found[:, 2], 3000, rtol=0.15)


def test_the_edges_of_a_cell_and_its_nucleus_are_no_spots_and_hide_none():
    counts, centres = cell(np.random.default_rng(3), 2000, 20)
    found = fitted(counts, gain=1)
    assert len(matched(found, centres)[0]) >= max(19, len(found) - 2)


def test_a_blank_plane_or_missing_pixels_make_no_spot_and_hide_none():
    counts = reference.draw(8 + ball(6, 40, 40)).astype(float)
    counts[0], counts[:, :, 42:] = 0, np.nan
    np.testing.assert_allclose(fitted(counts, gain=1)[:, :3], [(6, 40, 40)], atol=0.4)


def test_a_label_in_depth_has_its_total():
    counts, labels = reference.draw(np.full((4, 8, 8), 3.0)), np.ones((4, 8, 8), int)
    first, *others = pa.measure(counts, labels=labels, along=0).rows
    assert first.total == counts.sum() and first.total_error == pytest.approx(counts.sum() ** 0.5)
    assert [row.total for row in others] == [None] * 3


def test_a_row_that_was_pickled_without_its_kind_opens_whole():
    values = [(), 1, 2.0, 3.0, 4.0, 5.0, 1.0, 9.0, 6.0, 16, 0, 1, 4]
    (row := pa.Row.__new__(pa.Row)).__setstate__(values)
    assert row == pa.Row(*values) and row.kind is None
