"""Reporting progress from deep inside a run, and cancelling the run from the report.

`tracking` owns the whole of the work. `steps` shares the current part of it out among some items,
and `report` says how much of the current part is done. Only the thread that called `tracking`
reports, so a user's function is never called from another.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import TypeVar

Progress = Callable[[float, int], object]  # (done, total)
Item = TypeVar("Item")

_HEARTBEAT = 0.2  # seconds, after which an unchanged figure is reported again


class _Cancelled(BaseException):
    """Carries the user's exception past every handler that is meant for ours."""


@dataclass
class _Tracker:
    progress: Progress
    total: int
    part: tuple[float, float]
    done: float = -1.0
    reported: float = 0.0


_current: ContextVar[_Tracker | None] = ContextVar("progress", default=None)


@contextmanager
def tracking(progress: Progress | None, total: int) -> Iterator[None]:
    token = _current.set(progress and _Tracker(progress, total, (0, total)))
    try:
        report()
        yield
        if tracker := _current.get():
            tracker.part = (total, total)
            report()
    except _Cancelled as cancelled:
        raise cancelled.args[0] from None
    finally:
        _current.reset(token)


def report(share: float = 0.0) -> None:
    """With no share, this only gives the user a chance to cancel."""
    if (tracker := _current.get()) is None:
        return
    start, stop = tracker.part
    done, now = round(start + share * (stop - start), 3), time.monotonic()
    if done > tracker.done or now > tracker.reported + _HEARTBEAT:
        tracker.done, tracker.reported = max(done, tracker.done), now
        try:
            tracker.progress(tracker.done, tracker.total)
        except Exception as error:
            raise _Cancelled(error) from None


def steps(items: Sequence[Item], costs: Iterable[float] | None = None) -> Iterator[Item]:
    """The items, each of which becomes the current part of the work while it is being done."""
    if (tracker := _current.get()) is None:
        return iter(items)
    start, stop = whole = tracker.part
    ends = list(accumulate(costs or [1] * len(items), initial=0.0))
    parts = pairwise(start + (stop - start) * end / (ends[-1] or 1) for end in ends)

    def each() -> Iterator[Item]:
        for item, tracker.part in zip(items, parts, strict=True):
            report()
            yield item
        tracker.part = whole

    return each()
