"""The noise network's simulated detectors, and its training script."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from commands import ROOT
from PIL import Image
from shipped import detectors

from poisson_alm import samples
from poisson_alm.detector.noise_model import WEIGHTS


@pytest.mark.parametrize("detector", [detectors.counter, detectors.double_hits, detectors.camera])
def test_a_simulated_detector_has_the_variance_that_it_states(detector):
    ratios = []
    for seed in range(30):
        made = detector(np.random.default_rng(seed), np.ones((1, 256, 256)))
        noise, variance = (made.values - made.mean)[0], made.variance[0]
        sums = noise.reshape(16, 16, 16, 16).sum(axis=(1, 3))
        ratios.append(np.nanvar(sums) / 256 / np.nanmean(variance))
    assert np.nanmedian(ratios) == pytest.approx(1, abs=0.1)


def test_the_script_trains_resumes_and_writes_weights_like_the_shipped_ones(tmp_path):
    for number in range(8):
        picture = (255 * samples.cells(128, number)).clip(0, 255).astype("u1")
        Image.fromarray(picture).save(tmp_path / f"{number}.png")
    script = [sys.executable, ROOT / "scripts/train_noise.py", tmp_path, tmp_path / "run"]
    for steps in (2, 4):
        options = ["--parts", "1", "--size", "20", "--steps", str(steps)]
        printed = subprocess.run([*script, *options], capture_output=True, text=True, check=True)
        assert printed.stdout.startswith(f"step {steps}: variance off by")
    made, shipped = map(torch.load, (tmp_path / "run/weights.pt", WEIGHTS))
    assert {n: w.shape for n, w in made.items()} == {n: w.shape for n, w in shipped.items()}
    assert made["rounds.2.head.weight"].any()
