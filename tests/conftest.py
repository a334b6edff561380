import os
import tempfile

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

_CACHE = tempfile.TemporaryDirectory(prefix="poisson_alm-tests-")
os.environ["POISSON_ALM_CACHE"] = _CACHE.name


@pytest.fixture(params=["kernels", "torch"])
def either_path(request, monkeypatch):
    """Run once with the CPU kernels, and once with the plain form that other devices use."""
    monkeypatch.setenv("POISSON_ALM_KERNELS", "1" if request.param == "kernels" else "0")
