"""What users stored with each release opens whole."""

import csv
import hashlib
import json
import os
import pickle
import shutil
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import torch
from commands import ROOT, run
from experiments.report import averages
from experiments.runs import run_all
from experiments.settings import Experiment

import poisson_alm as pa
from poisson_alm.estimates.learned.models import read_model
from poisson_alm.training.loop import Schedule, Training
from poisson_alm.training.losses import supervised_loss
from poisson_alm.training.simulation import Simulation

SCALES = {"constraints": {"scales": "1-8"}}
CAMERA = {**SCALES, "detector": {"gain": 2.0, "offset": 100.0, "read_noise": 3.0}}
NONLOCAL = {"objective": {"kind": "nonlocal"}}
INPUTS = {
    "counts": ("in/counts.npy", {}),
    "camera": ("camera.npy", {"detector": CAMERA["detector"] | {"hot_pixels": "keep"}}),
}


@pytest.fixture
def first(tmp_path):
    return shutil.copytree(ROOT / "tests/fixtures/v1/default", tmp_path / "v1")


@pytest.fixture
def second(tmp_path):
    return shutil.copytree(ROOT / "tests/fixtures/v2", tmp_path / "v2")


@pytest.fixture
def third(tmp_path):
    return shutil.copytree(ROOT / "tests/fixtures/v3", tmp_path / "v3")


@pytest.fixture
def fourth(tmp_path):
    return shutil.copytree(ROOT / "tests/fixtures/v4", tmp_path / "v4")


def batch(path):
    return torch.from_numpy(np.load(path).astype(np.float32))[None, None]


def from_outline(path):
    """Write the torch file whose tensors `path` gives as "dtype 3x4", filled with 1 / 64."""

    def filled(value):
        if isinstance(value, dict):
            return {int(k) if k.isdigit() else k: filled(v) for k, v in value.items()}
        if isinstance(value, list):
            return [filled(item) for item in value]
        if isinstance(value, str) and value.startswith("float"):
            dtype, _, shape = value.partition(" ")
            sizes = [int(size) for size in shape.split("x") if size]
            return torch.full(sizes, 1 / 64, dtype=getattr(torch, dtype))
        return value

    torch.save(filled(json.loads(path.read_text())), target := path.with_suffix(".pt"))
    return target


@pytest.mark.parametrize(
    ("name", "values", "config"),
    [("module", "camera.npy", CAMERA), ("plain_module", "in/counts.npy", {})],
)
def test_a_pickled_module_keeps_its_settings_and_its_estimate(first, name, values, config):
    module, values = torch.load(first / f"{name}.pickle", weights_only=False), batch(first / values)
    assert module.config.objective.kind == "nonlocal" and repr(module)
    assert torch.equal(module(values), pa.denoise(values, config | NONLOCAL).image)


def test_a_pickled_module_keeps_its_own_objective(first):
    module = torch.load(first / "distance_module.pickle", weights_only=False)
    values = batch(first / "in/counts.npy")
    repaired = pa.repair(values, module.objective.target[None, None])
    assert torch.equal(module(values), repaired.image)


def test_a_state_dict_keeps_its_estimate_even_where_it_did_not_name_it(first):
    stored = torch.load(first / "state_dict.pt", weights_only=True)
    unnamed = {key: value for key, value in stored["_extra_state"].items() if key != "objective"}
    for state in (stored, {"_extra_state": unnamed}):
        module = pa.PoissonDenoiser()
        module.load_state_dict(state)
        assert module.config == pa.load_config(CAMERA | NONLOCAL)


def test_a_default_that_has_changed_since_pickling_is_kept():
    config = pa.load_config({})
    state = config.__getstate__()
    config.__setstate__({**state, "__dict__": {**state["__dict__"], "padding": 3}})
    assert pa.load_config(config, ["seed=1"]).padding == 3


