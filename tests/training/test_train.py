import runpy
import sys

import numpy as np
import pytest
import reference
import torch
from commands import ROOT, run

import poisson_alm as pa
from poisson_alm import samples
from poisson_alm.config import SHIPPED_MODEL
from poisson_alm.estimates.learned.models import read_model, save_model
from poisson_alm.multiscale import Observation
from poisson_alm.training import adapting, loop
from poisson_alm.training.losses import supervised_loss
from poisson_alm.training.muon import orthogonalised
from poisson_alm.training.simulation import Simulation
from poisson_alm.training.thinning import Clip


@pytest.fixture
def by_steps(monkeypatch):
    """Small batches, and a run that ends after as many steps as it is given minutes."""
    monkeypatch.setattr(adapting, "_PIXELS", 4096)
    monkeypatch.setattr(adapting, "_EVALUATIONS", 2)
    monkeypatch.setattr(loop, "_WARM_UP", 2)
    progress = property(lambda training: training.step / training.schedule.minutes)
    monkeypatch.setattr(loop.Training, "progress", progress)


def same_weights(first, second):
    pairs = zip(*(read_model(path).parameters() for path in (first, second)), strict=True)
    return all(torch.equal(a, b) for a, b in pairs)


@pytest.mark.parametrize(("level", "read"), [(0.2, 0), (30, 0), (0.5, 0.3), (3, 4), (50, 2)])
def test_a_split_gives_uncorrelated_images_with_their_shares_of_the_noise(level, read):
    random = np.random.default_rng(0)
    counts = torch.tensor(
        random.poisson(level, (400, 400)) + random.normal(0, read**0.5, (400, 400))
    )
    clip = Clip.of([Observation(counts, read_variance=torch.full_like(counts, read))])
    first, second = (part.counts.ravel() for part in clip.split(random, 0.8))
    assert np.allclose(first + second, counts.ravel(), atol=1e-4)
    for part, share in ((first, 0.8), (second, 0.2)):
        assert part.mean() == pytest.approx(share * level, rel=0.03)
        assert part.var() == pytest.approx(share * (level + read), rel=0.04)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.015


def test_muon_steps_are_the_orthogonal_factor_of_the_svd():
    matrices = torch.randn(2, 12, 40, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    inner = left.mT @ orthogonalised(matrices) @ right.mT
    assert (inner - torch.eye(12)).abs().max() < 0.35
    assert (inner - inner.diagonal(dim1=1, dim2=2).diag_embed()).abs().max() < 1e-3


def test_simulated_photons_have_the_stated_mean_and_variance():
    batches = Simulation(None, 8192, 0.5, seed=1)
    scores = []
    for number in range(12):
        (photons, weight, variance), truth = batches[number]
        spread = weight * truth + variance
        scores.append(((photons - weight * truth) / spread.sqrt())[spread > 0.3])
        assert not photons[weight == 0].any() and truth.min() >= 0
    assert abs(torch.cat(scores).mean()) < 0.02 and abs(torch.cat(scores).std() - 1) < 0.05
    assert torch.equal(batches[3][0].photons, Simulation(None, 8192, 0.5, seed=1)[3][0].photons)


def test_a_resumed_run_equals_an_unbroken_one(tmp_path):
    def trained(checkpoint, stop=None):
        def report(loss):
            if training.step == stop:
                raise KeyboardInterrupt

        parts = (Simulation(None, 1024, 0.5, 0), supervised_loss, loop.Schedule(3, 1e9, 0.005))
        (training := loop.Training(read_model(SHIPPED_MODEL), *parts, checkpoint)).fit(report)
        return list(training.network.parameters())

    with pytest.raises(KeyboardInterrupt):
        trained(tmp_path / "run.pt", stop=2)
    assert all(map(torch.equal, trained(tmp_path / "run.pt"), trained(None)))


def test_training_on_noisy_images_alone_lowers_the_true_error(by_steps, tmp_path):
    network = read_model(SHIPPED_MODEL)
    network.head.weight.data *= 0.3
    network.head.weight.data[:4] += 0.1 * torch.randn(
        4, 48, 1, 1, generator=torch.Generator().manual_seed(0)
    )
    save_model(network, start := tmp_path / "poor.pt")
    truth = 10 * samples.cells(96)
    counts, config = reference.draw(np.stack([truth] * 2)), {"objective": {"model": start}}

    def interrupt(done, gain):
        if done > 0.2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pa.train(counts, model := tmp_path / "model.pt", config, minutes=24, progress=interrupt)
    with pytest.raises(pa.CheckpointError, match="other images"):
        pa.train(counts[:, ::-1], model, config, minutes=24)
    seen = []
    report = pa.train(counts, model, config, minutes=24, progress=lambda *a: seen.append(a))
    assert report.adapted and report.gain > 2 * report.uncertainty and len(seen) == 19
    fresh = np.random.default_rng(9).poisson(truth)
    before, after = (pa.denoise(fresh, {"objective": {"model": m}}).image for m in (start, model))
    assert np.mean((after - truth) ** 2) < 0.9 * np.mean((before - truth) ** 2)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model.pt", "poor.pt"]


def test_the_command_reads_a_cameras_folder_and_keeps_the_weights_without_a_gain(
    by_steps, tmp_path
):
    values = 2 * reference.draw(np.full((3, 40, 40), 5.0)) + 100
    pa.write_image(tmp_path / "raw/stack.tif", values)
    (tmp_path / "raw/cut.tif").write_bytes(b"II*\0")
    camera = ("--gain", 2, "--offset", 100)
    result = run("train", tmp_path / "raw", model := tmp_path / "m.pt", "--minutes", 2, *camera)
    assert result.exit_code == 0 and "cut.tif" in result.output and "shipped" in result.output
    assert same_weights(model, SHIPPED_MODEL)
    assert (
        run("denoise", tmp_path / "raw/stack.tif", tmp_path / "a.tif", "--model", model).exit_code
        == 0
    )


def test_bad_arguments_are_named_and_nothing_is_overwritten(tmp_path):
    pa.write_image(image := tmp_path / "a.tif", counts := reference.draw(np.full((40, 40), 5.0)))
    for arguments, keywords, message in (
        ((counts, image), {}, "not a model file"),
        ((counts, SHIPPED_MODEL), {}, "never overwritten"),
        ((counts, tmp_path / "m.pt"), {"minutes": 0}, "positive"),
        ((counts, tmp_path / "m.pt", "untrained"), {}, "learned"),
        ((0 * counts, tmp_path / "m.pt"), {}, "with photons"),
    ):
        with pytest.raises(ValueError, match=message):
            pa.train(*arguments, **keywords)
    assert (pa.read_image(image).data == counts).all() and len(list(tmp_path.iterdir())) == 1


def test_the_script_trains_weights_from_a_folder_of_pictures(tmp_path, monkeypatch):
    for number in range(8):
        picture = (255 * samples.cells(128, number)).astype(np.uint8)
        pa.write_image(tmp_path / f"pictures/{number}.png", picture)
    settings = ("--set", "steps=2", "--set", "pixels=1024", "--set", "validation=2")
    arguments = (ROOT / "configs/training.yaml", tmp_path / "pictures", tmp_path / "out", *settings)
    monkeypatch.setattr(sys, "argv", ["train_estimate.py", *map(str, arguments)])
    monkeypatch.setattr(torch, "set_flush_denormal", lambda on: None)
    with torch.random.fork_rng():
        runpy.run_path(str(ROOT / "scripts/train_estimate.py"), run_name="__main__")
    assert not same_weights(tmp_path / "out/weights.pt", SHIPPED_MODEL)
