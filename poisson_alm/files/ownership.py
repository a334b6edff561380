"""The one rule for what may be replaced.

An input never is, nor a pipe or a device. Any other file is replaced only with `--overwrite`, or if
it is ours: a run marked or recorded it, and it has not changed since. The cache folder remembers
the hash of each file that a run wrote. Where it knows none, the mark alone decides.
"""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from .._atomic import cache_folder, files_in, is_special
from ..config import LimitsConfig
from ..errors import InputError
from ..io import open_image, split_name
from ..io.formats import is_store, linked_files
from .maps import identity

_MOST_NAMED = 5
_ANY_SIZE = LimitsConfig(max_pixels=2**62)
_ENDS = 2048  # bytes at either end of a file, in which a mark is looked for


class Output(NamedTuple):
    """A report has a `mark` in its text. Without one it is an image, marked in its metadata."""

    path: Path
    mark: str | None = None

    def is_marked(self) -> bool:
        if self.mark is None:
            with suppress(InputError), open_image(self.path, None, _ANY_SIZE) as (header, _):
                return bool(header.metadata.get("result"))
        elif self.path.is_file():
            with self.path.open("rb") as file:
                start = file.read(_ENDS)
                file.seek(max(self.path.stat().st_size - _ENDS, 0))
                return self.mark.encode() in start + file.read()
        return False

    def is_ours(self, recorded: str | None = None) -> bool:
        """`recorded` is a run record's hash of it. A recorded image that is damaged is ours too."""
        if is_vacant(self.path):
            return True
        remembered = _ledger(self.path).get(self.path.name)
        present = file_hash(self.path) if recorded or remembered else None
        if recorded and (present == recorded or _is_damaged(self.path)):
            return True
        unchanged = present == remembered if remembered else not _is_amended(self)
        return unchanged and self.is_marked()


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


def remember(path: Path, content: str | None) -> None:
    """Note the hash of a file that a run wrote, or None for one that it is about to replace."""
    with suppress(OSError):  # without a cache, the marks decide
        (ledger := _ledger_path(path)).parent.mkdir(parents=True, exist_ok=True)
        with ledger.open("a") as file:
            file.write("\n" + json.dumps([path.name, content]))


def _ledger_path(path: Path) -> Path:
    folder = os.fsencode(os.path.realpath(path.parent))
    return cache_folder() / "written" / hashlib.sha256(folder).hexdigest()[:24]


def _ledger(path: Path) -> dict[str, str | None]:
    with suppress(OSError):
        return _read_ledger(ledger := _ledger_path(path), ledger.stat().st_size)
    return {}


@lru_cache(maxsize=4)
def _read_ledger(path: Path, size: int) -> dict[str, str | None]:
    hashes: dict[str, str | None] = {}
    for line in path.read_bytes().splitlines():
        with suppress(ValueError):  # a line that a kill cut short
            hashes.update([json.loads(line)])
    return hashes


def is_vacant(path: Path) -> bool:
    """Absent or empty, as a name from `mktemp` is."""
    if path.is_dir():
        return not any(path.iterdir())
    return not path.is_file() or path.stat().st_size == 0


def _is_amended(output: Output) -> bool:
    with suppress(InputError), open_image(output.path, None, _ANY_SIZE) as (header, _):
        return bool(header.metadata.get("amended"))
    return False


def _is_damaged(path: Path) -> bool:
    with suppress(InputError), open_image(path, None, _ANY_SIZE) as source:
        return not all(frame.size for frame in source.frames)
    return not path.is_dir()  # a store that cannot be read may still hold the user's arrays


def refuse_inputs(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    """An input may end in `[EXT]`. A Zarr store is changed by anything written inside it."""
    files, outputs = [split_name(path)[0] for path in inputs], list(outputs)
    if any(path.exists() for path in outputs):
        files += [linked for path in files for linked in linked_files(path)]
    protected = set(map(identity, files))
    stores = {identity(path) for path in files if is_store(path)}
    for path in outputs:
        around = set(map(identity, path.resolve().parents)) if stores else set()
        within = is_store(path) and any(f.resolve().is_relative_to(path.resolve()) for f in files)
        if identity(path) in protected or around & stores or within:
            raise InputError(f"{path} is an input, which is never overwritten: name another output")
        if is_special(path):
            raise InputError(f"{path} is a pipe or a device, which is never replaced: name a file")


def refuse_foreign(outputs: Iterable[Output], recorded: Mapping[Path, str]) -> None:
    if paths := [str(one.path) for one in outputs if not one.is_ours(recorded.get(one.path))]:
        more = f" and {len(paths) - _MOST_NAMED:,} more" if len(paths) > _MOST_NAMED else ""
        raise InputError(
            f"no run of poisson-alm wrote {', '.join(paths[:_MOST_NAMED])}{more}, or it was "
            "changed since: check that input and output are not swapped, and name another output "
            "or add --overwrite"
        )
