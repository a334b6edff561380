"""Two nudges to glibc's allocator. Neither does anything elsewhere."""

import ctypes
import sys

import numpy as np

_LARGE = 2**20  # voxels, from which memory matters more than the time to get it back


def reuse_freed_blocks() -> None:
    """Once glibc has freed a block this large, it keeps smaller ones for reuse.

    Each of the network's layers would otherwise wait for fresh pages.
    """
    np.empty(31 * 2**20, np.uint8)


def release_freed_blocks(voxels: int) -> None:
    """What a step on so many voxels frees stays in holes, which larger arrays cannot use."""
    if voxels > _LARGE and sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", bool)(0)
