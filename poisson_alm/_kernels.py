"""Compiling CPU kernels, and running them on as many threads as torch uses.

Kernels release the GIL and run on a pool of ours. Numba's own `parallel=True` is not used:
its OpenMP layer aborts in a forked DataLoader worker, and its workqueue layer aborts when two
threads (a Dask worker's, say) call it at once.

Work is always cut into the same pieces, so results do not depend on the number of threads.
Numba's cache notices edits to a kernel's own file only: after editing a helper that another
file calls, delete the `__pycache__` folders.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar, cast

import numba
import torch

Function = TypeVar("Function", bound=Callable[..., Any])
Piece = TypeVar("Piece")
Value = TypeVar("Value")


def _compiler(**options: Any) -> Callable[[Function], Function]:
    def compile_lazily(function: Function) -> Function:
        settings = {"nogil": True, "error_model": "numpy", **options}
        try:
            return cast(Function, numba.njit(cache=True, **settings)(function))
        except RuntimeError:  # neither the package's folder nor the user's cache is writable
            return cast(Function, numba.njit(**settings)(function))

    return compile_lazily


kernel = _compiler()
# Sums may be reordered, which lets reductions use vector instructions. Infinities stay valid.
fast_kernel = _compiler(fastmath={"reassoc", "contract", "arcp", "nsz"})
# For arithmetic on finite values only: minima and maxima vectorise too.
finite_kernel = _compiler(fastmath=True)


def has_kernels(tensor: torch.Tensor) -> bool:
    """Whether the kernels serve this tensor. POISSON_ALM_KERNELS=0 forces the torch path."""
    return tensor.device.type == "cpu" and os.environ.get("POISSON_ALM_KERNELS") != "0"


_lent_threads: ContextVar[int] = ContextVar("lent_threads", default=0)


def thread_count() -> int:
    return _lent_threads.get() or torch.get_num_threads()


@contextmanager
def lending_threads() -> Iterator[None]:
    """Give torch's threads to the kernels for a while, and run torch's own operations on one.

    Torch's idle threads spin for milliseconds after each operation, on the cores that the next
    kernel needs. Its sums also round differently for each number of threads.
    """
    before = torch.get_num_threads()
    token = _lent_threads.set(thread_count())
    if before > 1:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        _lent_threads.reset(token)
        if before > 1:
            torch.set_num_threads(before)


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="poisson_alm")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # threads do not survive a fork


def in_threads(work: Callable[[Piece], Value], pieces: Iterable[Piece]) -> list[Value]:
    """`[work(piece) for piece in pieces]`, shared between the caller and the pool."""
    todo = list(enumerate(pieces))[::-1]
    done: dict[int, Value] = {}

    def drain() -> None:
        while True:
            try:
                index, piece = todo.pop()
            except IndexError:
                return
            done[index] = work(piece)

    threads = thread_count()
    helpers = [_pool(threads - 1).submit(drain) for _ in range(min(threads, len(todo)) - 1)]
    try:
        drain()
    finally:
        todo.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [done[index] for index in range(len(done))]
