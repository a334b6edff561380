"""The one file runner: plan, leave out what is done, share the rest out, and record it."""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from .._atomic import PARTIAL_PREFIX, remove, write_text
from .._progress import Progress, report, steps, tracking
from ..config import ConfigLike, load_config, map_files, with_psf, with_settings
from ..config.psf import psf_settings
from ..errors import InputError
from ..io.folders import unread_kinds
from ..reports import AUDIT_MARK, SHEET_MARK, TABLE_MARK
from .ownership import Output, file_hash, refuse_foreign, refuse_inputs, remember
from .planning import Request, Task, plan
from .record import CSV_MARK, Entry, Record
from .tasks import failure, is_done, perform, settings_hash
from .workers import Cluster, Processes, as_finished, start

_FLAGS = "pattern recursive workers scheduler preview html rings error overwrite checkpoint"


def denoise_files(
    source: str | os.PathLike[str],
    output: str | os.PathLike[str],
    config: ConfigLike = "default",
    *,
    progress: Progress | None = None,
    **options: Any,
) -> list[dict[str, Any]]:
    """Denoise a file or a folder, as `poisson-alm denoise` does.

    Args:
        source: an image file, or a folder of them.
        output: the result's file, or a folder.
        config: as for `denoise`.
        progress: as for `denoise`. It counts a file's planes, or a folder's files.
        **options: the command's flags: `pattern`, `recursive`, `workers`, `scheduler`, `preview`,
            `html`, `rings`, `error`, `overwrite` and `checkpoint`; and the settings of `denoise`,
            of which an exposure, a background or a mask must be a file or a number. With `workers`,
            a script must make this call under `if __name__ == "__main__":`.

    Returns:
        A dict for each file, as in the run record. In a folder, a file that cannot be read has
            the `status` "failed", and the others are done.

    Examples:
        >>> import numpy as np, poisson_alm as pa
        >>> pa.write_image("raw/a.tif", np.random.default_rng(0).poisson(5, (32, 32)))
        >>> [(entry["output"], entry["violated"]) for entry in pa.denoise_files("raw", "clean")]
        [('a.tif', 0)]
    """
    return _files("denoise", source, output, config, None, progress, options)


def deconvolve_files(
    source: str | os.PathLike[str],
    output: str | os.PathLike[str],
    psf: Any = None,
    config: ConfigLike = "default",
    *,
    progress: Progress | None = None,
    **options: Any,
) -> list[dict[str, Any]]:
    """Deconvolve a file or a folder, as `poisson-alm deconvolve` does.

    Args:
        source: an image file, or a folder of them.
        output: the result's file, or a folder.
        psf: as for `deconvolve`, but not an array.
        config: as for `deconvolve`.
        progress: as for `denoise_files`.
        **options: as for `denoise_files`.

    Returns:
        A dict for each file, as from `denoise_files`.

    Examples:
        >>> import numpy as np, poisson_alm as pa
        >>> pa.write_image("raw.tif", np.random.default_rng(0).poisson(5, (32, 32)))
        >>> pa.deconvolve_files("raw.tif", "sharp.tif", 2.5)[0]["violated"]
        0
    """
    if psf is not None and psf_settings(psf) is None:
        raise InputError(
            "the PSF of a file must be a file too, a width or the optics: not an array"
        )
    if options.get("checkpoint"):
        raise InputError("deconvolution keeps no checkpoint: a folder resumes by itself")
    return _files("deconvolve", source, output, config, psf, progress, options)


def _files(
    command: Any,
    source: str | os.PathLike[str],
    output: str | os.PathLike[str],
    config: ConfigLike,
    psf: Any,
    progress: Progress | None,
    options: dict[str, Any],
) -> list[dict[str, Any]]:
    flags = {name: options.pop(name) for name in _FLAGS.split() if name in options}
    flags |= {"checkpoint": Path(flags["checkpoint"])} if flags.get("checkpoint") else {}
    chosen = with_settings(config, options)
    chosen = chosen if psf is None else with_psf(chosen, psf)
    run = Run(Request(command, Path(source), Path(output), chosen, config_file(config), **flags))
    from ..pipeline.result import warn

    run.execute(progress, tell=lambda text: warn([text]))
    notes = ((e["input"], e.get("notes", [e.get("error")])) for e in run.entries)
    named = [f"{name}: {note}" for name, some in notes for note in some]
    warn([*named, *unread_kinds(run.plan.unread)], 3)
    return run.entries


def config_file(config: ConfigLike) -> Path | None:
    is_file = isinstance(config, str | os.PathLike) and os.path.isfile(config)
    return Path(config) if is_file else None  # type: ignore[arg-type]


