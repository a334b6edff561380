"""What an HDF5 file holds, through its links too. No linked file stays open."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import h5py

from ..containers import HISTORY, natural, text
from .unwritten import source_files

# Attributes about the stored values, or about data sets that a result does not hold.
_STALE = ("_FillValue", "CLASS", "NAME", "DIMENSION_LABELS", "_Netcdf4Coordinates", "_Netcdf4Dimid")


class Tree(NamedTuple):
    """Paths have no leading slash.

    Attributes:
        arrays: each numeric data set's paths, in the order of their numbers.
        shapes: of those, under every path.
        classes: each group's NX_class.
        missing: the file that each broken external link leads to.
        files: those that hold the data sets' values.
    """

    arrays: list[list[str]]
    shapes: dict[str, tuple[int, ...]]
    classes: dict[str, str]
    missing: dict[str, str]
    files: list[Path]


def opened(path: Path) -> h5py.File:
    return h5py.File(path, "r", locking="best-effort")


def _identity(item: Any) -> tuple[str, int]:
    return os.path.realpath(item.file.filename), h5py.h5o.get_info(item.id).addr


def tree_of(file: h5py.File) -> Tree:
    """What lies behind a link to a group is numbered last, as release 0.2 did not number it."""
    tree, arrays = Tree([], {}, {}, {}, []), dict[object, list[str]]()
    groups, seen = [""], {_identity(file["/"])}
    for start in groups:
        links: dict[str, Any] = {}
        file[start or "/"].visititems_links(links.__setitem__)
        for name in sorted(links, key=natural):
            path, link = f"{start}/{name}".lstrip("/"), links[name]
            if (item := _target(file, path)) is None:
                tree.missing.update({path: link.filename} if hasattr(link, "filename") else {})
            elif isinstance(item, h5py.Group):
                tree.classes[path] = text(item.attrs.get("NX_class", ""))
                if not isinstance(link, h5py.HardLink) and _identity(item) not in seen:
                    seen.add(_identity(item))
                    groups.append(path)
            elif isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "biuf":
                arrays.setdefault(_identity(item), []).append(path)
                tree.shapes[path], home = item.shape, Path(item.file.filename)
                pieces = item.virtual_sources() if item.is_virtual else ()
                tree.files.extend(
                    [home, *(f for piece in pieces for f in source_files(item, piece))]
                )
    return tree._replace(arrays=list(arrays.values()))


def _target(file: h5py.File, path: str) -> Any:
    with suppress(RuntimeError):  # links that form a loop
        return file.get(path)
    return None


def linked_files(path: Path) -> list[Path]:
    with opened(path) as file:
        return list(dict.fromkeys(tree_of(file).files))


def dialect(path: Path) -> str:
    """The format of a file whose container is HDF5."""
    with suppress(OSError, KeyError, ValueError), opened(path) as file:
        if HISTORY in file.attrs:
            return "hdf5"
        if "ImarisDataSet" in file.attrs or "DataSet/ResolutionLevel 0" in file:
            return "imaris"
        version = file.get("Version")
        is_velox = getattr(version, "size", 0) == 1 and "Velox" in str(version[()])
        is_hyperspy = text(file.attrs.get("file_format", "")).lower() == "hyperspy"
        return "velox" if is_velox else "hyperspy" if is_hyperspy else "hdf5"
    return "hdf5"


def attributes(item: Any) -> dict[str, Any]:
    """Those that mean the same in another file, as references to objects do not."""
    kept = {}
    for key in item.attrs:
        with suppress(OSError, TypeError):
            dtype = item.attrs.get_id(key).dtype
            if key not in _STALE and (not dtype.hasobject or h5py.check_string_dtype(dtype)):
                kept[key] = item.attrs[key]
    return kept
