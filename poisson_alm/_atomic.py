"""Writing a file so that it is either whole or absent, and the folder for what we remember."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PARTIAL_PREFIX = ".partial-"


def cache_folder() -> Path:
    if folder := os.environ.get("POISSON_ALM_CACHE"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "poisson_alm"


def is_special(path: Path) -> bool:
    """Whether it is a pipe, a socket or a device."""
    return path.exists() and not (path.is_file() or path.is_dir())


def files_in(path: Path) -> list[Path]:
    """The file itself, or all those below a folder such as a Zarr store, in order."""
    return sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a hidden path beside `path`, which replaces it if the block succeeds.

    The block may make it a file or a folder. It keeps the suffixes, from which libraries choose
    the format. A link stays a link, and what it points to is replaced.
    """
    if is_special(path):
        raise OSError(f"{path} is a pipe or a device, which is never replaced: name a file")
    ending, path = "".join(path.suffixes[-2:])[-32:], Path(os.path.realpath(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    partial, replaced = (path.with_name(PARTIAL_PREFIX + uuid.uuid4().hex + ending) for _ in "ab")
    try:
        yield partial
        for written in files_in(partial):
            with written.open("r+b") as file:
                os.fsync(file.fileno())
        if partial.is_dir() and path.exists():  # a folder cannot be renamed over another
            path.rename(replaced)
        partial.replace(path)
    finally:
        remove(partial)
        remove(replaced)


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")
