"""Running the command in the test's own process, and as a real one."""

import subprocess
import sys
from pathlib import Path

from typer.testing import CliRunner

import poisson_alm as pa
from poisson_alm.cli import app

ROOT = Path(__file__).parent.parent
# Fast settings for tests that are about files and not about pictures.
QUICK = ("--config", "smooth", "--set", "constraints.scales=1-4")


def quickly(values):
    """What the command should write under `QUICK`."""
    return pa.denoise(values, {"base": "smooth", "constraints": {"scales": "1-4"}}).image


def run(*arguments):
    return CliRunner().invoke(app, [str(part) for part in arguments], catch_exceptions=False)


def start(*arguments, **options):
    command = [sys.executable, "-m", "poisson_alm", *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options
    )
