"""`poisson-alm measure`, on files that other libraries write."""

import csv
import re

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from commands import QUICK, run
from PIL import Image
from reference import draw

import poisson_alm as pa

COUNTS = ("--gain", "1")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def field(seed=0):
    """One spot, at y = 10 and x = 30."""
    y, x = np.mgrid[:32, :44]
    return draw(2 + 150 * np.exp(-((y - 10) ** 2 + (x - 30) ** 2) / 3), seed).astype(np.uint16)


def cells():
    labels = np.zeros((32, 44), np.uint8)
    labels[6:15, 26:35], labels[20:28, 4:12] = 3, 9
    return labels


def measured(*arguments, status=0):
    result = run("measure", *arguments)
    assert result.exit_code == status, result.output
    with open(arguments[1], newline="") as file:
        return list(csv.DictReader(file)), result.output


def refused(*arguments):
    result = run("measure", *arguments)
    assert result.exit_code == 2, result.output
    return result.output


def green(path):
    red, green, _ = np.moveaxis(np.asarray(Image.open(path).convert("RGB"), int), -1, 0)
    return int((green - red > 100).sum())


def test_a_name_that_starts_like_a_formula_is_escaped():
    for name in ("=1+1.tif", "a=b.tif"):
        pa.write_image(f"raw/{name}", field())
    rows, _ = measured("raw", "all.csv", *COUNTS, *QUICK)
    assert {row["file"] for row in rows} == {"'=1+1.tif", "a=b.tif"}


def test_the_table_has_the_rows_of_the_function_in_micrometres():
    camera = 4 * field() + 100
    tifffile.imwrite("a.tif", camera, imagej=True, resolution=(4, 2), metadata={"unit": "um"})
    flags = ("--gain", 4, "--offset", 100, "--read-noise", 2)
    (row,), said = measured("a.tif", "a.csv", *flags, "--figure", "a.png", *QUICK)
    detector = {"gain": 4, "offset": 100, "read_noise": 2}
    (same,) = pa.measure(camera, {"detector": detector, "constraints": {"scales": "1-4"}}).rows
    for name in ("label", "y", "x", "size", "flux", "low", "high", "significance", "margin"):
        assert float(row[name]) == pytest.approx(getattr(same, name))
    assert [float(row["y_um"]), float(row["x_um"])] == pytest.approx([5, 7.5], abs=0.1)
    assert "1 feature brighter" in said and "With 90% confidence" in said
    assert green("a.png") > 50


@pytest.mark.parametrize(
    ("types", "frame"),
    [(("RA---TAN", "DEC--TAN"), "icrs"), (("GLAT-CAR", "GLON-CAR"), "galactic"), (None, "image")],
)
def test_fits_gets_positions_on_the_sky_and_ds9_regions(types, frame, tmp_path):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.cdelt = types or ("", ""), (40, -29), (-1e-3, 1e-3)
    fits.writeto("a.fits", np.stack([0 * field(), field()]), wcs.to_header() if types else None)
    (row,), _ = measured("a.fits", "a.csv", *COUNTS)
    *_, system, circle = (tmp_path / "a.reg").read_text().splitlines()
    shape = re.fullmatch(r'circle\((.*),(.*),([\d.]*)"?\) # text=\{1:1\}', circle)
    assert system == frame and row["plane"] == "1"
    place, radius = (31, 11), float(row["size"]) / 2 + 0.5
    if types:
        where = wcs.pixel_to_world(30, 10).spherical
        place, radius = (where.lon.deg, where.lat.deg), 3.6 * radius
        names = ("ra", "dec") if frame == "icrs" else ("glon", "glat")
        assert [float(row[name]) for name in names] == pytest.approx(place, abs=3e-4)
    circle = list(map(float, shape.groups()))
    assert circle == pytest.approx([*place, radius], abs=3e-4 if types else 0.2)


def test_labels_give_traces_whose_axes_are_matched_by_name():
    movie = np.array([[field(2 * t + c) for c in range(2)] for t in range(2)])
    labels = np.stack([cells(), np.roll(cells(), 2, 1)])
    tifffile.imwrite("a.tif", movie, imagej=True, metadata={"axes": "TCYX", "finterval": 0.5})
    tifffile.imwrite("cells.tif", labels, imagej=True, metadata={"axes": "TYX"})
    arguments = ("a.tif", "a.csv", *COUNTS, "--labels")
    rows, said = measured(*arguments, "cells.tif", "--figure", "a.png", *QUICK)
    assert len(rows) == 8 and "Each interval holds" in said and green("a.png") > 50
    for row in rows:
        t, c = int(row["T"]), int(row["C"])
        assert float(row["flux"]) == movie[t, c][labels[t] == int(row["label"])].sum()
        assert (row["plane"], float(row["t_s"])) == (f"{t} {c}", t / 2)
    wider, said = measured(*arguments, "cells.tif", "--simultaneous")
    same = pa.measure(movie, {"detector": {"gain": 1}}, labels=labels[:, None], simultaneous=True)
    assert [float(row["low"]) for row in wider] == pytest.approx([row.low for row in same.rows])
    assert "all intervals hold at once" in said
    np.save("unnamed.npy", labels)
    assert "several orders fit" in refused(*arguments, "unnamed.npy")


