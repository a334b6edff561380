"""The `poisson-alm` command: arguments and printing only."""

from .commands import app


def main() -> None:
    app(prog_name="poisson-alm")
