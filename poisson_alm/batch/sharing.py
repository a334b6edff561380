"""Sharing one file's planes out, to worker processes or to a Dask cluster."""

import pickle
from collections.abc import Callable, Iterator
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any

from ..solving.stacks import Piece, Solved, Solver
from .workers import available_threads, connected, process_pool, waiting_aloud


def _solve(packed: bytes) -> bytes:
    """As plain bytes: between processes, torch would hold a file open for each tensor."""
    return pickle.dumps(list(pickle.loads(packed).solve()))


def _solver(submit: Callable[[bytes], Any], wait: Callable[[Any], object], ahead: int) -> Solver:
    def results(future: Any) -> Iterator[Solved]:
        wait(future)
        try:
            packed = future.result()
        except BrokenProcessPool:
            raise MemoryError("a worker process died, perhaps for lack of memory") from None
        yield from pickle.loads(packed)

    def start(piece: Piece) -> Iterator[Solved]:
        return results(submit(pickle.dumps(piece._replace(job=piece.job._replace(callbacks=())))))

    return Solver(start, ahead)


@contextmanager
def shared_solver(
    workers: int, scheduler: str | None, tell: Callable[[str], object]
) -> Iterator[Solver]:
    """The workers solve; the files are read and written here."""
    if scheduler:
        with connected(scheduler) as client:
            yield _solver(
                lambda packed: client.submit(_solve, packed, pure=False),
                lambda future: waiting_aloud(client, future.done, tell),
                2 * max(1, len(client.nthreads())),
            )
    elif workers > 1:
        pool = process_pool(workers, max(1, available_threads() // workers))
        try:
            yield _solver(lambda packed: pool.submit(_solve, packed), lambda _: None, 2 * workers)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
    else:
        yield Solver()
