"""The line that explains a first run's wait."""

import logging
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from commands import start

from poisson_alm import _kernels, samples
from poisson_alm.cli import printing


@pytest.mark.parametrize(("module", "lines"), [("poisson_alm.example", 1), ("a_users_own", 0)])
def test_the_command_explains_once_that_our_kernels_compile(module, lines, monkeypatch):
    def nothing(value):
        return value

    said, nothing.__module__ = [], module
    monkeypatch.setattr(_kernels._FIRST_RUN, "told", False)
    monkeypatch.setattr(printing, "say", lambda text, *style: said.append(text))
    with printing.plain_errors():
        compiled = numba.njit(nothing)
        assert (compiled(1), compiled(0.5)) == (1, 0.5)
    assert len(said) == lines and all("later runs skip this wait" in text for text in said)
    assert not logging.getLogger("poisson_alm").handlers


@pytest.mark.skipif(sys.platform != "linux" or os.cpu_count() < 2, reason="needs a second core")
def test_other_processes_compile_the_very_kernels_that_the_image_needs(tmp_path):
    np.save(source := tmp_path / "in.npy", np.random.default_rng(0).poisson(50 * samples.cells(80)))
    threads = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), "2")
    environment = os.environ | threads | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert start("denoise", source, tmp_path / "out.npy", env=environment).wait() == 0
    for kernel in ("_search", "_ridge", "_score_field", "_scan_band", "convolve"):
        assert len(list(tmp_path.rglob(f"*.{kernel}-*.nbc"))) == 1  # one for each signature


def test_the_patches_compile_without_torch():
    code = "import sys, poisson_alm.cli.first_run as f; f._compile_patches(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "numba" in loaded and "torch" not in loaded
