"""Sharing pieces of work between threads."""

import threading
import time
import weakref

import numpy as np
import pytest

from poisson_alm import _kernels


def threads_used(monkeypatch, threads, pieces, long):
    monkeypatch.setattr(_kernels, "thread_count", lambda: threads)

    def work(piece):
        time.sleep(0.01)
        return piece, threading.get_ident()

    order, used = zip(*_kernels.in_threads(work, range(pieces), long), strict=True)
    assert order == tuple(range(pieces))
    return len(set(used))


def test_one_long_piece_too_many_runs_beside_the_others(monkeypatch):
    monkeypatch.setattr(_kernels, "thread_count", lambda: 2)
    meeting = threading.Barrier(3, timeout=30)
    assert sorted(_kernels.in_threads(lambda _: meeting.wait(), range(3), long=True)) == [0, 1, 2]


@pytest.mark.parametrize(("threads", "pieces", "long"), [(1, 2, True), (2, 4, True), (2, 3, False)])
def test_otherwise_no_more_threads_run_than_were_given(monkeypatch, threads, pieces, long):
    assert threads_used(monkeypatch, threads, pieces, long) <= threads


def test_work_that_a_busy_pool_never_starts_keeps_no_arrays(monkeypatch):
    monkeypatch.setattr(_kernels, "thread_count", lambda: 2)
    both = threading.Barrier(2, timeout=30)

    def tile(_):
        both.wait()  # the pool's one thread is now busy
        layer = np.zeros(4)
        seen = weakref.ref(layer)
        _kernels.in_threads(lambda _, layer=layer: layer, range(2))
        del layer
        freed = seen() is None
        both.wait()
        return freed

    assert _kernels.in_threads(tile, range(2)) == [True, True]
