import numpy as np
import pytest
import reference
import torch
from scipy import ndimage

import poisson_alm as pa
from poisson_alm import samples
from poisson_alm.config import SHIPPED_MODEL
from poisson_alm.estimates import stages
from poisson_alm.estimates.learned import inference, models, network
from poisson_alm.estimates.learned.signal import Signal
from poisson_alm.estimates.learned.spots import with_judged_spots
from poisson_alm.pipeline import denoising, layout, spans

PRESETS = ("default", "best", "untrained")


def error(image, truth):
    return np.mean((image - truth) ** 2)


@pytest.mark.parametrize("mean", [0.01, 0.3, 10, 1e3, 1e5])
def test_it_beats_the_best_blur_at_every_brightness_and_keeps_the_flux(mean):
    truth = samples.cells(96, seed=3)
    counts = reference.draw(truth := truth * mean / truth.mean())
    result = pa.denoise(counts)
    blurs = (ndimage.gaussian_filter(counts * 1.0, w) for w in (0, 0.3, 0.5, 1, 1.5, 2, 3, 5))
    assert error(result.image, truth) < min(error(blur, truth) for blur in blurs)
    assert result.image.sum() == pytest.approx(counts.sum(), rel=0.01)
    assert result.converged and reference.violations(counts, result.image, result.quantile) == 0


def test_best_is_better_than_either_of_its_parts():
    counts = reference.draw(truth := 10 * samples.cells(96, seed=4))
    default, best, untrained = (error(pa.denoise(counts, p).image, truth) for p in PRESETS)
    assert best < untrained and best < 1.02 * default


@pytest.mark.parametrize("peak", [1e7, 1e9, 1e12])
def test_beyond_its_training_it_is_about_as_good_as_the_counts_or_better(peak):
    counts = reference.draw(truth := peak * (1 + samples.cells(32))).astype(float)
    assert error(pa.denoise(counts, gain=1).image, truth) < 1.2 * error(counts, truth)


@pytest.mark.parametrize("level", [0.005, 0.05, 1])
def test_an_empty_field_gets_no_spots(level):
    image = pa.denoise(reference.draw(np.full((192, 192), level))).image
    assert image.max() < 3 * level


def test_a_chance_clump_is_a_source_only_among_other_sources():
    """These spots are about 4.4 sigma. One empty field in ten has such a clump by chance."""
    r2 = np.sum((np.indices((240, 240)) % 40 - 20) ** 2, axis=0)
    photons = torch.tensor(0.2 + 14 * np.exp(-r2 / 4.5) / (4.5 * np.pi)).float()[None, None]
    alone = torch.full_like(photons, 0.2)
    alone[..., 80:120, 80:120] = photons[..., 80:120, 80:120]
    kept = []
    for counts in (alone, photons):
        signal = Signal(counts, torch.ones_like(counts), torch.zeros_like(counts))
        image = with_judged_spots(signal, 0.2 + 0.3 * (counts - 0.2))
        kept.append(float((image - 0.2)[..., 80:120, 80:120].sum()) / 14)
    assert kept == pytest.approx([0.3, 1], abs=0.05)