@pytest.mark.parametrize("end", ["stopped", "finished"])
@pytest.mark.parametrize("name", INPUTS)
def test_a_checkpoint_of_the_first_default_goes_on_under_the_present_one(first, name, end):
    values, config = np.load(first / INPUTS[name][0]), {"base": "default", **INPUTS[name][1]}
    path = first / f"{name}_{end}.pt"
    with pytest.raises(pa.CheckpointError):
        pa.denoise(values[::-1], config, checkpoint=path)
    with pytest.warns(pa.PoissonWarning, match="earlier estimate or noise model"):
        resumed = pa.denoise(values, config, checkpoint=path)
    assert resumed.converged and pa.audit(values, resumed.image, config).consistent
    assert resumed.objective == pytest.approx(pa.denoise(values, config).objective, rel=2e-4)
    again = pa.denoise(values, config, checkpoint=path)
    assert again.notes == () and (again.image == resumed.image).all()


@pytest.mark.filterwarnings("ignore::poisson_alm.PoissonWarning")
def test_a_checkpoint_goes_on_although_the_gain_is_now_estimated_otherwise(first):
    values, path = np.load(first / "camera.npy"), first / "camera_stopped.pt"
    config = {**SCALES, "detector": {"gain": "auto", "offset": 100}}
    before = path.read_bytes()
    result = pa.denoise(values, config, checkpoint=path)
    assert path.with_stem(f"{path.stem}.earlier1").read_bytes() == before
    with pytest.raises(pa.CheckpointError):
        pa.denoise(np.roll(values, 11, axis=0), config, checkpoint=path)
    assert result.converged and any("earlier estimate" in note for note in result.notes)


@pytest.mark.filterwarnings("ignore::poisson_alm.PoissonWarning")
def test_a_checkpoint_from_the_second_releases_estimate_of_the_gain_goes_on(first, second):
    values, path = np.load(first / "camera.npy"), second / "estimated_gain.pt"
    config = {**SCALES, "detector": {"gain": "auto"}}
    before = path.read_bytes()
    result = pa.denoise(values, config, checkpoint=path)
    assert path.with_stem(f"{path.stem}.earlier1").read_bytes() == before
    with pytest.raises(pa.CheckpointError):
        pa.denoise(np.roll(values, 11, axis=0), config, checkpoint=path)
    assert result.converged and any("earlier estimate" in note for note in result.notes)
    assert "earlier estimate" not in str(pa.denoise(values, config, checkpoint=path).notes)


def test_a_checkpoint_of_a_weighted_projection_notices_another_estimate(first, second):
    counts, seen = np.load(first / "in/counts.npy"), []
    with pytest.raises(pa.CheckpointError):
        pa.denoise(counts, {"base": "smooth", **SCALES}, checkpoint=second / "weighted.pt")
    with pytest.warns(pa.PoissonWarning, match="earlier estimate"):  # that one was a blur
        result = pa.denoise(counts, SCALES | NONLOCAL, checkpoint=second / "weighted.pt")
    pa.denoise(
        counts, SCALES | NONLOCAL, checkpoint=second / "weighted.pt", callbacks=[seen.append]
    )
    assert result.converged and not seen


def test_an_audit_report_keeps_the_keys_of_its_version(first, second):
    counts = np.load(first / "in/counts.npy")
    report = pa.audit(counts, counts.T, SCALES).to_dict()
    stored = json.loads((second / "audit.json").read_text())
    assert (report["version"], report.keys()) == (stored["version"], stored.keys())
    assert (report["passed"], report["violated"]) == (stored["passed"], stored["violated"])
    assert report["regions"][0].keys() == stored["regions"][0].keys()


def test_a_module_of_the_second_release_keeps_its_settings(second):
    expected = pa.load_config({"base": "best", **CAMERA, "stack": {"along": 1}})
    module = pa.PoissonDenoiser("smooth")
    module.load_state_dict(torch.load(second / "state_dict.pt", weights_only=True))
    pickled = torch.load(second / "module.pickle", weights_only=False)
    assert module.config == pickled.config == expected
    assert pickled(torch.full((1, 2, 8, 8), 120.0)).isfinite().all()


