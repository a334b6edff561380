"""What users stored with each release opens whole."""

import json
import shutil

import numpy as np
import pytest
import torch
from commands import ROOT

import poisson_alm as pa

SCALES = {"constraints": {"scales": "1-8"}}
CAMERA = {**SCALES, "detector": {"gain": 2.0, "offset": 100.0, "read_noise": 3.0}}
NONLOCAL = {"objective": {"kind": "nonlocal"}}
INPUTS = {
    "counts": ("in/counts.npy", {}),
    "camera": ("camera.npy", {"detector": CAMERA["detector"]}),
}


@pytest.fixture
def first(tmp_path):
    return shutil.copytree(ROOT / "tests/fixtures/v1/default", tmp_path / "v1")


@pytest.fixture
def second(tmp_path):
    return shutil.copytree(ROOT / "tests/fixtures/v2", tmp_path / "v2")


def batch(path):
    return torch.from_numpy(np.load(path).astype(np.float32))[None, None]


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
    with pytest.raises(pa.CheckpointError):
        pa.denoise(np.roll(values, 11, axis=0), config, checkpoint=path)
    result = pa.denoise(values, config, checkpoint=path)
    assert result.converged and any("earlier estimate" in note for note in result.notes)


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
