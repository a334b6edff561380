"""What X-ray and gamma-ray pipelines write: odd names, extensions, tables and event lists."""

import gzip

import numpy as np
import pytest
import reference
from astropy.io import fits
from astropy.wcs import WCS
from commands import QUICK, run

import poisson_alm as pa

COUNTS = reference.draw(reference.scene((12, 16))).astype("i2")
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 83.0, "CRVAL2": 22.0}
SKY |= {"CRPIX1": 4.0, "CRPIX2": 9.0}


def table(name, **columns):
    made = [fits.Column(key, "D", array=values) for key, values in columns.items()]
    return fits.BinTableHDU.from_columns(made, name=name)


def read(path, **wanted):
    return pa.read_image(path, pa.load_config({"input": wanted}).input)


@pytest.mark.parametrize("name", ["a.img", "a.FTZ", "a.expmap", "a.tif"])
def test_fits_is_known_by_its_content(tmp_path, name):
    fits.writeto(path := tmp_path / name, COUNTS)
    if name.endswith("FTZ"):
        path.write_bytes(gzip.compress(path.read_bytes()))
    assert (pa.read_image(path).data == COUNTS).all()
    assert run("denoise", path, tmp_path / f"b{path.suffix}", *QUICK).exit_code == 0
    assert name == "a.tif" or fits.getdata(tmp_path / f"b{path.suffix}").shape == COUNTS.shape


def test_maps_are_chosen_by_extension_and_are_never_the_counts(tmp_path):
    counts = fits.ImageHDU(reference.draw(np.full((24, 24), 5.0)), name="COUNTS")
    sky = fits.ImageHDU(np.ones((24, 24)), name="BACKGROUND")
    fits.HDUList([fits.PrimaryHDU(), counts, sky]).writeto(path := tmp_path / "a.fits")
    arguments = ("denoise", f"{path}[COUNTS]", tmp_path / "b.fits", *QUICK, "--set")
    result = run(*arguments, f"detector.background={path}")
    assert result.exit_code == 2 and "the counts themselves" in result.output
    assert run(*arguments, f"detector.background={path}[background]").exit_code == 0
    assert fits.getdata(tmp_path / "b.fits").mean() == pytest.approx(4, abs=0.4)


@pytest.mark.parametrize("inherit", [{"INHERIT": False}, {"INHERIT": True}, {}])
def test_an_extension_keeps_its_own_sky(tmp_path, inherit):
    turned = fits.Header(SKY | {"CD1_1": -0.007, "CD1_2": 0.007, "CD2_1": 0.007, "CD2_2": 0.007})
    own = fits.Header(SKY | {"CDELT1": -0.001, "CDELT2": 0.001} | inherit)
    hdus = [fits.PrimaryHDU(COUNTS, turned), fits.ImageHDU(COUNTS, own, "HARD")]
    fits.HDUList(hdus).writeto(tmp_path / "a.fits")
    image = pa.read_image(tmp_path / "a.fits[HARD]")
    pa.write_image(tmp_path / "b.fits", image.data, like=image)
    corners = (
        WCS(h).pixel_to_world_values(0, 0) for h in (own, fits.getheader(tmp_path / "b.fits"))
    )
    np.testing.assert_array_equal(*corners)
    assert image.metadata["pixel_sizes"] == {"X": (0.001, "deg"), "Y": (0.001, "deg")}


def test_tables_that_the_header_names_are_copied(tmp_path):
    image = fits.PrimaryHDU(np.stack([COUNTS] * 2), fits.Header({"BANDSHDU": "MY_BANDS"}))
    tables = [table("MY_BANDS", E_MIN=[1, 10]), table("GTI", START=[5]), table("OTHER", A=[1])]
    fits.HDUList([image, *tables]).writeto(tmp_path / "a.fits")
    assert pa.read_image(tmp_path / "a.fits").axes == "EYX"
    assert run("denoise", tmp_path / "a.fits", tmp_path / "b.fits", *QUICK).exit_code == 0
    with fits.open(tmp_path / "b.fits") as hdus:
        assert [hdu.name for hdu in hdus[1:]] == ["MY_BANDS", "GTI"]
        assert hdus["MY_BANDS"].data["E_MIN"].tolist() == [1, 10]


def test_a_wrong_gzip_checksum_or_datasum_is_refused(tmp_path):
    fits.writeto(path := tmp_path / "a.fits", COUNTS, checksum=True)
    assert not pa.read_image(path).metadata["notes"]
    packed = bytearray(gzip.compress(content := path.read_bytes(), 0))
    packed[packed.index(COUNTS.astype(">i2").tobytes()) + 1] ^= 4
    (tmp_path / "a.fits.gz").write_bytes(packed)
    with pytest.raises(pa.InputError, match="damaged.*CRC"):
        pa.read_image(tmp_path / "a.fits.gz")
    path.write_bytes(content[:2880] + b"\1" + content[2881:])
    with pytest.raises(pa.InputError, match="DATASUM, so it is damaged"):
        pa.read_image(path)


