import json

import dask.array as da
import numpy as np
import pytest
import reference
import tifffile
import torch
from commands import run
from scipy.signal import fftconvolve

import poisson_alm as pa
from poisson_alm.estimates.deblurring import scene as tiling
from poisson_alm.optics.models import gaussian
from poisson_alm.pipeline import spans
from poisson_alm.samples import cells

PSF = gaussian((0, 3, 4))[0] / gaussian((0, 3, 4)).sum()
DEEP = gaussian((2.5, 2.5, 2.5)) / gaussian((2.5, 2.5, 2.5)).sum()
QUICK = {"constraints": {"scales": "1-8"}}


def blurred(scene, psf=PSF):
    """The expected photons, and the truth in their field."""
    field = scene[*(slice(n // 2, -(n // 2)) for n in psf.shape)]
    return fftconvolve(scene, psf, "valid").clip(min=0), field


def richardson_lucy(counts, psf, truth):
    """Its best PSNR."""
    back = np.flip(psf)
    seen = fftconvolve(np.ones(counts.shape), back).clip(min=1e-6)
    image, best = np.full(seen.shape, counts.mean()), 0
    for _ in range(80):
        image *= fftconvolve(counts / blurred(image, psf)[0].clip(min=1e-9), back).clip(0) / seen
        best = max(best, reference.psnr(blurred(image, psf)[1], truth))
    return best


def balls(shape, peak):
    z, y, x = np.indices(shape)
    return peak * (
        0.05 + (np.sqrt((z % 14 - 7) ** 2 + (y % 16 - 8) ** 2 + (x % 18 - 8) ** 2) < 4.5)
    )


@pytest.mark.parametrize("peak", [3, 300])
def test_a_plane_beats_richardson_lucy_keeps_its_flux_and_passes_an_audit(peak):
    mean, truth = blurred(peak * cells(88) / cells(88).max())
    result = pa.deconvolve(counts := reference.draw(mean), PSF)
    assert result.converged and result.violated == 0 and result.image.min() >= 0
    assert reference.psnr(result.image, truth) > richardson_lucy(counts, PSF, truth)
    assert result.image.sum() == pytest.approx(truth.sum(), rel=0.04)
    assert pa.audit(counts, result.image, psf=PSF).consistent
    inner = counts[6:-6, 8:-8], blurred(result.image.astype(float))[0]
    assert reference.violations(*inner, result.quantile, pixels=counts.size) == 0


def test_a_volume_beats_richardson_lucy():
    mean, truth = blurred(balls((22, 42, 42), 30), DEEP)
    result = pa.deconvolve(counts := reference.draw(mean), DEEP, QUICK)
    assert result.converged.all() and result.violated.shape == (12,)
    assert reference.psnr(result.image, truth) > richardson_lucy(counts, DEEP, truth)
    assert pa.audit(counts, result.image, QUICK, psf=DEEP).passed


def test_a_star_stays_in_its_place_under_a_lopsided_psf_and_the_sky_is_calm():
    psf = PSF + 0.3 * np.roll(PSF, (3, -4), (0, 1))
    scene = np.full((60, 64), 2.0)
    scene[30, 25] += 5000
    mean, truth = blurred(scene, psf := psf / psf.sum())
    image = pa.deconvolve(reference.draw(mean), psf).image
    assert image.argmax() == truth.argmax()
    assert (image - 2)[22:27, 15:20].sum() == pytest.approx(5000, rel=0.06)
    assert np.abs(image[:, 30:] - 2).max() < 1


def test_cameras_exposure_background_and_masks():
    random, (mean, truth) = np.random.default_rng(0), blurred(40 * cells(72) / cells(72).max())
    exposure, mask = (
        np.linspace(50, 150, mean.shape[1]) * np.ones_like(mean),
        np.zeros(mean.shape, bool),
    )
    mask[20:23] = True
    values = 3 * random.poisson(exposure * mean / 100 + 2) + random.normal(0, 4, mean.shape)
    settings = {"exposure": exposure, "background": 2.0, "mask": mask}
    result = pa.deconvolve(values, PSF, gain=3, offset=0, read_noise=4, **settings)
    assert result.converged and np.array_equal(np.isnan(result.image), mask)
    assert (
        reference.psnr(result.image[~mask] * 100 / 3, truth[~mask])
        > reference.psnr(mean, truth) - 2
    )
    assert np.nansum(result.image) * 100 / 3 == pytest.approx(truth[~mask].sum(), rel=0.03)
    assert pa.audit(
        values, result.image, psf=PSF, gain=3, offset=0, read_noise=4, **settings
    ).passed


def test_a_saturated_star_is_no_fainter_than_its_clipped_pixels():
    scene = np.full((52, 56), 5.0)
    scene[26, 28] += 12000
    counts = reference.draw(blurred(scene)[0]).clip(max=500)
    with pytest.warns(pa.PoissonWarning, match="satur"):
        result = pa.deconvolve(counts, PSF, gain=1, saturation=500)
    assert result.converged and (result.image - 5).sum() == pytest.approx(12000, rel=0.15)


@pytest.mark.parametrize("counts", [np.zeros((20, 30)), np.eye(1, 40, 7), np.full((9, 9), 1e9)])
def test_odd_images_pass_and_keep_their_flux(counts):
    result = pa.deconvolve(counts, 2.0, gain=1)
    assert result.converged and result.image.sum() == pytest.approx(counts.sum(), rel=0.3)


@pytest.mark.parametrize(("sky", "flux"), [(0.3, 400), (5, 3e4)])
def test_a_star_has_no_dark_ring(sky, flux):
    radius = np.hypot(*np.mgrid[-24:24, -24:24])
    star = 0.5 ** (2 * radius / 3.5) ** 2
    counts = reference.draw(sky + flux * star / star.sum())
    image = pa.deconvolve(counts, 3.5, gain=1).image
    assert min(image[radius.round() == r].mean() for r in range(1, 10)) > 0.6 * sky


def test_tiles_and_chunks_leave_no_seams(monkeypatch):
    counts = reference.draw(blurred(100 * cells(260)[60:104])[0])
    stack = reference.draw(blurred(balls((50, 26, 26), 50), DEEP)[0])
    whole = pa.deconvolve(counts, PSF, QUICK).image, pa.deconvolve(stack, DEEP, QUICK).image
    monkeypatch.setattr(tiling, "_VOXELS", 1)
    monkeypatch.setattr(spans, "_VOXELS", 1)
    for one, values, psf in zip(whole, (counts, stack), (PSF, DEEP), strict=True):
        cut = pa.deconvolve(values, psf, QUICK).image
        assert 0 < np.abs(cut - one).mean() < 0.15 * np.sqrt(values.mean())
        assert np.abs(cut - one).max() < 1.5 * np.sqrt(values.max())


def test_arrays_tensors_files_folders_and_dask_agree(tmp_path):
    psfs = [PSF, PSF.T]
    counts = np.stack(
        [reference.draw(fftconvolve(30 * cells(40), p, "same").clip(0)) for p in psfs]
    )
    expected = pa.deconvolve(counts, psfs, QUICK).image
    np.testing.assert_allclose(expected[1], pa.deconvolve(counts[1], PSF.T, QUICK).image, rtol=0.05)
    assert torch.equal(
        pa.deconvolve(torch.from_numpy(counts), psfs, QUICK).image, torch.from_numpy(expected)
    )
    lazy = pa.deconvolve_lazy(da.from_array(counts, (1, 20, 20)), psfs, QUICK)
    np.testing.assert_array_equal(lazy.compute(), expected)

    (raw := tmp_path / "raw").mkdir()
    metadata = {"axes": "CYX", "unit": "um"}
    tifffile.imwrite(
        raw / "a.tif", counts.astype("u2"), imagej=True, resolution=(8, 8), metadata=metadata
    )
    for number, psf in enumerate(psfs):
        np.save(raw / f"psf{number}.npy", psf)
    flags = (
        "--psf",
        raw / "psf0.npy",
        "--psf",
        raw / "psf1.npy",
        "--set",
        "constraints.scales=1-8",
    )
    assert run("deconvolve", raw, tmp_path / "out", *flags, "--preview").exit_code == 0
    result = pa.read_image(tmp_path / "out/a.tif")
    np.testing.assert_array_equal(result.data, expected)
    assert result.metadata["pixel_sizes"]["X"].size == 0.125
    [entry] = json.loads((tmp_path / "out/poisson_alm_run.json").read_text())["images"]
    assert "channel 1" in entry["psf"][1]
    assert "already done" in run("deconvolve", raw, tmp_path / "out", *flags, "--preview").output
    assert run("audit", raw / "a.tif", tmp_path / "out/a.tif", *flags).exit_code == 0
    np.save(raw / "psf1.npy", PSF)
    assert "already done" not in run("deconvolve", raw, tmp_path / "out", *flags).output
    assert run("deconvolve", raw / "a.tif", raw / "psf0.npy", *flags, "--overwrite").exit_code == 2


def test_the_command_says_what_it_needs_and_what_it_proves(tmp_path):
    pa.write_image(source := tmp_path / "in.tif", reference.draw(reference.scene((32, 32), 5)))
    lacking = run("deconvolve", source, tmp_path / "out.tif")
    assert lacking.exit_code == 2 and "--psf" in lacking.output
    assert (
        run("deconvolve", source, tmp_path / "out.tif", "--fwhm", 2, "-c", "sobolev").exit_code == 2
    )
    done = run("deconvolve", source, tmp_path / "out.tif", "--psf", 2.5)
    assert "2.5 x 2.5 wide" in done.output and "checks neither the PSF" in done.output


def test_progress_rises_and_cancels():
    seen = []

    def cancel(done, total):
        seen.append(done)
        if done > 0.3:
            raise RuntimeError("enough")

    with pytest.raises(RuntimeError, match="enough"):
        pa.deconvolve(np.ones((32, 32)), 2.0, progress=cancel)
    assert seen == sorted(seen) and 0.3 < seen[-1] < 0.9
