"""Running work in other processes or on a Dask cluster: whole files, or the chunks of one."""

import multiprocessing
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from itertools import islice
from typing import Any

from .._progress import report
from ..errors import InputError, install_line

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_QUEUED_ON_CLUSTER = 2000
_POLL_SECONDS = 0.1


def available_threads() -> int:
    """OMP_NUM_THREADS if it is set, else the cores that this process may use."""
    if (wanted := os.environ.get("OMP_NUM_THREADS", "")).isdigit() and int(wanted) > 0:
        return int(wanted)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _start_worker(threads: int) -> None:
    """Runs before torch is imported, which reads these variables once."""
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(threads)))
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C: end at once, without a traceback

    def follow_parent() -> None:  # an orphan would write beside the run that replaces it
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def _call(packed: bytes) -> bytes:
    """As plain bytes: between processes, torch would hold a file open for each tensor."""
    return pickle.dumps(pickle.loads(packed)())


class Processes:
    """Each worker is a pool of its own, so that one that dies takes only its own work with it."""

    def __init__(self, count: int):
        self.size = self.queue = count
        self.pools: list[tuple[ProcessPoolExecutor, Future[bytes]]] = []

    def submit(self, packed: bytes) -> Any:
        while len(self.pools) == self.size and not any(last.done() for _, last in self.pools):
            self.pause()
        idle = next((pair for pair in self.pools if pair[1].done()), None)
        self.pools = [pair for pair in self.pools if pair is not idle]
        try:
            pool = idle[0] if idle else self._pool()
            future = pool.submit(_call, packed)
        except BrokenProcessPool:
            pool = self._pool()
            future = pool.submit(_call, packed)
        self.pools.append((pool, future))
        return future

    def _pool(self) -> ProcessPoolExecutor:
        threads = max(1, available_threads() // self.size)
        return ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn"), _start_worker, (threads,)
        )

    def pause(self) -> None:
        report()
        wait([last for _, last in self.pools if not last.done()], _POLL_SECONDS, FIRST_COMPLETED)

    def close(self) -> None:
        for pool, last in self.pools:
            for process in [] if last.done() else list(pool._processes.values()):
                process.terminate()
            pool.shutdown(wait=not last.done(), cancel_futures=True)


class Cluster:
    """Dask reruns the work of a worker that dies. `tell` is given the reason for a wait."""

    def __init__(self, address: str, tell: Callable[[str], object]):
        try:
            from distributed import Client
        except ImportError:
            raise InputError(f"--scheduler needs Dask: {install_line('dask')}") from None
        try:
            self.client = Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
        self.size, self.queue = max(1, len(self.client.nthreads())), _QUEUED_ON_CLUSTER
        self.tell, self.told, self.close = tell, False, self.client.close

    def submit(self, packed: bytes) -> Any:
        return self.client.submit(_call, packed, pure=False)

    def pause(self) -> None:
        """Workers may come late, as from a batch queue, so a cluster without any is waited for."""
        if (idle := not self.client.nthreads()) and not self.told:
            address = self.client.scheduler.address
            self.tell(f"the scheduler at {address} has no workers: waiting for one; Ctrl-C stops")
        self.told = idle
        report()
        time.sleep(_POLL_SECONDS)


def start(pool: Processes | Cluster, work: Callable[[], Any]) -> Callable[[], Any]:
    """Hand the work on, and give the function that waits for its value."""
    future = pool.submit(pickle.dumps(work))
    return lambda: _value(pool, future)


def _value(pool: Processes | Cluster, future: Any) -> Any:
    while not future.done():
        pool.pause()
    try:
        return pickle.loads(future.result())
    except BrokenProcessPool:
        raise OSError("a worker process died, perhaps for lack of memory") from None


def as_finished(
    pool: Processes | Cluster, work: Sequence[Callable[[], Any]]
) -> Iterator[tuple[int, Any]]:
    """The place of each piece of work, with its value or the exception that ended it."""
    todo, running = enumerate(work), dict[int, Any]()
    while True:
        for place, one in islice(todo, pool.queue - len(running)):
            running[place] = pool.submit(pickle.dumps(one))
        if not running:
            return
        while not (finished := [place for place, future in running.items() if future.done()]):
            pool.pause()
        for place in finished:
            try:
                value = _value(pool, running.pop(place))
            except Exception as error:
                value = error
            yield place, value