def test_a_gzipped_cube_is_unpacked_once(tmp_path, monkeypatch):
    fits.writeto(tmp_path / "a.fits.gz", cube := np.stack([COUNTS] * 200))
    unpacked, plain = [], gzip._GzipReader.read

    def counted(self, size=-1):
        unpacked.append(len(data := plain(self, size)))
        return data

    monkeypatch.setattr(gzip._GzipReader, "read", counted)
    assert (pa.read_image(tmp_path / "a.fits.gz").data == cube).all()
    assert cube.nbytes < sum(unpacked) < 3 * cube.nbytes


@pytest.mark.parametrize("pattern", ["RGGB", "NONE"])
def test_a_mosaic_that_the_header_names_gets_a_warning(tmp_path, pattern):
    fits.writeto(tmp_path / "a.fits", COUNTS, fits.Header({"BAYERPAT": pattern}))
    result = run("denoise", tmp_path / "a.fits", tmp_path / "b.fits", *QUICK)
    assert result.exit_code == 0 and ("colour mosaic" in result.output) == (pattern == "RGGB")
    assert (pattern in result.output) == (pattern == "RGGB")


def test_a_card_that_breaks_the_standard_does_not_cost_the_result(tmp_path):
    fits.writeto(path := tmp_path / "a.fits", COUNTS, fits.Header({"OBJECT": "a b"}))
    path.write_bytes(path.read_bytes().replace(b"'a b", b"'a\tb"))
    assert run("denoise", path, tmp_path / "b.fits", *QUICK).exit_code == 0
    assert fits.getval(tmp_path / "b.fits", "OBJECT") == "a b"


@pytest.mark.parametrize(
    ("level", "unit", "expected"), [(5e4, "s", "count s-1"), (5e4, "", None), (1.1, "", "count")]
)
def test_bunit_allows_for_the_exposure(tmp_path, level, unit, expected):
    fits.writeto(tmp_path / "a.fits", COUNTS, fits.Header({"BUNIT": "count"}))
    fits.writeto(tmp_path / "e.fits", np.full(COUNTS.shape, level), fits.Header({"BUNIT": unit}))
    exposure = ("--set", f"detector.exposure={tmp_path}/e.fits")
    result = run("denoise", tmp_path / "a.fits", tmp_path / "b.fits", *QUICK, *exposure)
    assert fits.getheader(tmp_path / "b.fits").get("BUNIT") == expected
    assert ("BUNIT" in result.output) == (expected is None)


def test_events_are_binned_by_their_own_limits_and_sky(tmp_path):
    events = table("EVENTS", X=[101, 107, 108, 200], Y=[1, 4, 3, 1], ENERGY=[1, 2, 9, 2])
    events.header.update(TLMIN1=100.5, TLMAX1=116.5, TLMIN2=0.5, TLMAX2=8.5)
    for n, kind, value, step in ((1, "RA---TAN", 83.0, -0.01), (2, "DEC--TAN", 22.0, 0.01)):
        events.header.update({f"TCTYP{n}": kind, f"TCRVL{n}": value, f"TCDLT{n}": step})
    events.header.update(TCRPX1=107.5, TCRPX2=3.5)
    fits.HDUList([fits.PrimaryHDU(), events, table("GTI", START=[5])]).writeto(tmp_path / "a.fits")
    image = read(tmp_path / "a.fits")
    assert image.data.shape == (8, 16) and "3 of 4 events" in image.metadata["notes"][0]
    assert np.argwhere(image.data).tolist() == [[0, 0], [2, 7], [3, 6]]
    assert read(tmp_path / "a.fits", bin_size=2, energy_band=[2, 5]).data[1, 3] == 1
    with pytest.raises(pa.InputError, match="ENERGY runs from 1 to 9"):
        read(tmp_path / "a.fits", energy_band=[500, 7000])
    arguments = (tmp_path / "a.fits", tmp_path / "b.fits", *QUICK, "--set", "input.bin_size=2")
    assert run("denoise", *arguments).exit_code == run("audit", *arguments).exit_code == 0
    with fits.open(tmp_path / "b.fits") as hdus:
        assert WCS(hdus[0].header).pixel_to_world_values(3, 1) == pytest.approx((83, 22))
        assert hdus[1].name == "GTI"


def test_events_on_the_sky_land_where_the_header_says(tmp_path):
    ra, dec = np.array([359.5, 0.4, 0.1]), np.array([60.2, 59.6, 60.0])
    table("EVENTS", RA=ra, DEC=dec).writeto(tmp_path / "a.fits")
    image = read(tmp_path / "a.fits", bin_size=0.05)
    x, y = np.round(WCS(image.metadata["header"]).world_to_pixel_values(ra, dec)).astype(int)
    assert image.data.sum() == 3 and image.data[y, x].all()