class Run:
    """Creating one checks the paths and finds what is left to do; `execute` does it."""

    def __init__(self, request: Request):
        if request.workers < 1:
            raise InputError(f"workers must be 1 or more, not {request.workers}")
        self.request = request = _absolute(request) if request.scheduler else request
        self.plan = plan(request)
        tasks, self.in_folder = self.plan.tasks, self.plan.tasks[0].name is not None
        self.record = Record(request.folder if self.in_folder else None)
        self.settings, known = settings_hash(request) if self.in_folder else "", self.record.entries
        self.todo = [t for t in tasks if not is_done(t, known.get(t.name), self.settings)]
        self.reports = self._reports()
        outputs = [*(output for task in self.todo for output in task.outputs), *self.reports]
        paths = [*(output.path for output in outputs), *filter(None, [request.checkpoint])]
        refuse_inputs(self.plan.inputs, paths)
        if not request.overwrite:
            refuse_foreign(outputs, self.record.hashes())

    def _reports(self) -> list[Output]:
        """What is written for all files together."""
        request, path = self.request, self.record.path
        if not request.makes_images:
            mark = AUDIT_MARK if request.command == "audit" else TABLE_MARK
            return [Output(request.output, mark)] if request.output else []
        name = path.with_suffix(".html") if path else Path(f"{self.plan.tasks[0].result}.html")
        page = Output(name, SHEET_MARK)
        # A page that is there is drawn again, or it would show earlier results.
        pages = [page] * (request.html or bool(self.todo and page.is_marked()))
        return [Output(path.with_suffix(".csv"), CSV_MARK), *pages] if path else pages

    @property
    def entries(self) -> list[Entry]:
        """Of this run's files. The record also keeps those that the pattern now leaves out."""
        return [self.record.entries[task.name] for task in self.plan.tasks]

    def execute(
        self,
        progress: Progress | None = None,
        finished: Callable[[Entry], object] = lambda entry: None,
        tell: Callable[[str], object] = print,
    ) -> None:
        """`finished` gets each file's entry, and `tell` the reason for a wait."""
        for output in (output for task in self.todo for output in task.outputs):
            if output.path.exists():
                remember(output.path, None)
        try:
            self._remove_partial_files()
            with tracking(progress, self.plan.planes or len(self.todo)):
                for task, entry in self._entries(tell):
                    self.record.add(task.name, entry | {"settings_sha256": self.settings})
                    if entry["status"] != "failed":
                        _remember(task.outputs, {task.result: entry.get("output_sha256")})
                    finished(entry)
        finally:  # on Ctrl-C too
            self.record.write(self.request.config, self.plan.unread)
            self._remove_partial_files()
            if self.record.path and self.request.makes_images:
                _remember(self.reports[:1])
            elif self.request.folder and not self.request.makes_images:
                with suppress(OSError):  # it stays if it holds finished files
                    self.request.folder.rmdir()
        self._write_reports()

    def _entries(self, tell: Callable[[str], object]) -> Iterator[tuple[Task, Entry]]:
        count, address, todo = self.request.workers, self.request.scheduler, self.todo
        if not todo or (count == 1 and not address):
            yield from ((task, perform(task)) for task in steps(todo))
            return
        with closing(Cluster(address, tell) if address else Processes(count)) as pool:
            if len(todo) < max(count, 2):  # too few files to go round: share out their planes
                from ..pipeline.loop import Workers

                workers = Workers(partial(start, pool), 2 * pool.size)
                yield from ((task, perform(task, workers)) for task in steps(todo))
                return
            work = [partial(perform, task) for task in todo]
            for done, (place, entry) in enumerate(as_finished(pool, work), start=1):
                failed = isinstance(entry, Exception)
                yield todo[place], failure(todo[place], str(entry)) if failed else entry
                report(done / len(todo))

    def _write_reports(self) -> None:
        request, done = self.request, [e for e in self.entries if e["status"] != "failed"]
        for path, mark in self.reports:
            if mark == SHEET_MARK:
                from .viewing import write_run_page

                write_run_page(path, self.plan.tasks, self.entries)
            elif mark == TABLE_MARK and done:
                from ..reports.table import write_table

                pairs = zip(self.plan.tasks, self.entries, strict=True)
                write_table(path, [t.result for t, entry in pairs if t.result and entry["output"]])
            elif mark == AUDIT_MARK:
                from .auditing import folder_report

                whole = folder_report(self.entries) if self.in_folder else done[0]["report"]
                write_text(path, json.dumps(whole, indent=1))
            else:
                continue
            _remember([Output(path)])
        if request.folder and not request.makes_images:
            remove(request.folder)

    def _remove_partial_files(self) -> None:
        """Of workers that died or were interrupted."""
        results = [task.result for task in self.plan.tasks if task.result and self.in_folder]
        for parent in {path.parent for path in (*results, self.record.path) if path}:
            for path in parent.glob(f"{PARTIAL_PREFIX}{'[0-9a-f]' * 32}*"):
                remove(path)


def _remember(outputs: list[Output], hashes: dict[Any, Any] | None = None) -> None:
    for path, _ in outputs:
        if path.exists():
            remember(path, (hashes or {}).get(path) or file_hash(path))


def _absolute(request: Request) -> Request:
    """Workers on a cluster have another working folder."""
    values = request.config.model_dump(exclude_unset=True)
    for key, name in map_files(request.config).items():
        values["detector"][key] = os.path.join(os.getcwd(), name)
    if model := values.get("objective", {}).get("model"):
        values["objective"]["model"] = os.path.abspath(os.path.expanduser(model))
    if names := request.config.psf.file:
        values["psf"]["file"] = [os.path.join(os.getcwd(), name) for name in names]
    paths: Any = {k: v.absolute() for k, v in vars(request).items() if isinstance(v, Path)}
    return replace(request, config=load_config(values), **paths)