def test_a_table_of_features_keeps_its_columns(second):
    def rows():
        with (second / "features.csv").open(newline="") as file:
            return list(csv.DictReader(file))

    (stored,) = rows()
    command = ("measure", second / "spot.npy", second / "features.csv", "--gain", 1)
    assert run(*command).exit_code == 2 and rows() == [stored]  # nothing shows that it is unchanged
    assert run(*command, "--overwrite").exit_code == 0
    (row,) = rows()
    assert list(row)[:10] == list(stored)[:10] and row.keys() >= stored.keys()
    for name in ("label", "y", "x", "flux", "low", "high"):
        assert float(row[name]) == pytest.approx(float(stored[name]), rel=0.05)


def test_a_model_and_a_training_checkpoint_of_version_1_fit_the_network(second):
    network = read_model(from_outline(second / "model.json"))
    assert all((weights == 1 / 64).all() for weights in network.parameters())
    parts = (Simulation(None, 1024, 0.5, 0), supervised_loss, Schedule(2, 1e9, 0.005))
    training = Training(network, *parts, from_outline(second / "training.json"))
    assert training.step == 1
    training.fit()
    assert training.step == 2


def test_an_experiment_takes_up_a_stored_run_and_refuses_a_later_one(second):
    settings = {"sample_size": 8, "draws": 1, "methods": ("smooth",), "settings": SCALES}
    experiment = Experiment(output=str(second), **settings)
    fresh = run_all(experiment, lambda run: None)
    stored = json.loads((second / "experiment_run.json").read_text())
    for path in (second / "runs").iterdir():
        path.write_text(json.dumps(stored))
    runs = run_all(experiment, lambda run: None)
    assert runs[0].keys() == fresh[0].keys() and averages(runs)[0]["psnr"] == stored["psnr"]
    path.write_text(json.dumps(stored | {"version": 2}))
    with pytest.raises(pa.InputError, match="later release"):
        run_all(experiment, lambda run: None)


def test_the_third_releases_configs_and_modules_keep_their_settings(third):
    config, module = pa.load_config(third / "config.yaml"), pa.PoissonDenoiser("smooth")
    assert config.objective.fast and config.detector.excess_noise == 1.2 and config.psf.fwhm
    module.load_state_dict(torch.load(third / "state_dict.pt", weights_only=True))
    assert module.config == config
    pickled = torch.load(third / "module.pickle", weights_only=False).config  # with its defaults
    assert pickled.model_dump() == pa.load_config(config, ["detector.stripes=none"]).model_dump()
    assert pa.load_config(third / "camera.yaml").detector.gain == pytest.approx(4, rel=0.1)


def test_a_pickled_network_of_the_third_release_runs(third):
    """It was stored without its weights' values."""
    stored, fresh = torch.load(third / "network.pickle", weights_only=False), pa.DenoisingNetwork()
    stored.to_empty(device="cpu").load_state_dict(fresh.state_dict())
    counts = batch(third / "in/counts.npy")
    torch.testing.assert_close(stored(counts), fresh(counts))


def test_the_third_releases_runs_go_on(third):
    counts, config = third / "in/counts.npy", third / "config.yaml"
    stored = torch.load(third / "default.pt", weights_only=True)["state"]["history"]
    result = pa.denoise(np.load(counts), SCALES, checkpoint=third / "default.pt")
    assert result.converged and result.history[: len(stored)] == stored and result.notes == ()
    for command, more in (("denoise", ["--error"]), ("deconvolve", [])):
        arguments = (command, third / "in", third / command, "--config", config, *more)
        with patch("poisson_alm.files.fingerprints.__version__", "0.3.0"):
            assert "1 of 1 images are already done" in run(*arguments).output
        note_in_the_third_releases_ledger(third / "denoise/counts.error.npy")
        redone = run(*arguments)
        assert redone.exit_code == 0 and "already done" not in redone.output


