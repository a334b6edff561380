import csv
import json
import math
import runpy
import sys

import numpy as np
import pytest
import reference
import torch
from commands import ROOT
from experiments.measures import MEASURES, violation_measures, with_infinities_replaced
from experiments.profiles import measure_ratios, performance_ratios, profile
from scipy.special import kl_div

from poisson_alm.multiscale import Observation, RegionSystem
from poisson_alm.projection.feasible_set import FeasibleSet


def test_profile_of_a_case_worked_by_hand():
    # The best values are 1, 2, 5 and 3, so a's ratios are 1, 2, 1, 3 and b's are 4, 1, 1, 1.
    ratios = performance_ratios({"a": [1, 4, 5, 9], "b": [4, 2, 5, 3]})
    t = np.array([1, 1.9, 2, 3, 4])
    assert profile(ratios["a"], t).tolist() == [0.5, 0.5, 0.75, 1, 1]
    assert profile(ratios["b"], t).tolist() == [0.75, 0.75, 0.75, 0.75, 1]


def test_offsets_and_the_rule_for_infinite_values():
    runs = with_infinities_replaced(
        [
            {"method": "a", "max_kl": 0.0, "mean_kl": 0.0, "infinite_fraction": 0, "error": 0.1},
            {"method": "b", "max_kl": 3.0, "mean_kl": 0.5, "infinite_fraction": 0, "error": 0.4},
            {
                "method": "c",
                "max_kl": 1.0,
                "mean_kl": 0.5,
                "infinite_fraction": 0.25,
                "error": math.inf,
            },
        ]
    )
    measures = {measure.key: measure for measure in MEASURES}
    for key, expected in (("max_kl", [1, 4, 4]), ("mean_kl", [1, 1.5, 2.25]), ("error", [1, 4, 4])):
        assert [r.item() for r in measure_ratios(runs, measures[key]).values()] == expected


def test_violation_measures_match_brute_force():
    counts, sides = reference.draw(reference.scene((9, 10), 12)), (1, 2, 5)
    image = np.where(np.arange(10) < 2, 0.0, 9.0) * np.ones((9, 1))
    matrix, low, high = reference.linear_constraints(counts, 0.2, sides)
    z, m = matrix @ counts.ravel(), matrix @ image.ravel()
    kl = (kl_div(z, m) / kl_div(z, high) - 1).clip(0)
    finite = np.nan_to_num(kl, posinf=0)
    affine = np.maximum((m - high) / high, (low - m) / np.maximum(low, 1e-300)).clip(0)
    regions = RegionSystem(counts.shape, sides)
    feasible = FeasibleSet(Observation(torch.tensor(counts)), regions, regions.thresholds(0.2))
    expected = [finite.max(), affine.max(), finite.mean(), affine.mean(), np.isinf(kl).mean()]
    assert list(violation_measures(feasible, torch.tensor(image)).values()) == pytest.approx(
        expected
    )


def test_the_quick_experiment_runs_and_resumes(tmp_path, monkeypatch):
    def run_script():
        arguments = [str(ROOT / "configs/quick_experiment.yaml"), "--set", f"output={tmp_path}"]
        monkeypatch.setattr(sys, "argv", ["run_experiment.py", *arguments, "--set", "draws=1"])
        runpy.run_path(str(ROOT / "scripts/run_experiment.py"), run_name="__main__")
        return {path: path.read_text() for path in (tmp_path / "runs").iterdir()}

    first = run_script()
    assert len(first) == 2 * 4
    with (tmp_path / "tables.csv").open() as file:
        rows = {(row["image"], row["method"]): row for row in csv.DictReader(file)}
    optimum = rows["cells", "sobolev"]
    assert float(optimum["violated_fraction"]) == float(optimum["max_kl"]) == 0
    assert float(rows["cells", "almr"]["objective"]) == pytest.approx(
        float(optimum["objective"]), rel=0.02
    )
    assert "| objective value |" in (tmp_path / "tables.md").read_text()
    assert {"profiles.png", "convergence.png"} < {path.name for path in tmp_path.iterdir()}

    lost = next(iter(first))
    lost.unlink()
    second = run_script()
    assert [path for path in first if first[path] != second[path]] == [lost]
    assert json.loads(first[lost])["history"] == json.loads(second[lost])["history"]
