"""One image of a folder run, as a worker sees it."""

import hashlib
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..config import Config
from ..errors import InputError
from .planning import PREVIEW_SUFFIX

Entry = dict[str, Any]


def file_hash(path: Path) -> str:
    hashed = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            hashed.update(block)
    return hashed.hexdigest()


@dataclass(frozen=True)
class Task:
    """`source` and `target` lie below `folder` and `output`; `settings` is the config's hash."""

    folder: Path
    output: Path
    source: Path
    target: Path
    config: Config
    settings: str
    preview: bool

    @property
    def preview_path(self) -> Path | None:
        return self.output / f"{self.target}{PREVIEW_SUFFIX}" if self.preview else None

    def is_done(self, entry: Entry | None) -> bool:
        """Whether this entry's result is whole, and is of this very input and these settings."""
        if not entry or entry["status"] == "failed" or entry["settings_sha256"] != self.settings:
            return False
        try:
            return (
                entry["output"] == self.target.as_posix()
                and (self.preview_path is None or self.preview_path.exists())
                and entry["output_sha256"] == file_hash(self.output / self.target)
                and entry["input_sha256"] == file_hash(self.folder / self.source)
            )
        except OSError:
            return False

    def failure(self, message: str) -> Entry:
        return {
            "input": self.source.as_posix(),
            "output": None,
            "status": "failed",
            "error": message,
        }

    def run(self) -> Entry:
        """Never raises for the file's sake: one failure must not stop the rest."""
        from .files import process_file

        started = time.perf_counter()
        source, target = self.folder / self.source, self.output / self.target
        try:
            content = file_hash(source)
            summary = process_file(source, target, self.config, preview=self.preview_path)
            return {
                "input": self.source.as_posix(),
                "output": self.target.as_posix(),
                "seconds": round(time.perf_counter() - started, 3),
                "input_sha256": content,
                "output_sha256": file_hash(target),
                "settings_sha256": self.settings,
                **summary,
            }
        except (InputError, OSError) as error:
            return self.failure(str(error).removeprefix(f"{source.name}: "))
        except Exception as error:
            return self.failure(f"{type(error).__name__}: {error}")
