"""A folder run: plan it, skip what is done, run the rest, and record it."""

import hashlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from .._atomic import PARTIAL_PREFIX
from ..config import MAP_NAMES, Config, load_config
from .planning import map_files, plan_folder, refuse_overwriting
from .record import Record
from .tasks import Entry, Task, file_hash
from .workers import in_processes, on_cluster


def _with_absolute_maps(config: Config) -> Config:
    """Workers on a cluster have another working folder."""
    values = config.model_dump(exclude_unset=True)
    for name in MAP_NAMES:
        if isinstance(path := getattr(config.detector, name), str):
            values["detector"][name] = os.path.abspath(path)
    return load_config(values)


def _settings_hash(config: Config) -> str:
    """Of what decides a result. Defaults are left out, so that a later release may add keys."""
    files = {name for name in MAP_NAMES if isinstance(getattr(config.detector, name), str)}
    text = config.model_dump_json(
        exclude_defaults=True, exclude={"limits": True, "detector": files}
    )
    if config.detector.gain == "auto":  # then a given 0 is not the same as none
        text += str(sorted(config.detector.model_fields_set & {"offset", "read_noise"}))
    text += "".join(sorted(files)) + "".join(map(file_hash, map_files(config)))
    return hashlib.sha256(text.encode()).hexdigest()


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
    ):
        plan = plan_folder(folder, output, config, pattern, recursive)
        self.folder, self.output = folder.absolute(), output.absolute()
        self.config = config = _with_absolute_maps(config)
        settings = _settings_hash(config)
        self.tasks = [
            Task(self.folder, self.output, source, target, config, settings, preview)
            for source, target in plan.items()
        ]
        previews = [task.preview_path for task in self.tasks if task.preview_path]
        refuse_overwriting((folder / source for source in plan), previews)
        self.record = Record(output)
        entries = self.record.entries
        self.todo = [
            task for task in self.tasks if not task.is_done(entries.get(task.source.as_posix()))
        ]

    @property
    def entries(self) -> list[Entry]:
        """Of this run's images. The record also keeps those that the pattern now leaves out."""
        return [self.record.entries[task.source.as_posix()] for task in self.tasks]

    def run(self, workers: int = 1, scheduler: str | None = None) -> Iterator[Entry]:
        """Yield each image's entry as it finishes. The record is written even on Ctrl-C."""
        self.output.mkdir(parents=True, exist_ok=True)
        self._remove_partial_files()
        if scheduler:
            finished = on_cluster(self.todo, scheduler)
        elif workers > 1 and len(self.todo) > 1:
            finished = in_processes(self.todo, workers)
        else:
            finished = map(Task.run, self.todo)
        try:
            for entry in finished:
                self.record.add(entry)
                yield entry
        finally:
            if self.record.entries:
                self.record.write(self.config)
            self._remove_partial_files()  # of workers that died or were interrupted

    def _remove_partial_files(self) -> None:
        for parent in {self.output, *(self.output / task.target.parent for task in self.tasks)}:
            for path in parent.glob(f"{PARTIAL_PREFIX}{'[0-9a-f]' * 32}*"):
                if path.is_dir():
                    shutil.rmtree(path, ignore_errors=True)
                else:
                    path.unlink(missing_ok=True)
