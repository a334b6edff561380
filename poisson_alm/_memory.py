"""Two nudges to glibc's allocator. Neither does anything elsewhere."""

import ctypes
import sys

import numpy as np


def reuse_freed_blocks() -> None:
    """Once glibc has freed a block this large, it keeps smaller ones for reuse.

    Each of the network's layers would otherwise wait for fresh pages.
    """
    np.empty(31 * 2**20, np.uint8)


def release_freed_blocks() -> None:
    """What a stack's stages free stays in holes, which larger arrays cannot use."""
    if sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", bool)(0)
