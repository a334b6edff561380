"""What holds in every format: planes by index, axis letters, and the result's type."""

import numpy as np
import pytest
import reference
import tifffile
from astropy.io import fits
from commands import QUICK, run

import poisson_alm as pa
from poisson_alm.io import open_image

LIMITS = pa.load_config().limits
VALUES = np.arange(2 * 3 * 5 * 6, dtype="u2").reshape(2, 3, 5, 6)
COUNTS = reference.draw(reference.scene((12, 16), 100))


@pytest.mark.parametrize("suffix", ["tif", "fits", "fits.gz", "fz", "mrc", "npy", "h5", "zarr"])
def test_planes_are_read_in_any_order(tmp_path, suffix):
    pa.write_image(path := tmp_path / f"a.{suffix}", VALUES)
    with open_image(path, None, LIMITS) as source:
        assert len(source.frames) == 6
        for index in ((1, 2), (0, 0), (1, 0), (0, 1)):
            assert (source.plane(index) == VALUES[index]).all()


@pytest.mark.parametrize(
    ("axes", "letters"), [("TZYX", "TZ"), ("MIYX", "RQ"), ("EHYX", "EH"), ("TYXC", "TC")]
)
def test_plane_axes_come_from_one_set_of_letters(tmp_path, axes, letters):
    how = {"photometric": "minisblack", "compression": "zlib", "metadata": {"axes": axes}}
    tifffile.imwrite(tmp_path / "a.tif", VALUES, **how)
    with open_image(tmp_path / "a.tif", None, LIMITS) as source:
        assert source.header.plane_axes == letters
        assert (source.plane((1, 2)) == (VALUES[1, ..., 2] if "C" in axes else VALUES[1, 2])).all()


def test_unnamed_axes_are_not_taken_for_depth_until_the_user_names_them(tmp_path):
    np.save(path := tmp_path / "a.npy", VALUES)
    for axes, letters in ((None, "QQ"), ("QZYX", "QZ"), ("TYXE", "TE")):
        with open_image(path, pa.load_config({"input": {"axes": axes}}).input, LIMITS) as source:
            assert source.header.plane_axes == letters
            assert (source.frames[-1] == (VALUES[1] if "E" in letters else VALUES[1, 2])).all()
    with pytest.raises(pa.InputError, match="input.axes is TYX"):
        pa.read_image(path, pa.load_config({"input": {"axes": "TYX"}}).input)


@pytest.mark.parametrize("suffix", ["tif", "fits", "mrc", "npy", "h5", "zarr"])
def test_output_dtype_rounds_and_clips_with_a_note(tmp_path, suffix):
    np.save(source := tmp_path / "a.npy", (3 * COUNTS).astype("u2"))
    settings = {"base": "smooth", "constraints": {"scales": "1-4"}, "detector": {"gain": 3}}
    exact, target = pa.denoise(3 * COUNTS, settings).image, tmp_path / f"b.{suffix}"
    for wanted, dtype in (("same", "u2"), ("int8", "i1")):
        options = ("--gain", 3, "--set", f"output.dtype={wanted}")
        result = run("denoise", source, target, *QUICK, *options)
        assert result.exit_code == 0 and "unrounded" in result.output
        assert ("do not fit" in result.output) == (wanted == "int8")
        expected = exact.round().clip(0, np.iinfo(dtype).max).astype(dtype)
        np.testing.assert_array_equal(pa.read_image(target).data, expected, strict=True)


@pytest.mark.parametrize("suffix", ["tif", "fits", "mrc", "png", "npy", "h5", "zarr"])
def test_a_spectrum_is_written_as_one_row(tmp_path, suffix):
    np.save(source := tmp_path / "a.npy", COUNTS[6])
    assert run("denoise", source, target := tmp_path / f"b.{suffix}", *QUICK).exit_code == 0
    assert pa.read_image(target).data.shape == (
        (1, 16) if suffix in ("tif", "mrc", "png") else (16,)
    )
    assert run("audit", source, target, *QUICK).exit_code == 0


def test_missing_pixels_in_an_integer_result_are_marked(tmp_path):
    np.save(source := tmp_path / "a.npy", np.where(np.eye(12, 16), np.nan, COUNTS))
    options = (*QUICK, "--set", "output.dtype=int16")
    assert "stored as -1" in run("denoise", source, tmp_path / "b.npy", *options).output
    assert ((np.load(tmp_path / "b.npy") == -1) == np.eye(12, 16)).all()
    run("denoise", source, tmp_path / "b.fits", *options)
    assert (np.isnan(fits.getdata(tmp_path / "b.fits")) == np.eye(12, 16)).all()


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("a.dm3", "RosettaSciIO"),
        ("a.DM4", "RosettaSciIO"),
        ("a.dcm", "pydicom"),
        ("a.eer", "RELION"),
        ("a.spe", "bfconvert"),
        ("a.xyz", "convert it to TIFF"),
    ],
)
def test_other_formats_say_how_to_convert(tmp_path, name, advice):
    (tmp_path / name).write_bytes(bytes(64))
    result = run("denoise", tmp_path / name, tmp_path / "b.tif")
    assert result.exit_code == 2 and advice in result.output and "from Python" in result.output
