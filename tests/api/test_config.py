import numpy as np
import pytest
import torch
import yaml
from commands import ROOT

import poisson_alm as pa
from poisson_alm.config import PRESETS, anchored, map_files

TEXT = "base: almr\nsolver:\n  tolerance: 1e-2\n  penalty: 4e5\n  multiplier_bound: 4.0e5\n"


def load(tmp_path, text):
    path = tmp_path / "job.yaml"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return pa.load_config(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_numbers_and_encodings(tmp_path, encoding, newline):
    config = load(tmp_path, TEXT.replace("\n", newline).encode(encoding))
    solver = {"tolerance": 0.01, "penalty": 400_000, "multiplier_bound": 400_000}
    assert config == pa.load_config({"base": "almr", "solver": solver})
    assert (config.padding, config.solver.kind) == (5, "nadam")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("paddin: 1", "unknown key 'paddin'.*'padding'"),
        ("solver: {tua: 1}", "solver: unknown key 'tua'.*'tau'"),
        ("gain: 2", "'detector.gain'"),
        ("padding: 1\npadding: 2", "line 2.*duplicate key .padding"),
        ("constraints: {alpha: 1.5}", "constraints.alpha: must be less than 1"),
        ("constraints: {shape: disk}", "constraints.shape.*did you mean 'disc'"),
        ("constraints: {scales: 9-3}", "constraints.scales"),
        ("constraints: {scales: 1:30}", "constraints.scales"),
        ("detector: {gain: 0}", "detector.gain: must be a positive number or 'auto'"),
        ("detector: {gain: yes}", "detector.gain"),
        ("detector: {gain: atuo}", "detector.gain.*auto"),
        ("detector: {read_noise: -1}", "detector.read_noise.*not negative"),
        ("detector: {exposure: '-1'}", "detector.exposure.*not negative"),
        ("detector: {offset: .nan}", "detector.offset"),
        ("detector:\n  offset: 1,5", "detector.offset"),
        ("base: smoth", "did you mean 'smooth'"),
        ("version: 2", "upgrade"),
        ("", "keys and values"),
        ("base:", "no preset"),
        ("solver:\n\ttau: 0.5", "line 2.*tabs"),
        ("- a", "keys and values"),
        ("padding: [", "line 1"),
        ("padding: !!python/object/apply:os.getcwd []", "constructor"),
        (b"# caf\xe9\n", "save it as UTF-8"),
        ("#" * 1_000_001, "POISSON_ALM_MAX_CONFIG_BYTES"),
        ("a: " + "[" * 5000, "POISSON_ALM_MAX_CONFIG_DEPTH"),
        ("a: &a [*a]", "contains itself"),
        (
            "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60)),
            "POISSON_ALM_MAX_CONFIG_NODES",
        ),
    ],
    ids=lambda value: str(value)[:24],
)
def test_errors_name_the_key_and_the_fix(tmp_path, text, message):
    with pytest.raises(pa.ConfigError, match=message):
        load(tmp_path, text)


def test_reading_limits_can_be_raised(tmp_path, monkeypatch):
    monkeypatch.setenv("POISSON_ALM_MAX_CONFIG_BYTES", "2000000")
    assert load(tmp_path, "base: default " + "#" * 1_000_001) == pa.load_config()


@pytest.mark.parametrize(
    ("scales", "sides"),
    [
        ("2-4", (2, 3, 4)),
        ([4, 1, 4], (1, 4)),
        ("1,3-4", (1, 3, 4)),
        ("dyadic", (1, 2, 4, 8, 16, 32, 64)),
    ],
)
def test_scales(scales, sides):
    assert pa.load_config({"constraints": {"scales": scales}}).constraints.sides == sides


def test_overrides_change_one_key_and_leading_zeros_are_decimal():
    config = pa.load_config(pa.load_config("salmr"), ["solver.tau=9e-1", "padding=010"])
    assert (config.solver.tau, config.solver.penalty, config.padding) == (0.9, 4e5, 10)
    with pytest.raises(pa.ConfigError, match="KEY=VALUE"):
        pa.load_config("default", ["padding"])


@pytest.mark.parametrize("preset", PRESETS)
def test_a_dumped_config_loads_as_itself(tmp_path, preset):
    config = pa.load_config(preset)
    assert load(tmp_path, yaml.safe_dump(config.model_dump(mode="json"))) == config


def test_the_printed_settings_are_kept():
    solver = pa.load_config(ROOT / "configs/paper_printed.yaml").solver
    assert (solver.kind, solver.tau, solver.gamma, solver.penalty) == ("nadam", 0.9, 4, 4)


@pytest.mark.parametrize("override", ["detector.exposure=", "solver.tolerance= ", "detector="])
def test_a_setting_without_a_value_is_an_error(override):
    with pytest.raises(pa.ConfigError, match="has no value"):
        pa.load_config("default", [override])


def test_numbers_stay_numbers_and_files_lie_beside_the_yaml_file(tmp_path):
    text = "detector: {gain: auto, offset: 'dark.h5[/a//b]', read_noise: '2.5', exposure: '1e3', "
    config = load(tmp_path, text + "mask: bad.fits}")
    detector = config.detector
    assert (detector.gain, detector.read_noise, detector.exposure) == ("auto", 2.5, 1000)
    assert map_files(config) == {
        "offset": f"{tmp_path}/dark.h5[/a//b]",
        "mask": f"{tmp_path}/bad.fits",
    }
    model = anchored({"objective": {"kind": "learned", "model": "mine.pt"}}, tmp_path)
    assert model == {"objective": {"kind": "learned", "model": str(tmp_path / "mine.pt")}}


def test_an_array_as_a_setting_is_a_copy_that_survives_a_state_dict(tmp_path):
    dark = np.arange(6.0).reshape(2, 3)
    denoiser = pa.PoissonDenoiser({"detector": {"offset": dark}})
    same = pa.load_config({"detector": {"offset": torch.tensor(dark)}})
    dark += 1
    assert denoiser.config == same != pa.load_config({"detector": {"offset": dark}})
    assert "2 x 3 array" in repr(denoiser) and "2 x 3 array" in same.model_dump_json()
    torch.save(denoiser.state_dict(), tmp_path / "state.pt")
    other = pa.PoissonDenoiser()
    other.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    assert other.config == same and map_files(same) == {}
