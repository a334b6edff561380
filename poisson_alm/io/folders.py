"""Finding the images in a folder."""

import os
from collections import Counter
from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path

from ..errors import InputError
from ..verdict import counted
from .formats import format_of, how_to_convert, is_store

# Any other file may be an image, and is never passed over in silence.
_NO_IMAGES = ".txt .md .log .csv .tsv .json .xml .yaml .yml .ini .db .html .pdf .py .sh"


def find_files(
    folder: Path, pattern: str = "*", recursive: bool = True, excluded: Path | None = None
) -> tuple[list[Path], list[Path]]:
    """The images in order, and the files that may be images in a format that is not read.

    Hidden files and those under `excluded` are in neither. The pattern is matched, in any case, to
    the name and to the path below the folder.

    Raises:
        InputError: if there is no image.
    """
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder")

    def refuse(error: OSError) -> None:
        raise InputError(f"cannot list {error.filename}: {error.strerror}")

    wanted = pattern.lower().removeprefix("**/")
    seen = {folder.resolve(), excluded.resolve() if excluded else None}
    found, unread = [], []
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        visible = [name for name in sorted(folders) if not name.startswith(".")]
        folders.clear()
        for name in sorted(visible, key=lambda name: Path(parent, name).is_symlink()):
            if is_store(Path(parent, name)):
                names.append(name)
            elif recursive and (real := Path(parent, name).resolve()) not in seen:
                seen.add(real)  # links can form loops
                folders.append(name)
        for path in (Path(parent, name) for name in names if not name.startswith(".")):
            spellings = (path.name.lower(), path.relative_to(folder).as_posix().lower())
            if not any(fnmatchcase(text, wanted) for text in spellings):
                continue
            if format_of(path):
                found.append(path)
            elif path.suffix.lower() not in _NO_IMAGES.split():
                unread.append(path)
    if not found:
        matching = "" if pattern == "*" else f" matching {pattern!r}"
        others = "".join(f"; {line}" for line in unread_kinds(unread))
        raise InputError(f"no image{matching} was found in {folder}{others}")
    return sorted(found), sorted(unread)


def unread_kinds(paths: Iterable[Path]) -> list[str]:
    """A line for each kind of file, with their number and what to do."""
    kinds = Counter((path.suffix.lower() or "unnamed", how_to_convert(path)) for path in paths)
    return [
        f"left out {counted(count, f'{suffix} file')}, whose format is not read: {advice}"
        for (suffix, advice), count in kinds.most_common()
    ]
