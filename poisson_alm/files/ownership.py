"""The one rule for what may be replaced.

An input never is, nor a pipe or a device. Any other file is replaced only with `--overwrite`, or if
we can show that a run wrote it and that it is unchanged. The proof is its seal (`_seal.py`).
"""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from .._atomic import is_special
from .._seal import file_hash, is_sealed
from ..config import LimitsConfig
from ..errors import InputError
from ..io import open_image, split_name
from ..io.formats import FORMATS, format_of, is_store, linked_files
from .earlier import ledger_hash

_MOST_NAMED = 5
_ANY_SIZE = LimitsConfig(max_pixels=2**62)


def identity(path: Path) -> object:
    """The same for every name of one file, links included."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def is_vacant(path: Path) -> bool:
    """Absent or empty, as a name from `mktemp` is."""
    if path.is_dir():
        return not any(path.iterdir())
    return not path.is_file() or path.stat().st_size == 0


def is_ours(path: Path) -> bool:
    """Whether a run wrote this file, and it is unchanged."""
    if is_vacant(path):
        return False
    return is_sealed(path) or (bool(ledger_hash(path)) and ledger_hash(path) == file_hash(path))


def is_replaceable(path: Path, recorded: str | None = None) -> bool:
    """`recorded` is a run record's hash. A result that cannot be read has nothing left to lose."""
    if is_vacant(path) or is_ours(path):
        return True
    return bool(recorded) and (recorded == file_hash(path) or _is_damaged(path))


def _is_damaged(path: Path) -> bool:
    if path.is_dir() or not format_of(path):  # such a file may still hold the user's work
        return False
    with suppress(InputError), open_image(path, None, _ANY_SIZE) as source:
        return not all(frame.size for frame in source.frames)
    return True


def holds_result(path: Path) -> bool:
    """Whether it is an image that says that it comes from a run, edited or not."""
    kind = format_of(path)
    if kind and (FORMATS[kind].holds or kind == "photo"):
        with suppress(InputError), open_image(path, None, _ANY_SIZE) as (header, _):
            return bool(header.metadata.get("result"))
    return False


def refuse_inputs(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    """An input may end in `[EXT]`. A Zarr store is changed by anything written inside it."""
    files, outputs = [split_name(path)[0] for path in inputs], list(outputs)
    linked = set[Path]()
    for path in files if any(path.exists() for path in outputs) else ():
        linked.update(() if path in linked else linked_files(path))
    files += linked
    protected = set(map(identity, files))
    stores = {identity(path) for path in files if is_store(path)}
    for path in outputs:
        around = set(map(identity, path.resolve().parents)) if stores else set()
        within = is_store(path) and any(f.resolve().is_relative_to(path.resolve()) for f in files)
        if identity(path) in protected or around & stores or within:
            raise InputError(f"{path} is an input, which is never overwritten: name another output")
        if is_special(path):
            raise InputError(f"{path} is a pipe or a device, which is never replaced: name a file")


def refuse_foreign(outputs: Iterable[Path], recorded: Mapping[Path, str] | None = None) -> None:
    paths = [str(path) for path in outputs if not is_replaceable(path, (recorded or {}).get(path))]
    if paths:
        more = f" and {len(paths) - _MOST_NAMED:,} more" if len(paths) > _MOST_NAMED else ""
        raise InputError(
            f"no run of poisson-alm wrote {', '.join(paths[:_MOST_NAMED])}{more}, or it was "
            "changed since: check that input and output are not swapped, and name another output "
            "or add --overwrite"
        )
