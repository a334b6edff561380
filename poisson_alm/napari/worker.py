"""One thread beside the viewer's, for one piece of work at a time."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from qtpy.QtCore import QCoreApplication, QObject, Signal

from .._progress import Progress
from ..errors import plain_words

_THREAD = ThreadPoolExecutor(1, "poisson_alm panel")  # torch's thread count is the process's


class _CancelledError(Exception):
    pass


def explained(error: BaseException) -> str:
    return plain_words(error) or f"an unexpected error occurred ({type(error).__name__}: {error})"


class Worker(QObject):
    """Its signals arrive on the viewer's thread. After `cancel`, that work sends no more."""

    advanced = Signal(float)
    failed = Signal(str)
    _arrived = Signal(object, object)

    def __init__(self, parent: QObject):
        super().__init__(parent)
        self._stops: list[threading.Event] = []  # of the present work
        self._arrived.connect(self._deliver)
        stops = self._stops

        def stop_all(_: object = None) -> None:
            while stops:
                stops.pop().set()

        self.cancel = stop_all  # it holds no reference to this object, which may be gone by then
        self.destroyed.connect(stop_all)
        if application := QCoreApplication.instance():
            application.aboutToQuit.connect(stop_all)

    @property
    def busy(self) -> bool:
        return bool(self._stops)

    def start(self, work: Callable[[Progress], Any], done: Callable[[Any], object]) -> None:
        self.cancel()
        stop = threading.Event()
        self._stops.append(stop)

        def send(action: Callable[[], object]) -> None:
            if stop.is_set():
                raise _CancelledError
            self._arrived.emit(stop, action)

        def end(action: Callable[[], object]) -> None:
            def finish() -> None:
                self.cancel()
                action()

            send(finish)

        def progress(share: float, total: int) -> None:
            send(lambda: self.advanced.emit(share / total))

        def run() -> None:
            try:
                progress(0, 1)
                value = work(progress)
            except Exception as error:
                text = explained(error)
                end(lambda: self.failed.emit(text))
            else:
                end(lambda: done(value))

        _THREAD.submit(run)

    def _deliver(self, stop: threading.Event, action: Callable[[], object]) -> None:
        try:
            if not stop.is_set():
                action()
        except Exception as error:
            self.failed.emit(explained(error))
