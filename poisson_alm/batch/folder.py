"""A folder run: plan it, skip what is done, run the rest, and record it."""

import hashlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from pydantic_core import to_json

from .._atomic import PARTIAL_PREFIX, remove
from ..config import Config, load_config, map_files
from ..io import split_name
from .overwriting import refuse_foreign, refuse_overwriting
from .planning import plan_folder, setting_files
from .record import Record
from .tasks import Entry, Task, file_hash
from .workers import in_processes, on_cluster

# The estimate that a record means where it names none: the default of the first records.
_UNNAMED_OBJECTIVE = "nonlocal"


def _with_absolute_files(config: Config) -> Config:
    """Workers on a cluster have another working folder."""
    values = config.model_dump(exclude_unset=True)
    for key, name in map_files(config).items():
        values["detector"][key] = os.path.join(os.getcwd(), name)
    if model := values.get("objective", {}).get("model"):
        values["objective"]["model"] = os.path.abspath(os.path.expanduser(model))
    return load_config(values)


def _settings_hash(config: Config) -> str:
    """Of what decides a result. Defaults are left out, so that a later release may add keys."""
    maps = map_files(config)
    files: dict[str, Any] = {"detector": set(maps), "objective": {"kind", "model"}}
    changed = config.model_dump(
        mode="json", exclude_defaults=True, exclude={"limits": True, **files}
    )
    objective = changed.pop("objective", {})
    if config.objective.kind != _UNNAMED_OBJECTIVE:
        objective = {"kind": config.objective.kind, **objective}
    changed |= {"objective": objective} if objective else {}
    text = to_json({key: changed[key] for key in Config.model_fields if key in changed}).decode()
    if config.detector.gain == "auto":  # then a given 0 is not the same as none
        text += str(sorted(config.detector.model_fields_set & {"offset", "read_noise"}))
    text += "".join(sorted(maps)) + "".join(map(file_hash, setting_files(config)))
    images = {key: split_name(name)[1] for key, name in maps.items()}
    text += "".join(f"{key}[{image}]" for key, image in images.items() if image is not None)
    return hashlib.sha256(text.encode()).hexdigest()


def _plane_by_plane(
    tasks: list[Task], workers: int, scheduler: str | None, tell: Callable[[str], object]
) -> Iterator[Entry]:
    """Too few files to go round: the workers share each one's planes."""
    if tasks:
        from .sharing import shared_solver

        with shared_solver(workers, scheduler, tell) as solver:
            yield from (task.run(solver) for task in tasks)


class FolderRun:
    """Creating one checks the paths and finds what is left to do; `run` does it."""

    def __init__(
        self,
        folder: Path,
        output: Path,
        config: Config,
        pattern: str = "*",
        recursive: bool = True,
        preview: bool = False,
        overwrite: bool = False,
        rings: bool = False,
    ):
        plan, unread = plan_folder(folder, output, config, pattern, recursive)
        self.unread = [path.relative_to(folder) for path in unread]
        self.folder, self.output = folder.absolute(), output.absolute()
        self.config = config = _with_absolute_files(config)
        settings = _settings_hash(config)
        self.tasks = [
            Task(self.folder, self.output, source, target, config, settings, preview, rings)
            for source, target in plan.items()
        ]
        previews = [task.preview_path for task in self.tasks if task.preview_path]
        refuse_overwriting((folder / source for source in plan), previews)
        self.record = Record(output)
        entries = self.record.entries
        self.todo = [
            task for task in self.tasks if not task.is_done(entries.get(task.source.as_posix()))
        ]
        hashes = {entry["output"]: entry.get("output_sha256") for entry in entries.values()}
        guarded = [] if overwrite else self.todo
        refuse_foreign(
            [output / t.target for t in guarded if t.would_destroy(hashes.get(t.target.as_posix()))]
        )

    @property
    def entries(self) -> list[Entry]:
        """Of this run's images. The record also keeps those that the pattern now leaves out."""
        return [self.record.entries[task.source.as_posix()] for task in self.tasks]

    def run(
        self, workers: int = 1, scheduler: str | None = None, tell: Callable[[str], object] = print
    ) -> Iterator[Entry]:
        """Yield each image's entry as it finishes. The record is written even on Ctrl-C.

        `tell` is given the reason for a wait.
        """
        self.output.mkdir(parents=True, exist_ok=True)
        self._remove_partial_files()
        if len(self.todo) < max(workers, 2) and (scheduler or workers > 1):
            finished = _plane_by_plane(self.todo, workers, scheduler, tell)
        elif scheduler:
            finished = on_cluster(self.todo, scheduler, tell)
        elif workers > 1:
            finished = in_processes(self.todo, workers)
        else:
            finished = map(Task.run, self.todo)
        try:
            for entry in finished:
                self.record.add(entry)
                yield entry
        finally:
            if self.record.entries:
                self.record.write(self.config, self.unread)
            self._remove_partial_files()  # of workers that died or were interrupted

    def _remove_partial_files(self) -> None:
        for parent in {self.output, *(self.output / task.target.parent for task in self.tasks)}:
            for path in parent.glob(f"{PARTIAL_PREFIX}{'[0-9a-f]' * 32}*"):
                remove(path)
