"""An instrument that is not as it was stated: its lamp, its PSF, its beads and its background."""

import numpy as np
import pytest
import reference
import tifffile
import torch
from commands import run
from scipy import ndimage, special

import poisson_alm as pa
from poisson_alm.estimates.deblurring.scene import levelled
from poisson_alm.multiscale import Observation
from poisson_alm.optics import cleaning
from poisson_alm.optics.families import Family
from poisson_alm.optics.models import Microscope, gaussian

pytestmark = pytest.mark.filterwarnings("ignore::poisson_alm.errors.PoissonWarning")
FWHM = 2.355


def stars(size=96):
    random, scene = np.random.default_rng(0), np.full((size, size), 2.0)
    scene[*random.integers(4, size - 4, (2, 25))] = random.uniform(1e3, 2e4, 25)
    return scene


def flickering():
    z, y, x = np.mgrid[:12, :32, :32]
    scene = 20 + 1000.0 * (((z - 6) / 4) ** 2 + ((y - 16) / 10) ** 2 + ((x - 16) / 8) ** 2 < 1)
    lamp = np.random.default_rng(0).normal(1, 0.03, (12, 1, 1))
    return reference.draw(lamp * ndimage.gaussian_filter(scene, np.divide((4, 3, 3), FWHM)))


def test_a_right_psf_is_left_alone_and_one_that_is_too_wide_is_narrowed():
    counts = reference.draw(ndimage.gaussian_filter(stars(), 1.5))
    right, wide = (pa.deconvolve(counts, 1.5 * FWHM * by, gain=1) for by in (1, 1.25))
    assert right.model_error == 0 and right.certified and wide.certified
    for result in (right, wide):
        assert cleaning.widths_of(result.psf)[0] == pytest.approx(1.5 * FWHM, rel=0.07)
    kept = pa.deconvolve(counts, {"fwhm": 3 * FWHM, "fit": False}, gain=1)
    assert not kept.certified and "PSF may be wrong" in kept.notes[0]


def test_flicker_is_fitted_and_an_audit_allows_for_it_only_if_the_header_says(tmp_path):
    source, out, bare = (tmp_path / name for name in ("a.tif", "b.tif", "c.tif"))
    tifffile.imwrite(source, flickering().astype("u2"), imagej=True, metadata={"axes": "ZYX"})
    options = ("--fwhm", "4,3,3", "--gain", 1)
    result = run("deconvolve", source, out, *options, "--save-psf", "--html")
    assert result.exit_code == 0 and "each plane's brightness" in result.output
    audited = run("audit", source, out, *options)
    assert audited.exit_code == 0 and "candidate's header" in audited.output
    tifffile.imwrite(bare, tifffile.imread(out))
    assert run("audit", source, bare, *options).exit_code == 1
    saved = pa.read_image(f"{out}.psf.tif").data
    assert saved.sum() == pytest.approx(1, abs=1e-5) and saved.ndim >= 3
    assert 'alt="PSF"' in (tmp_path / "b.tif.html").read_text()


def test_a_model_error_widens_each_test_by_that_share():
    counts = np.random.default_rng(0).poisson(1e6, (24, 24))
    for off in (0.98, 1.02):
        audits = [
            pa.audit(counts, np.full((24, 24), off * 1e6), gain=1, model_error=e)
            for e in (0.019, 0.022)
        ]
        assert [audit.passed for audit in audits] == [False, True]


def test_too_bright_a_background_is_named_with_the_error_that_would_pass():
    counts = reference.draw(np.full((48, 48), 50.0))
    result = pa.deconvolve(counts, 3.0, background=60, gain=1)
    assert not result.certified and "detector.background" in result.notes[0]
    needed = float(result.notes[0].split("model_error: ")[1].split()[0])
    assert pa.deconvolve(counts, 3.0, background=60, gain=1, model_error=needed).certified


def test_a_field_of_beads_gives_the_mean_of_the_good_ones():
    random, field = np.random.default_rng(0), np.zeros((90, 90))
    y, x = np.indices(field.shape)
    for row, column, width in (
        (20.3, 21.6, 1.5),
        (64.8, 25.1, 1.5),
        (30.5, 70.2, 1.5),
        (70, 66, 3),
    ):
        field += 900 * np.exp(-((y - row) ** 2 + (x - column) ** 2) / (2 * width**2))
    measured = random.poisson(field + 5) + 100.0
    measured[5, 50] = 4000
    result = pa.deconvolve(np.zeros((40, 40)), measured)
    assert "4 beads, of which 3" in result.notes[0] and "hot pixels" in result.notes[0]
    np.testing.assert_allclose(cleaning.widths_of(result.psf), 1.5 * FWHM, rtol=0.04)
    with pytest.raises(pa.InputError, match="saturated"):
        pa.deconvolve(np.zeros((40, 40)), measured[8:34, 8:34].clip(max=500))


def test_a_psf_that_is_stored_for_ffts_is_unwrapped():
    psf = ndimage.gaussian_filter(np.pad([[1.0]], 10), 1.5)
    plain, wrapped = (
        pa.deconvolve(np.zeros((30, 30)), p).psf for p in (psf, np.fft.ifftshift(psf))
    )
    np.testing.assert_allclose(wrapped, plain)


def test_the_optics_give_airys_disc_its_square_for_two_photons_and_a_longer_focus_at_depth():
    for kind, power in (("widefield", 2), ("two-photon", 4)):
        [plane] = Microscope(kind, 0.1, 1.0, 500, 500, 1).psf((0, 0.1, 0.1))
        line = plane[len(plane) // 2, len(plane) // 2 :]
        phase = 2 * np.pi * 0.1 / 0.5 * 0.1 * np.arange(len(line)) + 1e-9
        np.testing.assert_allclose(
            line / line[0], (2 * special.j1(phase) / phase) ** power, atol=0.01
        )
    lens = Microscope("confocal", 1.3, 1.515, 520, 488, 1)
    matched, deep = (
        cleaning.widths_of(one.psf((0.1, 0.08, 0.08)))[0]
        for one in (lens, lens._replace(sample_index=1.33, depth=20))
    )
    assert deep > 1.5 * matched


def test_a_decimal_comma_in_a_config_is_refused():
    with pytest.raises(pa.ConfigError, match="decimal point"):
        pa.load_config({"psf": {"fwhm": "2,5"}})


def test_levelling_mends_a_broad_error_and_adds_no_noise():
    psf, scene = gaussian((0, 3, 3)), 20 * reference.scene((76, 76))
    psf /= psf.sum()
    counts = reference.draw(ndimage.convolve(scene, psf[0])[6:-6, 6:-6])
    planes, truth = [Observation(torch.tensor(counts).double())], torch.tensor(scene)[None]
    tilted = truth * torch.linspace(0.7, 1.3, 76)
    for start in (truth, tilted):
        error = (levelled(planes, torch.tensor(psf), start) / truth - 1)[0, 10:-10, 10:-10]
        assert error.square().mean().sqrt() < 0.03


def test_a_psf_within_one_plane_is_never_resampled_along_the_depth():
    ladders = dict(Family(gaussian((1, 3, 3))).ladders)
    assert "width" in ladders and "length" not in ladders
