"""Finding the images in a folder."""

import os
from fnmatch import fnmatchcase
from pathlib import Path

from ..errors import InputError
from .formats import format_of


def find_images(
    folder: Path, pattern: str = "*", recursive: bool = True, excluded: Path | None = None
) -> list[Path]:
    """Image files in order, without hidden ones or those under `excluded`.

    The pattern is matched, in any case, to the name and to the path below the folder.
    """
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder")

    def refuse(error: OSError) -> None:
        raise InputError(f"cannot list {error.filename}: {error.strerror}")

    wanted = pattern.lower().removeprefix("**/")
    seen = {folder.resolve(), excluded.resolve() if excluded else None}
    found = []
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        visible = [name for name in sorted(folders) if recursive and not name.startswith(".")]
        folders.clear()
        for name in sorted(visible, key=lambda name: Path(parent, name).is_symlink()):
            if (real := Path(parent, name).resolve()) not in seen:  # links can form loops
                seen.add(real)
                folders.append(name)
        for path in (Path(parent, name) for name in names if not name.startswith(".")):
            spellings = (path.name.lower(), path.relative_to(folder).as_posix().lower())
            if format_of(path) and any(fnmatchcase(text, wanted) for text in spellings):
                found.append(path)
    if not found:
        matching = "" if pattern == "*" else f" matching {pattern!r}"
        raise InputError(f"no image{matching} was found in {folder}")
    return sorted(found)