@pytest.mark.parametrize(("level", "flux"), [(0.03, 9), (1, 31)])
def test_sources_of_five_sigma_keep_three_quarters_of_their_flux(level, flux):
    r2 = np.sum((np.indices((280, 280)) % 40 - 20) ** 2, axis=0)
    sources = flux * np.exp(-r2 / 4.5) / (4.5 * np.pi)
    truth = level + sources
    assert 2 * np.sum(truth * np.log(truth / level) - sources) / 49 == pytest.approx(25, rel=0.15)
    image = pa.denoise(reference.draw(truth)).image
    assert (image - level)[r2 < 50].sum() > 0.75 * sources.sum()


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize(("sky", "width"), [(0.05, 0.5), (40, 2)])
def test_bright_stars_keep_their_peaks_and_leave_the_sky_clean(preset, sky, width):
    y, x = np.mgrid[:128, :128]
    stars = np.zeros((128, 128))
    for number, flux in enumerate([3e6, 2.5e6, 2e6, 1.5e6, 1e6, 1e5, 1e4, 1e3, 100]):
        r2 = (y - 22.3 - 41.1 * (number // 3)) ** 2 + (x - 21.6 - 42.2 * (number % 3)) ** 2
        stars += flux * np.exp(-r2 / (2 * width**2)) / (2 * np.pi * width**2)
    result = pa.denoise(counts := reference.draw(sky + stars), preset)
    assert result.converged and error(result.image, sky + stars) < 1.2 * error(counts, sky + stars)
    assert error(result.image[stars < 0.01 * sky], sky) < 0.15**2 * sky


@pytest.mark.parametrize("preset", PRESETS)
def test_a_dark_field_under_read_noise_keeps_its_flux(preset):
    random = np.random.default_rng(0)
    values = random.poisson(0.04, (96, 96)) + random.normal(0, 0.2, (96, 96))
    image = pa.denoise(values, {"base": preset, "detector": {"read_noise": 0.2}}).image
    assert image.mean() == pytest.approx(values.mean(), rel=0.05) and image.std() < 0.02


def test_exposure_background_and_holes_are_seen_through():
    truth = 5 + 20 * samples.cells(64, seed=1)
    exposure = 1e3 * np.where(np.arange(64) < 32, 0.3, 1.0) * np.ones((64, 1))
    hole = np.zeros((64, 64), bool)
    hole[20:30, 40:50] = True
    counts = reference.draw(exposure * truth / 1e3 + 2)
    image = 1e3 * pa.denoise(counts, exposure=exposure, background=2.0, mask=hole).image
    assert (np.isnan(image) == hole).all()
    plain = 1e3 * (counts - 2) / exposure
    assert error(image[~hole], truth[~hole]) < 0.15 * error(plain, truth)
    rim = ndimage.binary_dilation(hole) & ~hole
    assert image[rim].mean() == pytest.approx(truth[rim].mean(), rel=0.15)


def test_tiles_leave_no_seams(monkeypatch):
    counts = reference.draw(truth := 5 + 20 * samples.cells(200))
    whole = pa.denoise(counts).image
    monkeypatch.setattr(inference, "_PLANE_TILES", ((1, 0), (160, 96), (160, 96)))
    assert np.abs(pa.denoise(counts).image - whole).max() < 0.3 * truth.min() ** 0.5


@pytest.mark.parametrize(
    ("preset", "shape"),
    [("untrained", (1, 100, 110)), ("default", (1, 100, 110)), ("default", (10, 24, 40))],
)
def test_result_does_not_depend_on_the_threads(preset, shape):
    counts = reference.draw(np.broadcast_to(reference.scene(shape[1:]), shape))
    before, images = torch.get_num_threads(), []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        images.append(pa.denoise(counts, preset, along=0 if len(counts) > 1 else None).image)
        assert torch.get_num_threads() == threads
    torch.set_num_threads(before)
    assert (images[0] == images[1]).all()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
def test_the_networks_outputs_are_unpacked_and_mixed_as_torch_would(dtype):
    packed = torch.randn(2, 12, 3, 5, generator=torch.Generator().manual_seed(0)).to(dtype)
    expected = torch.nn.functional.pixel_shuffle(packed, 2).transpose(0, 1)
    for values in (packed, packed.clone(memory_format=torch.channels_last).requires_grad_()):
        assert torch.equal(network._unpacked(values), expected)
    means, scores = expected.float().cos(), 100 * expected
    mixture = (scores.float().softmax(0) * means).sum(0)
    torch.testing.assert_close(network.mixed(list(means), scores), mixture)


@pytest.mark.parametrize("shape", [(1, 7, 24, 40), (2, 3, 16, 16), (2, 1, 32, 24)])
def test_layers_in_parts_give_what_whole_layers_give_in_training(shape, monkeypatch):
    monkeypatch.setattr(network, "_PART", 2**10)
    counts = torch.as_tensor(reference.draw(5.0 + 20 * (np.indices(shape).sum(0) % 8 < 4))).float()
    signal = Signal(counts, torch.ones_like(counts), torch.zeros_like(counts))
    model = models.read_model(SHIPPED_MODEL).requires_grad_(False)
    whole = model(signal)
    with torch.no_grad():
        assert (model(signal) - whole).abs().max() < 1e-3
    model.rounds_to_bfloat16 = True  # as training does, where the processor has that type
    assert 1e-3 < (model(signal) - whole).abs().max() < 0.5


def test_without_float64_the_certificate_moves_and_the_result_stays(monkeypatch):
    counts = torch.tensor(reference.draw(reference.scene((24, 24)))).float()
    expected = pa.denoise(counts).image
    monkeypatch.setattr(layout, "has_float64", lambda device: False)
    assert layout.Layout.of(counts, "auto", True).device == counts.device
    result = pa.denoise(counts)
    assert torch.equal(result.image, expected) and pa.audit(counts, result.image).passed


def test_the_weights_are_small_and_hold_no_code():
    assert SHIPPED_MODEL.stat().st_size < 8e6
    assert torch.load(SHIPPED_MODEL, weights_only=True)["version"] == models.VERSION


def test_denoising_draws_no_random_numbers(tmp_path):
    (model := tmp_path / "copy.pt").write_bytes(SHIPPED_MODEL.read_bytes())
    before = torch.get_rng_state()
    pa.denoise(np.ones((8, 8)), {"objective": {"model": model}})
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (None, "cannot read"),
        (b"not a model", "not a model file"),
        (SHIPPED_MODEL.read_bytes()[:5000], "damaged"),
        ({"format": "other"}, "not a model file"),
        ({"version": 99}, "upgrade"),
        ({"weights": {}}, "do not fit"),
    ],
    ids=["absent", "text", "cut", "format", "version", "weights"],
)
def test_a_wrong_model_file_is_named(change, message, tmp_path):
    path = tmp_path / "model.pt"
    if isinstance(change, bytes):
        path.write_bytes(change)
    elif change:
        torch.save(torch.load(SHIPPED_MODEL, weights_only=True) | change, path)
    with pytest.raises(pa.InputError, match=message):
        pa.denoise(np.ones((8, 8)), {"objective": {"model": path}})


def test_a_model_is_not_silently_unused():
    with pytest.raises(pa.ConfigError, match="default and best"):
        pa.load_config({"base": "untrained", "objective": {"model": "model.pt"}})


def test_a_gpu_gets_planes_in_batches_which_stay_apart(monkeypatch):
    truth = reference.scene((24, 32)) * np.array([0.1, 1, 1, 1, 30])[:, None, None]
    counts, batches, run_network = reference.draw(truth), [], stages.run_network
    alone = pa.denoise(counts, "fast", error=True, gain=1)

    def counted(model, signal, *others):
        batches.append(signal.photons.shape[:2])
        return run_network(model, signal, *others)

    monkeypatch.setattr(spans, "_LONGEST", 3)
    monkeypatch.setattr(stages, "run_network", counted)
    for module in (stages, denoising):
        monkeypatch.setattr(module, "takes_batches", lambda device: True)
    together = pa.denoise(counts, "fast", error=True, gain=1)
    assert batches == [(3, 1), (2, 1)]
    np.testing.assert_allclose(together.image, alone.image, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(together.error, alone.error, rtol=1e-2)
