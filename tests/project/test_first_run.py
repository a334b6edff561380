"""The line that explains a first run's wait."""

import logging

import numba
import pytest

from poisson_alm import _kernels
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
