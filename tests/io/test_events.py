"""The grids of event lists, against wcslib and plain histograms."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from commands import QUICK, run

import poisson_alm as pa

RANDOM = np.random.default_rng(0)
X, Y = RANDOM.uniform(4000.5, 4064.5, (2, 3000))
SKY = {"TCTYP1": "RA---TAN", "TCTYP2": "DEC--TAN", "TCRVL1": 83.6, "TCRVL2": 22.0}
SKY |= {"TCDLT1": -1e-4, "TCDLT2": 1e-4, "TCRPX1": 4096.5, "TCRPX2": 4096.5}
LIMITS = {"TLMIN1": 0.5, "TLMAX1": 8192.5, "TLMIN2": 0.5, "TLMAX2": 8192.5}


def events(path, cards, **columns):
    table = fits.BinTableHDU(
        np.rec.fromarrays([*columns.values()], names=[*columns]), name="EVENTS"
    )
    table.header.update(cards)
    table.writeto(path)
    return table.header


def read(path, **settings):
    return pa.read_image(path, pa.load_config({"input": settings}).input)


def test_the_grid_covers_the_field_that_the_events_fill(tmp_path):
    events(tmp_path / "a.fits", SKY | LIMITS, X=[*X, 10], Y=[*Y, 8000])
    edges = np.arange(4000.5, 4065)
    assert (read(tmp_path / "a.fits").data == np.histogram2d(Y, X, (edges, edges))[0]).all()
    part = read(tmp_path / "a.fits", region=[4010.5, 4030.5, 4000.5, 4010.5], bin_size=2)
    assert (part.data == np.histogram2d(Y, X, (edges[:11:2], edges[10:31:2]))[0]).all()


def test_strays_do_not_coarsen_a_grid_on_the_sky(tmp_path):
    ra, dec = np.hstack([RANDOM.normal(0, 1.4, (2, 5000)), [[50, -25], [10, 40]]])
    events(tmp_path / "a.fits", {}, RA=ra % 360, DEC=dec)
    image = read(tmp_path / "a.fits")
    assert image.metadata["pixel_sizes"]["X"][0] <= 0.05 and image.data.sum() > 4950
    part = read(tmp_path / "a.fits", region=[359, 1, -0.5, 0.5], bin_size=0.01).data
    assert part.sum() == pytest.approx(np.sum((abs(ra) < 1) & (abs(dec) < 0.5)), rel=0.03)


@pytest.mark.parametrize("kind", ["sky", "physical", "none"])
def test_events_are_binned_on_their_exposures_grid(tmp_path, monkeypatch, kind):
    monkeypatch.chdir(tmp_path)
    events(
        "a.fits",
        SKY | dict.fromkeys(("TLMIN1", "TLMIN2"), 3840.5) | {"TLMAX1": 4160.5, "TLMAX2": 4160.5},
        X=X,
        Y=Y,
    )
    cards, edges = {}, np.arange(3990.5, 4071, 2) if kind != "none" else np.arange(3840.5, 4161)
    for n in "12" * (kind != "none"):
        sky = {
            "CTYPE": SKY[f"TCTYP{n}"],
            "CRVAL": SKY[f"TCRVL{n}"],
            "CDELT": 2 * SKY[f"TCDLT{n}"],
            "CRPIX": 53.5,
        }
        physical = {f"LTM{n}_": 0.5, "LTV": 0.5 - 3990.5 / 2}
        cards |= {key + n: value for key, value in (sky if kind == "sky" else physical).items()}
    fits.writeto("exposure.fits", np.ones((len(edges) - 1,) * 2), fits.Header(cards))
    fits.writeto("binned.fits", np.histogram2d(Y, X, (edges, edges))[0])
    for name in ("a", "binned"):
        assert not run(
            "denoise", f"{name}.fits", f"{name}.out.fits", "--exposure", "exposure.fits", *QUICK
        ).exit_code
    assert (fits.getdata("a.out.fits") == fits.getdata("binned.out.fits")).all()
    assert run("audit", "a.fits", "a.out.fits", *QUICK).exit_code == 0


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize("matrix", ["TP", "TPC", "TC", "TCD"])
def test_a_turned_list_keeps_its_sky(tmp_path, matrix):
    scale = 1e-4 if "P" not in matrix else 1
    turn = {"1_1": 0.8, "1_2": -0.6, "2_1": 0.6, "2_2": 0.8}
    cards = {k: v for k, v in SKY.items() if "P" in matrix or "DLT" not in k}
    cards |= {matrix + key: scale * value for key, value in turn.items()}
    header = events(tmp_path / "a.fits", cards | LIMITS, X=[4001.5], Y=[3001.5])
    image = read(tmp_path / "a.fits", bin_size=2)
    [(y, x)] = np.argwhere(image.data)
    true = WCS(header, keysel=["pixel"]).pixel_to_world_values(4000.5, 3000.5)
    found = WCS(image.metadata["header"]).pixel_to_world_values(x, y)
    np.testing.assert_allclose(found, true, rtol=0, atol=1e-8)


def test_a_scaled_null_and_reversed_limits_mean_nothing(tmp_path):
    cards = {"TNULL1": 9, "TSCAL1": 2, "TZERO1": 10, "TLMIN2": 40, "TLMAX2": 30}
    events(tmp_path / "a.fits", {}, X=np.int16([1, 9, 2]), Y=np.int16([1, 1, 3]))
    with fits.open(tmp_path / "a.fits", mode="update") as hdus:
        hdus[1].header.update(cards)
    assert read(tmp_path / "a.fits").data.tolist() == [[1, 0, 0], [0, 0, 0], [0, 0, 1]]


def test_the_flux_stays_in_the_part_of_a_frame_that_has_photons():
    frame = np.zeros((640, 640), int)
    frame[300:360, 300:360] = RANDOM.poisson(0.22, (60, 60))
    assert pa.denoise(frame).image[292:368, 292:368].sum() > 0.99 * frame.sum()


def test_an_integer_result_with_blank_passes_its_own_audit(tmp_path):
    counts = np.random.default_rng(0).poisson(0.3, (24, 24))  # the result is rounded to 0
    fits.writeto(tmp_path / "a.fits", np.where(np.eye(24), np.nan, counts))
    files = (tmp_path / "a.fits", tmp_path / "b.fits", *QUICK)
    assert run("denoise", *files, "--set", "output.dtype=int16").exit_code == 0
    assert run("audit", *files).exit_code == 0


def event_file(path, x, y, energy):
    table = fits.BinTableHDU(np.rec.fromarrays([x, y, energy], names="X,Y,ENERGY"), name="EVENTS")
    table.header.update(TLMIN1=0.5, TLMAX1=64.5, TLMIN2=0.5, TLMAX2=64.5)
    table.header.update(DSTYP1="ENERGY", DSVAL1="2:100")
    table.writeto(path)
    return path


def test_pixels_that_no_chip_saw_are_missing_and_a_sparse_sky_is_not(tmp_path):
    x, y, energy = np.random.default_rng(0).uniform(0.5, 64.5, (3, 20000))
    seen = (x < 40.5) & (abs(y - 30.5) > 3)
    data = pa.read_image(event_file(tmp_path / "a.fits", x[seen], y[seen], energy[seen])).data
    rows, columns = np.indices(data.shape) + 1
    assert np.mean(np.isnan(data) != ((columns > 40) | (abs(rows - 30.5) < 3))) < 0.005
    sparse = pa.read_image(event_file(tmp_path / "b.fits", x[:60], y[:60], energy[:60])).data
    assert sparse.sum() == 60


def test_several_bands_are_one_cube_with_a_true_header(tmp_path):
    x, y, energy = np.random.default_rng(0).uniform(0.5, 64.5, (3, 20000))
    source, bands = event_file(tmp_path / "a.fits", x, y, energy), "input.energy_band=[1,10,30,50]"
    result = run("denoise", source, tmp_path / "b.fits", "--preset", "fast", "--set", bands)
    assert result.exit_code == 0 and "linked along E" in result.output
    with fits.open(tmp_path / "b.fits") as hdus:
        counted = np.histogram(energy, [1, 10, 30, 50])[0]
        np.testing.assert_allclose(hdus[0].data.sum((1, 2)), counted, rtol=0.01)
        assert hdus[0].header["DSVAL1"] == "2:50" and [*hdus["BANDS"].data["E_MAX"]] == [10, 30, 50]


def test_a_map_on_another_part_of_the_sky_is_refused(tmp_path):
    for name, longitude in (("counts", 0.0), ("same", 0.01), ("other", 5.0)):
        cards = {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CDELT1": -0.05, "CDELT2": 0.05}
        fits.writeto(
            tmp_path / f"{name}.fits", np.ones((9, 9)), fits.Header(cards | {"CRVAL1": longitude})
        )
    same, other = (
        run("denoise", tmp_path / "counts.fits", tmp_path / "b.fits", "--exposure", tmp_path / name)
        for name in ("same.fits", "other.fits")
    )
    assert same.exit_code == 0 and other.exit_code == 2 and "5 degrees from" in other.output
