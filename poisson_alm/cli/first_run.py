"""A first run waits for the compiler. Other processes take most of that work."""

import logging
import multiprocessing
import signal
import sys
import threading
from collections.abc import Callable
from multiprocessing.process import BaseProcess

from ..config import Config


def _compile_patches() -> None:
    """With the types that a pass gives them, and without torch."""
    import numpy as np

    from ..estimates.nonlocal_estimate.filter_kernels import ridge
    from ..estimates.nonlocal_estimate.matching_kernels import REACH, nearest

    image, corner = np.ones((64, 64), np.float32), np.zeros(1, np.int64)
    nearest(image, corner, corner, 6, 16, REACH, 0)
    ridge(
        image, image, image, np.zeros((0, 16, 2), np.int64), image[:6], image, image, 16, 1.0, 1.0
    )


def _compile_convolution() -> None:
    """Likewise."""
    import numpy as np

    from ..estimates.learned.winograd_kernels import convolve

    rows = np.zeros((0, 16), np.float32)
    convolve(rows, rows, rows, rows, (4, 4, 16), (0, 0), rows, np.zeros(36, np.int64))


def _compile_tables() -> None:
    import numpy as np

    from ..multiscale.table_kernels import summed_area_table

    summed_area_table(np.ones((8, 8)))


def _compile_calibration() -> None:
    from ..multiscale import RegionSystem, simulate_quantile

    simulate_quantile(RegionSystem((8, 8)), draws=1)


def _compile_scan() -> None:
    import torch

    from ..multiscale import Observation, RegionSystem
    from ..multiscale.scan import scan

    counts, regions = torch.ones(8, 8, dtype=torch.float64), RegionSystem((8, 8))
    scan(Observation(counts), counts, regions, regions.thresholds(1.0))


def _forked(work: Callable[[], None]) -> BaseProcess:
    def quietly() -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C, and ends this one
        logging.disable()
        work()

    process = multiprocessing.get_context("fork").Process(target=quietly, daemon=True)
    process.start()
    return process


def compile_side_by_side(config: Config) -> None:
    """The kernels meet in Numba's cache. Only a fork starts soon enough to help."""
    if config.objective.kind != "learned" or sys.platform != "linux":
        return
    from ..estimates.nonlocal_estimate.filter_kernels import is_uncached
    from ..files.workers import available_threads

    if not is_uncached() or threading.active_count() > 1 or available_threads() < 2:
        return
    others = [_forked(_compile_convolution), _forked(_compile_patches)]
    _compile_tables()  # which loads torch and the compiler once, for both that follow
    others.append(_forked(_compile_calibration))
    _compile_scan()
    for other in others:
        other.join()
