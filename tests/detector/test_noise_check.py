"""What is said, and what is no longer claimed, when the data contradict the noise model."""

import csv
import json
import re

import numpy as np
import pytest
from commands import run

import poisson_alm as pa
from poisson_alm import samples

TRUTH = 80 * samples.cells(192)
RANDOM = np.random.default_rng(0)
FRAME = RANDOM.normal(4 * RANDOM.poisson(TRUTH) + 100, 5).round()
EMCCD = RANDOM.normal(RANDOM.gamma(RANDOM.poisson(TRUTH / 4), 30) + 100, 5).round()
DARK = {"offset": 100, "read_noise": 5}
FLAGS = ("--offset", 100, "--read-noise", 5, "--preset", "default")


def test_a_right_model_passes_everywhere():
    result = pa.denoise(FRAME, "default", gain=4, **DARK)
    report, measured = (
        pa.audit(FRAME, result.image, gain=4, **DARK),
        pa.measure(FRAME, gain=4, **DARK),
    )
    assert result.noise_check == report.noise_check == measured.noise_check == "passed"
    assert measured.confident and not result.notes


def test_too_few_pixels_leave_it_unknown():
    assert pa.denoise(RANDOM.poisson(5, (12, 12)), "default").noise_check == "unknown"


@pytest.mark.parametrize(
    ("values", "gain", "cause"),
    [
        (FRAME, 0.25, r"inverted.*gain to (3\.[7-9]|4)"),
        (FRAME, 40, r"too high.*gain to (3\.[7-9]|4)"),
        (FRAME, 1.2, r"too low.*gain to (3\.[7-9]|4)"),
        (EMCCD, 30, r"excess noise is missing.*excess_noise to 1\.[34]"),
    ],
)
def test_a_wrong_gain_fails_with_its_cause(values, gain, cause):
    with pytest.warns(pa.PoissonWarning) as caught:
        report = pa.audit(values, values, gain=gain, **DARK)
    assert report.noise_check == "failed" and str(caught[0].message) == report.notes[0]
    assert re.search(cause, report.notes[0])


@pytest.mark.parametrize("command", ["denoise", "repair", "audit", "measure"])
def test_no_command_claims_a_fit_after_a_failed_check(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    np.save("raw.npy", FRAME), np.save("true.npy", 4 * TRUTH + 100)
    rest = {"denoise": ["out.npy"], "repair": ["true.npy", "out.npy"], "measure": ["out.csv"]}
    arguments = rest.get(command, ["true.npy", "--json", "report.json"])
    outcome = run(command, "raw.npy", *arguments, "--gain", 40, *FLAGS)
    lines = [line for line in outcome.output.splitlines() if "ompil" not in line]
    assert outcome.exit_code == 1 and "noise check failed" in lines[0] and "--gain" in lines[0]
    for claim in ("fits the measurement", "% confidence", "passed:"):
        assert claim not in outcome.output
    if command == "audit":
        report = json.loads((tmp_path / "report.json").read_text())
        assert (report["version"], report["noise_check"], report["passed"]) == (3, "failed", False)


def test_a_folders_record_has_each_files_check(tmp_path):
    (raw := tmp_path / "raw").mkdir()
    np.save(raw / "a.npy", FRAME), np.save(raw / "b.npy", EMCCD)
    outcome = run("denoise", raw, tmp_path / "out", "--gain", 4, *FLAGS)
    assert "For 1, the result is not certified" in outcome.output.splitlines()[-1]
    entries = json.loads((tmp_path / "out/poisson_alm_run.json").read_text())["images"]
    rows = csv.DictReader((tmp_path / "out/poisson_alm_run.csv").read_text().splitlines())
    for listed in (entries, rows):
        assert [entry["noise_check"] for entry in listed] == ["passed", "failed"]


def test_giving_an_offset_of_zero_redoes_a_folder(tmp_path):
    (raw := tmp_path / "raw").mkdir()
    np.save(raw / "a.npy", FRAME)
    command = ("denoise", raw, tmp_path / "out", "--preset", "default", "--gain", 4)
    run(*command)
    assert "already done" in run(*command).output
    assert "already done" not in run(*command, "--offset", 0).output


def test_an_estimated_model_states_no_confidence(tmp_path):
    measured = pa.measure(FRAME)
    assert measured.rows and not measured.confident
    np.save(tmp_path / "raw.npy", FRAME)
    said = run("measure", tmp_path / "raw.npy", tmp_path / "o.csv").output
    assert "% confidence" not in said and "no confidence is stated" in said
