"""Writing a file so that it is either whole or absent, by one process at a time.

A path has a hidden lock and a hidden folder beside it while it is being written. Whoever next holds
that lock clears up after a process that was killed.
"""

import ctypes
import hashlib
import logging
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from ._progress import report
from ._seal import BLANK, files_in, seal

_PREFIX = ".partial-"
_KEY_LENGTH = 32
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
_PATIENCE = 0.5  # seconds of waiting for a lock, after which the user is told


def cache_folder() -> Path:
    if folder := os.environ.get("POISSON_ALM_CACHE"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "poisson_alm"


def is_special(path: Path) -> bool:
    """Whether it is a pipe, a socket or a device."""
    return path.exists() and not (path.is_file() or path.is_dir())


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _hidden(path: Path, purpose: str = "") -> Path:
    key = hashlib.sha256(os.fsencode(f"{path.name}/{purpose}")).hexdigest()[:_KEY_LENGTH]
    return path.with_name(_PREFIX + key)


@contextmanager
def _holding(hidden: Path, waiting_for: str | None) -> Iterator[None]:
    """Without something to wait for, it raises `Timeout` if another process holds the lock."""
    lock, told = FileLock(f"{hidden}.lock"), False
    while not lock.is_locked:
        try:
            lock.acquire(_PATIENCE if waiting_for else 0)
        except Timeout:
            if not waiting_for:
                raise
            if not told:
                logging.getLogger("poisson_alm").info(f"waiting for another run on {waiting_for}")
            told = True
            report()
    try:
        _clear(hidden)
        yield
    finally:
        try:
            _clear(hidden)
            with suppress(OSError):  # whoever waits on the unlinked file notices, and tries again
                os.unlink(lock.lock_file)
        finally:
            lock.release()


def _clear(hidden: Path) -> None:
    """A store that was set aside, and never replaced, goes back to its place."""
    for old in hidden.glob("old/*"):
        if not os.path.lexists(hidden.with_name(old.name)):
            old.rename(hidden.with_name(old.name))
    remove(hidden)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait until no other run works on this output."""
    path = Path(os.path.realpath(path))
    with _holding(_hidden(path, "run"), path.name):
        yield


def clear_up(folder: Path) -> None:
    """Remove what killed runs left in a folder, and nothing of a run that is going on."""
    for left in folder.glob(f"{_PREFIX}{'[0-9a-f]' * _KEY_LENGTH}*"):
        hidden = left.with_name(left.name[: len(_PREFIX) + _KEY_LENGTH])
        with suppress(Timeout, PermissionError), _holding(hidden, None):
            if left.suffix != ".lock":
                remove(left)


def _exchanged(first: Path, second: Path) -> bool:
    """Swap two folders in one step, where the system and the disk can."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    if swap is None:
        return False
    return not swap(_AT_FDCWD, bytes(first), _AT_FDCWD, bytes(second), _RENAME_EXCHANGE)


def _replace(path: Path, new: Path, hidden: Path) -> None:
    """A folder cannot be renamed over another."""
    if path.exists() and path.is_dir() == new.is_dir():
        shutil.copymode(path, new)
    if new.is_dir() and path.exists():
        if _exchanged(new, path):
            return
        (hidden / "old").mkdir()
        path.rename(hidden / "old" / path.name)
    new.replace(path)


@contextmanager
def atomic_path(path: Path, sealed: bool = False) -> Iterator[Path]:
    """Yield a hidden path, which replaces `path` and takes its mode if the block succeeds.

    The block may make it a file or a folder. A link stays a link, and what it points to is
    replaced. If `sealed`, the block writes a blank seal, which is then filled in.
    """
    if is_special(path):
        raise OSError(f"{path} is a pipe or a device, which is never replaced: name a file")
    real = Path(os.path.realpath(path))
    hidden = _hidden(real)
    new = hidden / "new" / path.name
    try:
        with _holding(hidden, path.name):
            hidden.mkdir(0o700)
            new.parent.mkdir()
            yield new
            if sealed:
                seal(new)
            for written in files_in(new):
                with written.open("r+b") as file:
                    os.fsync(file.fileno())
            _replace(real, new, hidden)
    except OSError as error:  # NumPy and HDF5 report a failed write without its cause
        cause = os.strerror(error.errno) if error.errno else f"is the disk full? ({error})"
        raise OSError(error.errno, f"cannot write {path.name}: {cause}") from error


def write_text(path: Path, text: str) -> None:
    with atomic_path(path, sealed=BLANK in text) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")
