"""The one file runner: plan, leave out what is done, share the rest out, and record it."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from .._atomic import clear_up, locked, remove
from .._progress import Progress, report, steps, tracking
from .._seal import file_hash, files_in
from ..config import with_files
from ..errors import plain_words
from ..verdict import Verdict
from .command import Job, Request
from .earlier import table_repeats
from .fingerprints import fingerprint, is_done, settings_hash
from .maps import portable
from .ownership import refuse_foreign, refuse_inputs
from .planning import Plan, plan
from .record import Entry, Record
from .workers import Cluster, Processes, as_finished, start


@contextmanager
def planned(request: Request) -> Iterator["Run"]:
    """Check the paths, and find what is left to do. One run at a time works on a report."""
    request = _absolute(request) if request.scheduler else request
    found = plan(request)
    with ExitStack() as stack:
        if request.output and not request.command.writes_images:
            stack.enter_context(locked(request.output))
        yield Run(request, found)


class Run:
    """`todo` are the jobs that are not done. `summary` is the file for all of them together."""

    def __init__(self, request: Request, found: Plan):
        self.request, self.plan, self._started = request, found, time.time()
        self.in_folder = found.jobs[0].name is not None
        self._clear_up()
        self.record = Record(request.folder) if self.in_folder and request.folder else None
        self._settings = settings_hash(request) if self.in_folder else ""
        known = self.record.entries if self.record else {}
        self._entries = {job.name: known.get(job.name or "") for job in found.jobs}
        self.todo = [j for j in found.jobs if not is_done(j, self._entries[j.name], self._settings)]
        self.summary = request.command.summary(request, found.jobs, bool(self.todo))
        outputs = [path for job in self.todo for path in job.visible]
        outputs += [self.summary] if self.summary else []
        recorded = {}
        if self.record:
            outputs += [] if table_repeats(self.record) else [self.record.table]
            folder, done = self.record.path.parent, [e for e in known.values() if e.output]
            recorded = {folder / str(e.output): e.details["output_sha256"] for e in done}
        refuse_inputs(found.inputs, [*outputs, *filter(None, [request.checkpoint])])
        if not request.overwrite:
            refuse_foreign(outputs, recorded)

    @property
    def entries(self) -> list[Entry]:
        """Of this run's files. The record also keeps those that the pattern now leaves out."""
        return [entry for entry in self._entries.values() if entry]

    def execute(
        self,
        progress: Progress | None = None,
        finished: Callable[[Entry], object] = lambda entry: None,
        tell: Callable[[str], object] = print,
    ) -> None:
        """`finished` gets each file's entry, and `tell` the reason for a wait."""
        request, todo = self.request, self.todo
        work = partial(perform, settings=self._settings, checked=self._started)

        def keep(job: Job, entry: Entry) -> None:
            self._entries[job.name] = entry
            if self.record:
                self.record.add(entry)
            finished(entry)

        with ExitStack() as stack:
            stack.callback(self._close)  # on Ctrl-C too
            stack.enter_context(tracking(progress, self.plan.planes or len(todo)))
            pool: Any = None
            if todo and (request.scheduler or request.workers > 1):
                address = request.scheduler
                pool = Cluster(address, tell) if address else Processes(request.workers)
                stack.enter_context(closing(pool))
            if pool and len(todo) >= max(request.workers, 2):
                answers = as_finished(pool, [partial(work, job) for job in todo])
                for done, (place, entry) in enumerate(answers, start=1):
                    job = todo[place]
                    keep(job, _failure(job, entry) if isinstance(entry, Exception) else entry)
                    report(done / len(todo))
            else:  # too few files to go round: a pool shares out their planes
                for job in steps(todo):
                    keep(job, work(job, (partial(start, pool), 2 * pool.size) if pool else None))
        if self.summary:
            request.command.function("summarise")(self.summary, self.plan, self.entries)
        if request.folder and not request.command.writes_images:
            remove(request.folder)

    def _close(self) -> None:
        request = self.request
        if self.record:
            self.record.write(portable(request.config, request.working_folder), self.plan.unread)
        self._clear_up()
        if request.folder and not request.command.writes_images:
            with suppress(OSError):  # it stays if it holds finished files
                request.folder.rmdir()

    def _clear_up(self) -> None:
        """After processes that were killed."""
        paths = [path for job in self.plan.jobs for path in (job.result, *job.visible) if path]
        folders = {path.parent for path in paths}
        for folder in folders | ({self.request.folder} if self.request.folder else set()):
            clear_up(folder)


def perform(job: Job, workers: Any = None, *, settings: str, checked: float) -> Entry:
    """A single file's errors are raised. In a folder, one failure must not stop the rest.

    The outputs were found to be replaceable at the time `checked`, which may be long ago.
    """
    request, started = job.request, time.perf_counter()
    try:
        with ExitStack() as stack:
            if job.result:
                stack.enter_context(locked(job.result))
            if not request.overwrite:
                refuse_foreign(path for path in job.visible if _changed_since(path, checked))
            if job.name is None:
                return request.command.function("work")(job, workers)
            details = fingerprint(job, settings)
            entry = request.command.function("work")(job, workers)
            details["output_sha256"] = job.result and file_hash(job.result)
    except Exception as error:
        if job.name is None:
            raise
        return _failure(job, error)
    details["seconds"] = round(time.perf_counter() - started, 3)
    return replace(entry, details=entry.details | details)


def _changed_since(path: Path, moment: float) -> bool:
    return path.exists() and any(file.stat().st_mtime > moment for file in files_in(path))


def _failure(job: Job, error: Exception) -> Entry:
    text = plain_words(error) or f"{type(error).__name__}: {error}"
    text = text.removeprefix(f"{job.source.name}: ")
    if len(job.request.working_folder.parts) > 1:
        text = text.replace(f"{job.request.working_folder}{os.sep}", "")
    return Entry(str(job.name), None, Verdict("failed", error=text))


def _absolute(request: Request) -> Request:
    """Workers on a cluster have another working folder."""
    config = with_files(
        request.config, lambda name: os.path.join(os.getcwd(), os.path.expanduser(name))
    )
    paths: Any = {k: v.absolute() for k, v in vars(request).items() if isinstance(v, Path)}
    return replace(request, config=config, **paths)