def test_labels_with_a_colour_table_are_read_and_colour_pictures_are_refused():
    np.save("a.npy", field())
    colours = np.random.default_rng(0).integers(0, 256, (256, 3), np.uint8)
    (indexed := Image.fromarray(cells())).putpalette(colours.tobytes())
    indexed.save("cells.png")
    indexed.convert("RGB").save("colours.png")
    tifffile.imwrite("cells.tif", cells(), colormap=257 * colours.T.astype(np.uint16))
    for name in ("cells.png", "cells.tif"):
        rows, _ = measured("a.npy", "a.csv", *COUNTS, "--labels", name)
        assert [(row["label"], row["pixels"]) for row in rows] == [("3", "81"), ("9", "64")]
    assert "colour or JPEG picture" in refused("a.npy", "a.csv", "--labels", "colours.png")
    np.save("small.npy", cells()[1:])
    assert "shape (31, 44)" in refused("a.npy", "a.csv", "--labels", "small.npy")


def test_all_series_of_a_file_share_alpha():
    with tifffile.TiffWriter("a.tif") as file:
        file.write(field(0))
        file.write(field(1)[:30])
    rows, _ = measured("a.tif", "a.csv", *COUNTS)
    (alone,), _ = measured("a.tif[0]", "b.csv", *COUNTS, "--set", "constraints.alpha=0.05")
    assert [row["image"] for row in rows] == ["0", "1"] and rows[0]["low"] == alone["low"]


def test_a_folder_gives_one_table_and_goes_on_after_a_bad_file(tmp_path):
    (tmp_path / "in/deep").mkdir(parents=True)
    tifffile.imwrite("in/a.tif", field())
    fits.writeto("in/deep/b.fits", field(1))
    np.save("in/bad.npy", np.stack([field(), np.full((32, 44), np.inf)]))
    for figures in (("--figure", "in/figures", *QUICK), ()):  # the figures are no counts
        rows, said = measured("in", "in/all.csv", *COUNTS, *figures, status=1)
        assert [row["file"] for row in rows] == ["a.tif", "deep/b.fits"]
        assert "bad.npy: failed: depth 1 of 0-1" in said and "2 of 3 images were measured" in said
        assert "left out" not in said
    assert green("in/figures/deep/b.fits.png") > 50
    assert "circle(" in (tmp_path / "in/all_regions/deep/b.fits.reg").read_text()


def test_a_folder_finds_each_images_labels(tmp_path):
    (tmp_path / "in").mkdir()
    for name in "ab":
        tifffile.imwrite(f"in/{name}.tif", field())
    Image.fromarray(cells().astype(np.uint16)).save("in/a_cp_masks.png")
    assert "b.tif needs one label image" in refused("in", "all.csv", "--labels", "in")
    tifffile.imwrite("in/b_labels.tif", cells() // 9)
    rows, _ = measured("in", "all.csv", *COUNTS, "--labels", "in")
    found = [(row["file"], row["label"]) for row in rows]
    assert found == [("a.tif", "3"), ("a.tif", "9"), ("b.tif", "1")]


def test_nothing_is_overwritten_but_its_own_output(tmp_path):
    fits.writeto("a.fits", field())
    Image.fromarray(cells()).save("cells.png")
    for name in ("mine.csv", "drawn.reg"):
        (tmp_path / name).write_text("by hand")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert "name a .csv file" in refused("a.fits", "a.fits")
    over_labels = ("--labels", "cells.png", "--figure", "cells.png", "--overwrite")
    assert "is an input" in refused("a.fits", "a.csv", *over_labels)
    for arguments in (("mine.csv",), ("drawn.csv",), ("a.csv", "--figure", "cells.png")):
        assert "add --overwrite" in refused("a.fits", *arguments)
    assert "b.fits does not exist" in refused("b.fits", "a.csv")
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert measured("a.fits", "mine.csv", "--overwrite") == measured("a.fits", "mine.csv")


def test_an_empty_field_gives_an_empty_table_and_a_result_is_refused():
    tifffile.imwrite("a.tif", np.zeros((16, 16), np.uint8))
    rows, said = measured("a.tif", "a.csv")
    assert not rows and "no feature is proven" in said
    assert run("denoise", "a.tif", "clean.tif", *QUICK).exit_code == 0
    assert "denoised result" in refused("clean.tif", "a.csv")


def test_denoise_rings_the_features_on_the_sheet_and_in_previews(tmp_path):
    pa.write_image("raw/a.fits", field())
    preview, sheet = "out/a.fits.preview.png", tmp_path / "out/poisson_alm_run.html"

    def denoised(*arguments):
        result = run("denoise", *arguments, *QUICK, *COUNTS)
        assert result.exit_code == 0, result.output
        return result.output

    denoised("raw", "out", "--preview", "--html")
    assert not green(preview) and "<circle" not in sheet.read_text()
    assert "already done" in denoised("raw", "out", "--html", "--rings")
    (centre,) = re.findall(r'<circle cx="(.*?)" cy="(.*?)"', sheet.read_text())
    assert list(map(float, centre)) == pytest.approx([30.5, 32 - 10.5], abs=0.5)  # FITS is y-up
    assert "already done" not in denoised("raw", "out", "--rings") and green(preview)
    assert "already done" in denoised("raw", "out", "--rings")
    denoised("raw/a.fits", "one.fits", "--rings")
    assert green("one.fits.preview.png")
