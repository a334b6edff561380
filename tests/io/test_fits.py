import numpy as np
import pytest
import reference
from astropy.io import fits
from astropy.wcs import WCS
from commands import QUICK, quickly, run

import poisson_alm as pa

COUNTS = reference.draw(reference.scene((14, 18), 50_000)).astype("u2")
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 266.4, "CRVAL2": -29.0}
SKY |= {"CRPIX1": 4.0, "CRPIX2": 9.0, "CDELT1": -1e-3, "CDELT2": 1e-3}


@pytest.mark.parametrize("suffix", [".fits", ".fit", ".FTS", ".fits.gz", ".fits.fz"])
@pytest.mark.parametrize(
    "values", [COUNTS, np.stack([COUNTS, COUNTS[::-1]])], ids=["image", "cube"]
)
def test_sky_and_values_are_kept_and_stale_cards_are_not(tmp_path, suffix, values):
    source, target = tmp_path / f"a{suffix}", tmp_path / f"b{suffix}"
    kind = fits.CompImageHDU if suffix.endswith("fz") else fits.ImageHDU
    primary = fits.PrimaryHDU(header=fits.Header({"TELESCOP": "scope"}))
    fits.HDUList([primary, kind(values, fits.Header(SKY), "SCI")]).writeto(source, checksum=True)
    np.testing.assert_array_equal(pa.read_image(source).data, values, strict=True)
    assert run("denoise", source, target, *QUICK).exit_code == 0
    with fits.open(target) as hdus:
        hdus.verify("exception")
        header, data = hdus[-1].header, hdus[-1].data
    assert (data == quickly(values)).all()
    positions = (
        WCS(cards).celestial.pixel_to_world_values(2, 11) for cards in (header, fits.Header(SKY))
    )
    np.testing.assert_array_equal(*positions)
    assert not {"CHECKSUM", "DATASUM", "BZERO", "BLANK"} & set(header)
    assert header["TELESCOP"] == "scope" and "objective.kind=tv" in list(header["HISTORY"])


@pytest.mark.parametrize("zero", [0, 32768])
def test_blank_is_missing(tmp_path, zero):
    raw = (reference.draw(np.full((12, 12), 30)) - zero).astype("i2")
    raw[3, 4] = -7
    hdu = fits.PrimaryHDU(raw)
    hdu.header.update(BLANK=-7, BZERO=zero)
    hdu.writeto(tmp_path / "a.fits")
    assert run("denoise", tmp_path / "a.fits", tmp_path / "b.fits", *QUICK).exit_code == 0
    data, header = fits.getdata(tmp_path / "b.fits", header=True)
    assert np.argwhere(np.isnan(data)).tolist() == [[3, 4]] and "BLANK" not in header
    assert np.nanmean(data) == pytest.approx(30, rel=0.05)


def test_an_extension_is_chosen_by_name_or_index(tmp_path):
    images = [fits.ImageHDU(COUNTS, name="SCI"), fits.ImageHDU(COUNTS[:5], name="OTHER")]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto(path := tmp_path / "a.fits")
    assert "2 (OTHER)" in pa.read_image(path).metadata["notes"][0]
    for choice in ("other", 2):
        run("denoise", path, tmp_path / "b.fits", *QUICK, "--set", f"input.image={choice}")
        assert fits.getdata(tmp_path / "b.fits").shape == (5, 18)
    with pytest.raises(pa.InputError, match=r"none of its images: 1 \(SCI\)"):
        pa.read_image(path, "ERR")


def test_distortion_tables_go_along(tmp_path):
    table = fits.ImageHDU(np.ones((2, 2), "f4"), name="WCSDVARR")
    fits.HDUList([fits.PrimaryHDU(COUNTS), table]).writeto(tmp_path / "a.fits")
    image = pa.read_image(tmp_path / "a.fits")
    pa.write_image(tmp_path / "b.fits", image.data, like=image)
    assert fits.getdata(tmp_path / "b.fits", "WCSDVARR").tolist() == [[1, 1], [1, 1]]


def test_a_table_without_positions_asks_for_its_columns(tmp_path):
    events = fits.BinTableHDU.from_columns([fits.Column("x", "E", array=[1.0])], name="EVENTS")
    events.writeto(tmp_path / "a.fits")
    result = run("denoise", tmp_path / "a.fits", tmp_path / "b.fits")
    assert result.exit_code == 2 and "input.columns" in result.output
