import os
import signal

import pytest
import reference
import torch

import poisson_alm as pa
from poisson_alm.alm import ALMSettings, ALMTrainer, NAdamSolver
from poisson_alm.multiscale import MultiscaleConstraints, RegionSystem, StochasticLoss
from poisson_alm.objectives import Sobolev


def trainer(data_seed=0, iterations=4, quantile=1.0, **options):
    counts = torch.tensor(reference.draw(reference.scene((12, 14)), data_seed)).double()
    constraints = MultiscaleConstraints(
        counts, RegionSystem((12, 14), range(1, 9)), quantile=quantile
    )
    loss = StochasticLoss(Sobolev(), constraints, sampled_scales=2)
    settings = ALMSettings(max_iterations=iterations)
    return ALMTrainer(loss, counts, NAdamSolver(steps=20), settings, **options)


def assert_same(a, b):
    assert torch.equal(a.x, b.x)
    assert torch.equal(a.multipliers.inequality, b.multipliers.inequality)
    assert a.history == b.history


def test_resumed_run_equals_an_unbroken_one(tmp_path):
    path = tmp_path / "run.pt"
    assert trainer(iterations=2, checkpoint=path).fit().status == "iteration_limit"
    assert torch.load(path, weights_only=True)["version"] == 1
    seen = []
    assert_same(trainer(checkpoint=path, callbacks=[seen.append]).fit(), trainer().fit())
    assert [state.iteration for state in seen] == [3, 4]


def test_state_dict_is_not_changed_by_later_steps():
    first, second = trainer(), trainer(seed=9)
    first.step()
    stored = first.state_dict()
    unbroken = first.fit()
    second.load_state_dict(stored)
    assert_same(second.fit(), unbroken)


@pytest.mark.parametrize("place", ["gradient", "review"])
def test_ctrl_c_leaves_a_checkpoint_to_go_on_from(tmp_path, place):
    broken = trainer(checkpoint=tmp_path / "run.pt")
    original = getattr(broken.loss, place)

    def interrupted(*arguments):
        if broken.state.iteration == 1:
            os.kill(os.getpid(), signal.SIGINT)
        return original(*arguments)

    setattr(broken.loss, place, interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        broken.fit()
    signal.signal(signal.SIGINT, previous)
    assert [path.name for path in tmp_path.iterdir()] == ["run.pt"]
    assert_same(trainer(checkpoint=tmp_path / "run.pt").fit(), trainer().fit())


def test_failed_write_keeps_the_last_checkpoint(tmp_path, monkeypatch):
    path, running = tmp_path / "run.pt", trainer()
    running.save_checkpoint(path)
    before = path.read_bytes()

    def full_disk(_, partial):
        partial.write_bytes(b"half")
        raise OSError("no space")

    monkeypatch.setattr(torch, "save", full_disk)
    with pytest.raises(OSError, match="no space"):
        running.save_checkpoint(path)
    assert [(p, p.read_bytes()) for p in tmp_path.iterdir()] == [(path, before)]


def test_foreign_checkpoints_are_refused(tmp_path):
    path = tmp_path / "run.pt"
    trainer().save_checkpoint(path)
    for other in (trainer(data_seed=1), trainer(quantile=1.2)):
        with pytest.raises(pa.CheckpointError, match="other data or another problem"):
            other.load_checkpoint(path)
    with pytest.raises(pa.CheckpointError, match="version 2"):
        trainer().load_state_dict({**trainer().state_dict(), "version": 2})
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(pa.CheckpointError, match="damaged"):
        trainer().load_checkpoint(path)


def test_seed_is_its_own_and_grad_mode_does_not_matter():
    before = torch.get_rng_state()
    plain = trainer().fit()
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert_same(trainer().fit(), plain)
    assert not torch.equal(trainer(seed=1).fit().x, plain.x)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("preset", ["sobolev", "smooth"])
def test_working_set_resumes_bit_for_bit(tmp_path, preset):
    counts, path = reference.draw(reference.scene((32, 32))), tmp_path / "run.pt"
    config = {"base": preset, "solver": {"steps": 10}}
    with pytest.warns(pa.PoissonWarning, match="iteration limit"):
        pa.denoise(
            counts, {**config, "solver": {"steps": 10, "max_iterations": 3}}, checkpoint=path
        )
    seen = []
    resumed = pa.denoise(counts, config, checkpoint=path, callbacks=[seen.append])
    unbroken = pa.denoise(counts, config)
    assert seen[0].iteration == 4
    assert (resumed.image == unbroken.image).all()
    assert (resumed.history, resumed.gap) == (unbroken.history, unbroken.gap)
    with pytest.raises(pa.CheckpointError):
        pa.denoise(counts + 1, config, checkpoint=path)


def test_a_tighter_tolerance_reopens_a_finished_run(tmp_path):
    counts, path = reference.draw(reference.scene((32, 32))), tmp_path / "run.pt"
    loose, tight = (
        pa.denoise(counts, {"base": "smooth", "solver": {"tolerance": gap}}, checkpoint=path)
        for gap in (0.2, 2e-3)
    )
    assert tight.converged and tight.gap <= 2e-3 < loose.gap
    assert tight.history[: len(loose.history)] == loose.history


def test_a_write_that_fails_inside_torch_is_a_plain_error(tmp_path):
    resource = pytest.importorskip("resource")
    running, limits = trainer(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(OSError, match="disk full"):
            running.save_checkpoint(tmp_path / "run.pt")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())
