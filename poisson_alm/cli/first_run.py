"""A first run waits for the compiler. A second process takes half of that work."""

import logging
import multiprocessing
import signal
import sys
import threading

from ..config import Config


def _compile_patches() -> None:
    import torch

    from ..estimates.nonlocal_estimate.filters import Ridge
    from ..estimates.nonlocal_estimate.passes import Pass

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C, and ends this one
    logging.disable()
    torch.set_num_threads(1)
    Pass(6, 4, [(Ridge(16, 1.0), 1.0)])(*torch.ones(4, 24, 24))


def compile_side_by_side(config: Config) -> None:
    """The kernels meet in Numba's cache. Only a fork starts soon enough to help."""
    if config.objective.kind != "learned" or sys.platform != "linux":
        return
    import torch

    from ..denoising import repair
    from ..estimates.nonlocal_estimate.filter_kernels import is_uncached

    if not is_uncached() or threading.active_count() > 1 or torch.get_num_threads() < 2:
        return
    other = multiprocessing.get_context("fork").Process(target=_compile_patches, daemon=True)
    other.start()
    repair(*torch.ones(2, 8, 8))
    other.join()
