"""One image of a folder run, as a worker sees it."""

import hashlib
import math
import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._atomic import files_in
from ..config import CAMERA_NAMES, Config
from ..errors import InputError
from ..io import open_images
from .overwriting import is_damaged, is_result, is_vacant
from .planning import preview_path

if TYPE_CHECKING:
    from ..solving.stacks import Solver

Entry = dict[str, Any]


def file_hash(path: Path) -> str:
    """Of a file's bytes, or of the names and bytes in a Zarr store."""
    hashed = hashlib.sha256()
    for member in files_in(path):
        if member != path:
            hashed.update(os.fsencode(member.relative_to(path).as_posix()) + b"\0")
        with member.open("rb") as file:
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
    rings: bool = False

    @property
    def preview_path(self) -> Path | None:
        return preview_path(self.output / self.target, self.preview)

    @property
    def camera_given(self) -> bool:
        """Even a gain of 1, which the settings' hash leaves out, keeps it from being estimated."""
        return bool(self.config.detector.model_fields_set.intersection(CAMERA_NAMES))

    def would_destroy(self, recorded: str | None) -> bool:
        """Whether the target is a file that no run wrote. `recorded` is the record's hash of it."""
        path = self.output / self.target
        if is_vacant(path) or (recorded and recorded == file_hash(path)) or is_result(path):
            return False
        return not (recorded and is_damaged(path))

    def is_done(self, entry: Entry | None) -> bool:
        """Whether this entry's result is whole, and is of this very input and these settings."""
        if not entry or entry["status"] == "failed" or entry["settings_sha256"] != self.settings:
            return False
        try:
            return (
                entry["output"] == self.target.as_posix()
                and entry["camera_given"] in (None, self.camera_given)
                and (self.preview_path is None or self.preview_path.exists())
                and (not (self.preview and self.rings) or entry.get("ringed", False))
                and entry["output_sha256"] == file_hash(self.output / self.target)
                and entry["input_sha256"] == file_hash(self.folder / self.source)
                and (entry.get("migrated_from") != 1 or self._has_every_plane(entry))
            )
        except (InputError, OSError):
            return False

    def _has_every_plane(self, entry: Entry) -> bool:
        """The first release left out all series but one, and the fourth plane of some stacks."""
        source, config = self.folder / self.source, self.config
        with open_images(source, config.input, config.limits) as images:
            headers = [image.header for image in images]
        alpha = sum(
            math.prod(h.planes_shape[:-3]) * len(h.metadata.get("alpha", ())) for h in headers
        )
        return len(entry["planes"]) == sum(math.prod(h.planes_shape[:-2]) for h in headers) - alpha

    def failure(self, message: str) -> Entry:
        return {
            "input": self.source.as_posix(),
            "output": None,
            "status": "failed",
            "error": message,
        }

    def run(self, solver: "Solver | None" = None) -> Entry:
        """Never raises for the file's sake: one failure must not stop the rest."""
        from .files import process_file

        started = time.perf_counter()
        source, target = self.folder / self.source, self.output / self.target
        try:
            content = file_hash(source)
            summary = process_file(
                source,
                target,
                self.config,
                preview=self.preview_path,
                rings=self.rings,
                solver=solver,
            )
            return {
                "input": self.source.as_posix(),
                "output": self.target.as_posix(),
                "seconds": round(time.perf_counter() - started, 3),
                "input_sha256": content,
                "output_sha256": file_hash(target),
                "settings_sha256": self.settings,
                "camera_given": self.camera_given,
                **({"ringed": True} if self.rings and self.preview_path else {}),
                **summary,
            }
        except (InputError, OSError) as error:
            return self.failure(str(error).removeprefix(f"{source.name}: "))
        except Exception as error:
            return self.failure(f"{type(error).__name__}: {error}")
