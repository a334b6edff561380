"""Compiling CPU kernels, and running them on as many threads as torch uses.

Kernels release the GIL and run on a pool of ours. Numba's own `parallel=True` is not used:
its OpenMP layer aborts in a forked DataLoader worker, and its workqueue layer aborts when two
threads (a Dask worker's, say) call it at once.

Work is always cut into the same pieces, so results do not depend on the number of threads.
Numba's cache notices edits to a kernel's own file only: after editing a helper that another
file calls, delete the `__pycache__` folders.

A first run waits for the compiler. Those kernels that every run needs therefore get all their
arrays from the caller: each `np.zeros` or `view` takes as long to compile as a whole loop.
"""

import logging
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import intrinsic as _intrinsic
from numba.extending import register_jitable

from ._progress import report

if TYPE_CHECKING:  # a first run compiles while torch is still loading
    from torch import Tensor, device

Function = TypeVar("Function", bound=Callable[..., Any])
Piece = TypeVar("Piece")
Value = TypeVar("Value")


def _compiler(**options: Any) -> Callable[[Function], Function]:
    def compile_lazily(function: Function) -> Function:
        settings = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
        try:
            return cast(Function, numba.njit(cache=True, **settings)(function))
        except RuntimeError:  # neither the package's folder nor the user's cache is writable
            return cast(Function, numba.njit(**settings)(function))

    return compile_lazily


kernel = _compiler()
# Sums may be reordered, which lets reductions use vector instructions. Infinities stay valid.
_REORDERED = {"reassoc", "contract", "arcp", "nsz"}
fast_kernel = _compiler(fastmath=_REORDERED)
# For arithmetic on finite values only: minima and maxima vectorise too.
finite_kernel = _compiler(fastmath=True)
# These cannot allocate, and so count no references, which halves the code to compile.
lean_kernel = _compiler(_nrt=False)
lean_fast_kernel = _compiler(_nrt=False, fastmath=_REORDERED)
lean_finite_kernel = _compiler(_nrt=False, fastmath=True)


def _helper(fastmath: bool) -> Callable[[Function], Function]:
    compiler = register_jitable(error_model="numpy", fastmath=fastmath, _nrt=False)
    return cast(Callable[[Function], Function], compiler)


# Parts of kernels, compiled once for all constant arguments and with no entry from Python.
helper, finite_helper = _helper(fastmath=False), _helper(fastmath=True)
intrinsic: Any = _intrinsic  # callers leave out the first parameter, the typing context


class _FirstRun(event.Listener):
    """Says why the wait, once. Numba sends no event for a kernel that it finds in its cache."""

    told = False

    def on_start(self, started: Any) -> None:
        if not self.told and started.data["dispatcher"].py_func.__module__.startswith(__package__):
            self.told = True
            logging.getLogger(__package__).info(
                "compiling for this processor and calibrating the tests: later runs skip this wait"
            )

    def on_end(self, ended: Any) -> None:
        pass


_FIRST_RUN = _FirstRun()
event.register("numba:compile", _FIRST_RUN)


def has_kernels(tensor: "Tensor") -> bool:
    """Whether the kernels serve this tensor. POISSON_ALM_KERNELS=0 forces the torch path."""
    return tensor.device.type == "cpu" and os.environ.get("POISSON_ALM_KERNELS") != "0"


def has_float64(device: "device") -> bool:
    """Apple's GPUs have none, so the tests of their tensors run on the CPU."""
    return device.type != "mps"


_lent_threads: ContextVar[int] = ContextVar("lent_threads", default=0)


def thread_count() -> int:
    import torch

    return _lent_threads.get() or torch.get_num_threads()


@contextmanager
def lending_threads() -> Iterator[None]:
    """Give torch's threads to the kernels for a while, and run torch's own operations on one.

    Torch's idle threads spin for milliseconds after each operation, on the cores that the next
    kernel needs. Its sums also round differently for each number of threads.
    """
    import torch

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


def band_height(height: int, width: int) -> int:
    """The rows in each piece of a pass over an image that is repeated many times.

    A small image is one piece, because waking a thread would cost what it saves.
    """
    pairs = min(height // 256, height * width // 2**17)
    return -(-height // max(2 * pairs, 1))


def in_threads(
    work: Callable[[Piece], Value], pieces: Iterable[Piece], long: bool = False
) -> list[Value]:
    """`[work(piece) for piece in pieces]`, shared between the caller and the pool.

    If the pieces are `long`, they advance the progress, and a single one too many starts with the
    others: taking turns on the cores is sooner done than running it last and alone.
    """
    todo = [(index, partial(work, piece)) for index, piece in enumerate(pieces)][::-1]
    done: dict[int, Value] = {}
    count = len(todo)

    def drain() -> None:
        while True:
            try:
                index, one = todo.pop()
            except IndexError:
                return
            done[index] = one()
            report(long * len(done) / count)

    threads = thread_count()
    if long and threads > 1 and len(todo) == threads + 1:
        threads += 1
    others = [_pool(threads - 1).submit(drain) for _ in range(min(threads, len(todo)) - 1)]
    try:
        drain()
    finally:
        todo.clear()
        for other in others:
            if not other.cancel():
                other.result()
    # A cancelled `drain` waits in a busy pool's queue, so it must not keep any piece or value.
    return [done.pop(index) for index in range(count)]