@pytest.mark.parametrize("name", ["audit.json", "folder_audit.json"])
def test_the_third_releases_audit_reports_are_known_as_ours_and_keep_their_keys(third, name):
    stored, file = json.loads((third / name).read_text()), "counts.npy" * (name == "audit.json")
    note_in_the_third_releases_ledger(third / name)
    run("audit", third / "in" / file, third / "denoise" / file, "--json", third / name, "--gain", 1)
    written = json.loads((third / name).read_text())
    assert written != stored and written.keys() >= stored.keys()


def note_in_the_third_releases_ledger(path):
    name = hashlib.sha256(bytes(path.parent.resolve())).hexdigest()[:24]
    ledger = Path(os.environ["POISSON_ALM_CACHE"], "written", name)
    ledger.parent.mkdir(exist_ok=True)
    ledger.write_text("\n" + json.dumps([path.name, hashlib.sha256(path.read_bytes()).hexdigest()]))


def test_the_third_releases_pickles_open_whole(third):
    def opened(name):
        return pickle.loads((third / f"{name}.pickle").read_bytes())

    result, failed, image = opened("result"), opened("failed_result"), opened("image")
    assert result.image.shape == result.error.shape == image.data.shape == (2, 16, 16)
    assert result.certified.tolist() == [True, True] and result.status[0] is pa.Status.CONVERGED
    assert failed.converged and failed.certified is False and failed.gain == 80
    assert image.axes == "ZYX" and image.metadata["pixel_sizes"]["Z"].size == 0.3
    assert pa.audit(image, result.image).passed
    report = opened("audit_report")
    assert report.to_dict()["regions"][0]["expected"] == 3111 and report.map.min() >= 0
    assert [(round(row.y), round(row.x)) for row in opened("measurement").rows] == [(10, 14)]
    assert opened("calibration").settings["gain"] == 4.088
    assert opened("training_report").steps == 1


def test_the_fourth_releases_config_module_and_pickles_open_whole(fourth):
    config, module = pa.load_config(fourth / "config.yaml"), pa.PoissonDenoiser("smooth")
    assert config.constraints.model_error == 0.01 and not config.psf.fit
    module.load_state_dict(torch.load(fourth / "state_dict.pt", weights_only=True))
    assert module.config == torch.load(fourth / "module.pickle", weights_only=False).config
    assert module.config == config
    result, measured = pickle.loads((fourth / "results.pickle").read_bytes())
    assert result.certified and result.model_error == 0.01 and result.psf.ndim == 2
    assert abs(measured.rows[0].total - 900) < 3 * measured.rows[0].total_error


def test_the_fourth_releases_files_are_known_as_ours_and_keep_their_keys(fourth):
    def keys():
        record = json.loads((fourth / "deconvolve/poisson_alm_run.json").read_text())
        columns = (fourth / "spots.csv").read_text().splitlines()[0].split(",")
        return {*record["images"][0], *columns, *json.loads((fourth / "audit.json").read_text())}

    stored, counts, config = keys(), fourth / "in/counts.npy", ("-c", fourth / "config.yaml")
    for arguments in (
        ("audit", counts, fourth / "deconvolve/counts.npy", "--json", fourth / "audit.json"),
        ("deconvolve", fourth / "in", fourth / "deconvolve", "--set", "seed=1"),
        ("measure", counts, fourth / "spots.csv"),
    ):
        assert run(*arguments, *config).exit_code == 0
    assert keys() >= stored


def test_the_fourth_releases_trainer_checkpoint_goes_on(fourth):
    loss = pa.AugmentedLagrangianLoss(lambda x: x @ x, lambda x: 1e3 * (1 - x.sum()))
    stored = torch.load(fourth / "trainer.pt", weights_only=True)["state"]["history"]
    start = torch.zeros(2, dtype=torch.float64)
    result = pa.ALMTrainer(loss, start, checkpoint=fourth / "trainer.pt").fit()
    assert result.converged and result.history[: len(stored)] == stored
    assert result.x.tolist() == pytest.approx([0.5, 0.5], abs=1e-3)
