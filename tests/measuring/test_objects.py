import csv

import numpy as np
import reference
import tifffile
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


def test_a_spot_has_one_number_through_its_planes(tmp_path):
    counts = reference.draw(1 + ball(2, 20, 20) + ball(9, 20, 20) * (Z > 7) + ball(3, 20, 30))
    tifffile.imwrite(tmp_path / "a.tif", counts.astype("u2"), imagej=True, metadata={"axes": "ZYX"})
    assert run("measure", tmp_path / "a.tif", tmp_path / "a.csv", "--max-size", 16).exit_code == 0
    with (tmp_path / "a.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["kind"] == "spot"]
    places = {(int(row["plane"]) > 6, round(float(row["x"]) / 10), row["object"]) for row in rows}
    assert len(rows) >= 9 and len(places) == len({row["object"] for row in rows}) == 3
    numbers = [row.object for row in pa.measure(counts, along=0, max_size=16).rows if row.object]
    assert numbers == [int(row["object"]) for row in rows]
    assert not any(row.object for row in pa.measure(counts).rows)


def test_a_row_that_was_pickled_without_its_kind_opens_whole():
    values = [(), 1, 2.0, 3.0, 4.0, 5.0, 1.0, 9.0, 6.0, 16, 0, 1, 4]
    (row := pa.Row.__new__(pa.Row)).__setstate__(values)
    assert row == pa.Row(*values) and row.kind is None
