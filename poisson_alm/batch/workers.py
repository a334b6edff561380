"""Running tasks here, in worker processes, or on a Dask cluster. Entries come as they finish."""

import multiprocessing
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from itertools import islice
from typing import Any

from ..errors import InputError, install_line
from .tasks import Entry, Task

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


def process_pool(workers: int, threads: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(
        workers, multiprocessing.get_context("spawn"), _start_worker, (threads,)
    )


def in_processes(tasks: Sequence[Task], workers: int) -> Iterator[Entry]:
    """Each worker is a pool of its own, so that one that dies takes only its own task with it."""
    threads = max(1, available_threads() // workers)
    todo = deque(tasks)
    running: dict[Future[Entry], tuple[Task, ProcessPoolExecutor]] = {}

    def hand_out(pool: ProcessPoolExecutor | None) -> None:
        if todo:
            pool = pool or process_pool(1, threads)
            task = todo.popleft()
            running[pool.submit(task.run)] = task, pool
        elif pool:
            pool.shutdown(wait=False)

    try:
        for _ in range(workers):
            hand_out(None)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                task, pool = running.pop(future)
                try:
                    entry = future.result()
                    hand_out(pool)
                except BrokenProcessPool:
                    entry = task.failure("its worker process died, perhaps for lack of memory")
                    hand_out(None)
                yield entry
    finally:
        for _, pool in running.values():
            pool.shutdown(wait=False, cancel_futures=True)


def connected(address: str) -> Any:
    """A Dask client, to use in a `with`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(f"--scheduler needs Dask: {install_line('dask')}") from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None


def waiting_aloud(client: Any, is_ready: Callable[[], bool], tell: Callable[[str], object]) -> None:
    """Workers may come late, as from a batch queue, so a cluster without any is waited for."""
    told = False
    while not is_ready():
        idle = not client.nthreads()
        if idle and not told:
            address = client.scheduler.address
            tell(f"the scheduler at {address} has no workers: waiting for one; Ctrl-C stops")
        told = idle
        time.sleep(_POLL_SECONDS)


def on_cluster(
    tasks: Sequence[Task], address: str, tell: Callable[[str], object]
) -> Iterator[Entry]:
    """Workers read and write the files themselves. Dask reruns the tasks of one that dies."""
    with connected(address) as client:
        from distributed import as_completed

        todo, running, finished = iter(tasks), {}, as_completed(loop=client.loop)

        def submit(count: int) -> None:
            for task in islice(todo, count):
                future = client.submit(Task.run, task, pure=False)
                running[future.key] = task
                finished.add(future)

        submit(_QUEUED_ON_CLUSTER)
        while running:
            waiting_aloud(client, finished.has_ready, tell)
            future = next(finished)
            task = running.pop(future.key)
            try:
                entry = future.result()
            except Exception as error:
                entry = task.failure(f"on the cluster: {type(error).__name__}: {error}")
            future.release()
            submit(1)
            yield entry
