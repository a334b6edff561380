import numpy as np
import pytest
import reference

import poisson_alm as pa
from poisson_alm import samples

SMALL = {"constraints": {"scales": "1-16"}}
# The cheapest problem, for tests of what happens before it is solved.
PIXELS = {"objective": {"kind": "l2"}, "constraints": {"scales": 1}}


def camera(truth, gain, offset=100, read_noise=3.0, seed=0):
    random = np.random.default_rng(seed)
    return gain * random.poisson(truth) + offset + random.normal(0, read_noise, truth.shape)


@pytest.mark.parametrize("preset", ["default", "smooth"])
def test_a_result_is_in_the_inputs_units_with_its_mean(preset):
    gain = 1 / 0.46
    values = camera(np.full((64, 64), 2.0), gain).astype("f4")
    detector = {"gain": gain, "offset": 100, "read_noise": 3}
    result = pa.denoise(values, {"base": preset, "detector": detector})
    assert result.image.mean() == pytest.approx(values.mean(), abs=0.1)
    assert result.image.std() < 0.2 * values.std()
    counts, expected = (
        ((a.astype(float) - 100) / gain + (3 / gain) ** 2) for a in (values, result.image)
    )
    assert reference.violations(counts.clip(0), expected, result.quantile) == result.violated == 0


@pytest.mark.parametrize("gain", [0.5, 2, 25])
@pytest.mark.parametrize(
    ("sample", "peak"), [(samples.cells, 40), (samples.cells, 800), (samples.stars, 300)]
)
def test_estimated_gain_is_within_a_tenth(gain, sample, peak):
    values = camera(peak * sample(256), gain, read_noise=1.5 * gain).round().astype("u2")
    # The cast turns negative values into spikes, which go as hot pixels.
    result = pa.denoise(values, {**PIXELS, "detector": {"gain": "auto"}})
    assert result.gain == pytest.approx(gain, rel=0.1)


def test_a_flat_image_gives_its_gain_only_with_the_offset():
    values = camera(np.full((96, 96), 20.0), 4, read_noise=0)
    with pytest.warns(pa.PoissonWarning, match="narrow"):
        pa.denoise(values, {**PIXELS, "detector": {"gain": "auto"}})
    result = pa.denoise(values, {**PIXELS, "detector": {"gain": "auto", "offset": 100}})
    assert result.gain == pytest.approx(4, rel=0.1)
    with pytest.raises(pa.InputError, match="give the gain"):
        pa.denoise(values[:10, :10], {"detector": {"gain": "auto"}})


def test_neither_camera_units_nor_counts_get_a_warning():
    for peak in (0.1, 2, 50, 5000):
        for sample in samples.SAMPLES.values():
            assert pa.denoise(reference.draw(peak * sample(128)), PIXELS).notes == ()
    result = pa.denoise(5 * reference.draw(40 * samples.cells(128)), PIXELS)
    assert result.gain == pytest.approx(5, rel=0.08) and result.notes == () and result.certified


def observed(level=1.0):
    truth = reference.scene((32, 40), 20)
    exposure = level * np.tile(np.where(np.arange(40) % 16 < 8, 1.0, 4.0), (32, 1))
    background = np.tile(np.linspace(1, 12, 32)[:, None], (1, 40))
    return (
        truth / level,
        exposure,
        background,
        reference.draw(exposure * truth / level + background),
    )


@pytest.mark.filterwarnings("ignore:stopped at the iteration limit")
@pytest.mark.parametrize("preset", ["default", "smooth", "sobolev", "alm", "almr", "salmr"])
@pytest.mark.parametrize("level", [1.0, 1e11])
def test_every_preset_takes_exposure_and_background(preset, level):
    truth, exposure, background, counts = observed(level)
    quick = {"steps": 20, "first_steps": 20, "max_iterations": 8} if "alm" in preset else {}
    config = {"base": preset, "padding": 0, "solver": quick, **SMALL}
    result = pa.denoise(counts, config, exposure=exposure, background=background)
    expected = exposure * result.image + background
    assert reference.violations(counts, expected, result.quantile, range(1, 17)) == 0
    assert result.converged or quick
    assert result.image.mean() == pytest.approx(truth.mean(), rel=0.15)
    if preset == "default":
        assert reference.psnr(result.image, truth) > 7 + reference.psnr(
            (counts - background) / exposure, truth
        )


def test_maps_come_from_files_and_serve_audit_and_repair(tmp_path):
    truth, exposure, background, counts = observed()
    np.save(tmp_path / "exposure.npy", exposure)
    np.save(tmp_path / "sky.npy", background)
    config = tmp_path / "job.yaml"
    config.write_text("detector: {exposure: exposure.npy, background: sky.npy}")
    assert pa.audit(counts, truth, config).consistent
    assert pa.audit(
        counts, truth, exposure=tmp_path / "exposure.npy", background=background
    ).consistent
    assert (pa.repair(counts, truth.astype("f4"), config).image == truth.astype("f4")).all()
    with pytest.raises(pa.InputError, match=r"exposure has shape \(40, 32\)"):
        pa.denoise(counts, exposure=exposure.T)
    with pytest.raises(pa.InputError, match="background holds negative"):
        pa.denoise(counts, background=-background)


@pytest.mark.parametrize("preset", ["default", "smooth", "sobolev"])
def test_a_background_that_the_counts_contradict_is_reported(preset):
    counts = reference.draw(reference.scene((32, 32), 20))
    with pytest.warns(pa.PoissonWarning, match="background alone is brighter"):
        result = pa.denoise(counts, {"base": preset, "padding": 0}, background=6.0)
    assert result.status == "infeasible" and result.image.min() >= 0
    assert result.violated == reference.violations(counts, result.image + 6.0, result.quantile) > 0


def test_read_noise_does_not_raise_a_dim_images_level():
    values = camera(np.full((96, 96), 0.04), 120, offset=0, read_noise=25)
    image = pa.denoise(values, {**SMALL, "detector": {"gain": 120, "read_noise": 25}}).image
    assert image.mean() == pytest.approx(values.mean(), rel=0.2)


def test_a_pixel_that_is_a_little_too_dark_by_chance_gets_no_warning():
    values = np.random.default_rng(0).normal(100, 3, (2, 24, 24))
    values[0, 9, 9] = 100 - 3 * 5.8
    result = pa.denoise(values, "fast", gain=1, offset=100, read_noise=3)
    assert result.image.min() < 100 and result.certified.all() and not result.notes


def test_a_dark_frame_below_its_offset_still_converges():
    values = camera(np.zeros((48, 48)), 1, offset=99.4, read_noise=3)
    config = {"detector": {"offset": 100, "read_noise": 3}}
    with pytest.warns(pa.PoissonWarning, match="dips below"):
        result = pa.denoise(values, config)
    assert result.converged and pa.audit(values, result.image, config).consistent
