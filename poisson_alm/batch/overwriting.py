"""What may be replaced: never an input, and unless told to, only what a run of ours wrote."""

from collections.abc import Iterable
from pathlib import Path

from ..config import LimitsConfig
from ..errors import InputError
from ..io import open_image, split_name
from ..io.formats import format_of, is_store
from .maps import identity

FIGURE_SUFFIXES = (".png", ".jpg", ".pdf", ".svg")
_MOST_NAMED = 5
_ANY_SIZE = LimitsConfig(max_pixels=2**62)


def refuse_overwriting(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    """An input may end in `[EXT]`. A Zarr store is changed by anything written inside it."""
    files = [split_name(path)[0] for path in inputs]
    protected = set(map(identity, files))
    stores = {identity(path) for path in files if is_store(path)}
    for path in outputs:
        around = set(map(identity, path.resolve().parents)) if stores else set()
        within = is_store(path) and any(f.resolve().is_relative_to(path.resolve()) for f in files)
        if identity(path) in protected or around & stores or within:
            raise InputError(f"{path} is an input, which is never overwritten: name another output")


def is_vacant(path: Path) -> bool:
    """Absent or empty, as a name from `mktemp` is."""
    if path.is_dir():
        return not any(path.iterdir())
    return not path.is_file() or path.stat().st_size == 0


def is_result(path: Path) -> bool:
    """Whether the file says that a run of ours wrote it."""
    try:
        with open_image(path, None, _ANY_SIZE) as source:
            return bool(source.header.metadata.get("result"))
    except InputError:
        return False


def is_damaged(path: Path) -> bool:
    try:
        with open_image(path, None, _ANY_SIZE) as source:
            return not all(frame.size for frame in source.frames)
    except InputError:
        return True


def is_picture_of_data(path: Path) -> bool:
    """Whether an image is there that is not one of our figures."""
    if is_vacant(path) or not format_of(path):
        return False
    if path.is_dir():
        return True
    with path.open("rb") as file:
        return b"Matplotlib" not in file.read(1024)


def check_figure_name(path: Path | None) -> None:
    if path and path.suffix.lower() not in FIGURE_SUFFIXES:
        raise InputError(f"cannot draw to {path.name}: name it .png, .jpg, .pdf or .svg")


def refuse_foreign(paths: list[Path]) -> None:
    if paths:
        more = f" and {len(paths) - _MOST_NAMED:,} more" if len(paths) > _MOST_NAMED else ""
        raise InputError(
            f"no run of poisson-alm wrote {', '.join(map(str, paths[:_MOST_NAMED]))}{more}: check "
            "that input and output are not swapped, and name another output or add --overwrite"
        )
