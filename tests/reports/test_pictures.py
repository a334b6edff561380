import numpy as np
import pytest
import reference
import torch
from commands import run
from scipy import stats

import poisson_alm as pa
from poisson_alm.io import Header
from poisson_alm.io.units import Step
from poisson_alm.multiscale import Observation
from poisson_alm.multiscale.residuals import standardised_residual
from poisson_alm.reports import figures
from poisson_alm.reports.display import scale_bar


@pytest.mark.parametrize("read", [0, 0.2, 1.5, 5])
@pytest.mark.parametrize("mean", [0.01, 0.5, 8, 3000])
def test_the_truths_residual_is_standard_normal_at_any_brightness(mean, read):
    random, expected = np.random.default_rng(1), torch.full((100, 100), mean, dtype=torch.float64)
    counts = torch.from_numpy(random.poisson(expected) + random.normal(0, read, expected.shape))
    residual = standardised_residual(
        Observation(counts, None, None, 0 * counts + read**2), expected
    )
    assert stats.kstest(residual.ravel(), "norm").statistic < 0.03


@pytest.mark.parametrize(
    ("step", "width", "bar"),
    [
        (None, 100, (20, "20 px")),
        (Step(0.02, "µm"), 150, (25, "500 nm")),
        (Step(0.05, "deg"), 400, (100, "5 deg")),
    ],
)
def test_scale_bars(step, width, bar):
    header = Header((9, width), "YX", {"pixel_sizes": {"X": step} if step else {}})
    assert scale_bar(header, width) == (pytest.approx(bar[0]), bar[1])


def test_figures_name_a_plane_that_has_signal_and_a_passing_audit_says_so(tmp_path, monkeypatch):
    titles = []
    monkeypatch.setattr(
        figures, "save", lambda figure, *_, **__: titles.append(figure.get_suptitle())
    )
    truth = np.full((9, 32, 32), 0.1)
    truth[7, 10:14, 10:14] = 40
    for name, values in (("in", reference.draw(truth, 3)), ("truth", truth)):
        pa.write_image(tmp_path / f"{name}.tif", values)
    source, fast = tmp_path / "in.tif", ("--preset", "fast", "--gain", 1)
    run("denoise", source, tmp_path / "out.tif", "--preview", *fast)
    run("measure", source, tmp_path / "out.csv", "--figure", tmp_path / "m.png", *fast)
    run("audit", source, tmp_path / "out.tif", "--figure", tmp_path / "a.png", *fast)
    assert len(titles) == 3 and all("7 of 0-8" in title for title in titles)
    assert titles[2].startswith("passed: no region")


def test_a_flux_map_is_labelled_in_its_own_unit(tmp_path, monkeypatch):
    from astropy.io import fits

    labels = []
    monkeypatch.setattr(
        figures,
        "save",
        lambda figure, *_: labels.extend(axes.child_axes[0].get_xlabel() for axes in figure.axes),
    )
    counts, exposure = tmp_path / "in.fits", tmp_path / "exposure.fits"
    fits.writeto(counts, reference.draw(np.full((24, 24), 5.0)), fits.Header({"BUNIT": "count"}))
    fits.writeto(exposure, np.full((24, 24), 300.0), fits.Header({"BUNIT": "s"}))
    run("denoise", counts, tmp_path / "out.fits", "--exposure", exposure, "--preview")
    assert labels[:2] == ["count", fits.getval(tmp_path / "out.fits", "BUNIT")] != ["count"] * 2
