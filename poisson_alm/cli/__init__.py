"""The `poisson-alm` command: arguments and printing only."""

import gc

from .commands import app


def main() -> None:
    # Torch and Numba make a million lasting objects. Looking through them for garbage, while
    # they load and again at exit, costs as much as a small image does.
    gc.set_threshold(50_000)
    try:
        app(prog_name="poisson-alm", windows_expand_args=False)  # --pattern is ours to match
    finally:
        gc.freeze()
