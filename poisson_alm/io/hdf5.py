"""HDF5 and NeXus, through h5py."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  (importing it adds the compressions that detectors use)
import numpy as np

from ..config import InputConfig, LimitsConfig
from ..errors import InputError
from . import containers
from .containers import HISTORY, text
from .sliced import fill, frame_chunks, sliced, stored
from .source import Part, Source, Stream, is_result
from .units import steps

# Attributes about the stored values, or about data sets that a result does not hold.
_STALE = ("_FillValue", "CLASS", "NAME", "DIMENSION_LABELS", "_Netcdf4Coordinates", "_Netcdf4Dimid")


def _attributes(item: Any) -> dict[str, Any]:
    """Those that mean the same in another file, as references to objects do not."""
    kept = {}
    for key in item.attrs:
        with suppress(OSError, TypeError):
            dtype = item.attrs.get_id(key).dtype
            if key not in _STALE and (not dtype.hasobject or h5py.check_string_dtype(dtype)):
                kept[key] = item.attrs[key]
    return kept


def _datasets(file: h5py.File) -> tuple[dict[Any, list[str]], list[str]]:
    """Each numeric data set with all of its names, and the linked files that are missing."""
    links: dict[str, Any] = {}
    file.visititems_links(links.__setitem__)
    found: dict[Any, list[str]] = {}
    missing = []
    for name in sorted(links, key=containers.natural):
        item = file.get(name)
        if item is None and isinstance(links[name], h5py.ExternalLink):
            missing.append(links[name].filename)
        elif isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "biuf":
            found.setdefault(item, []).append(name)
    return found, missing


def linked_files(path: Path) -> list[Path]:
    with h5py.File(path, "r", locking="best-effort") as file:
        datasets, _ = _datasets(file)
        files = [Path(dataset.file.filename) for dataset in datasets]
        virtual = (dataset for dataset in datasets if dataset.is_virtual)
        return files + [
            Path(dataset.file.filename).parent / piece.file_name
            for dataset in virtual
            for piece in dataset.virtual_sources()
        ]


def _members(file: h5py.File) -> list[str]:
    names: list[str] = []
    file.visit_links(names.append)
    return names


def _check_sources(dataset: h5py.Dataset) -> None:
    """HDF5 fills a virtual data set's missing pieces without a word."""
    for piece in dataset.virtual_sources() if dataset.is_virtual else ():
        name = piece.file_name
        if name != "." and not Path(dataset.file.filename).parent.joinpath(name).exists():
            raise InputError(f"{dataset.name} takes its values from {name}, which is missing")


def _detector_sizes(file: h5py.File) -> dict[str, Any]:
    """Where NeXus keeps them."""
    given = {}
    for axis in "XY":
        size = file.get(f"entry/instrument/detector/{axis.lower()}_pixel_size")
        if isinstance(size, h5py.Dataset) and size.size == 1:
            given[axis] = np.ravel(size[()])[0], text(size.attrs.get("units"))
    return steps(given)


def _open(file: h5py.File, name: str, notes: list[str]) -> Source:
    _check_sources(dataset := file[name])
    labels = dataset.attrs.get("DIMENSION_LABELS", ())
    axes, metadata = containers.described(_attributes(dataset), dataset.ndim, labels)
    groups = [str(parent) for parent in PurePosixPath("/", name).parents]
    metadata |= {
        "pixel_sizes": _detector_sizes(file) | metadata["pixel_sizes"],
        "name": name,
        "path": name,
        "groups": {group: _attributes(file[group]) for group in groups},
        "result": is_result(text(file.attrs.get(HISTORY))),
        "amended": containers.is_amended(file.attrs, partial(_members, file)),
        "notes": notes,
    }
    return sliced(dataset, axes, metadata)


@contextmanager
def read(path: Path, wanted: InputConfig, limits: LimitsConfig) -> Iterator[list[Part]]:
    with h5py.File(path, "r", locking="best-effort") as file:
        datasets, missing = _datasets(file)
        main = containers.main_arrays(
            {names[0]: item for item, names in datasets.items()}, file.attrs
        )
        notes = [f"it links to data in {', '.join(missing)}, which is missing"] if missing else []
        if missing and wanted.image is None and all(map(containers.is_map, main)):
            raise InputError(notes[0])
        yield [
            Part(
                partial(_open, file, names[0], notes),
                (*names, names[0].rpartition("/")[2]),
                names[0] in main,
            )
            for item, names in datasets.items()
            if item.ndim > 1 or names[0] in main or wanted.image is not None
        ]


def write(path: Path, images: Sequence[Stream], history: Sequence[str]) -> None:
    # Through a Python file, so that a full disk is an OSError and leaves the library sound.
    with path.open("w+b") as raw, h5py.File(raw, "w") as file:
        for number, image in enumerate(images):
            header, metadata = image.header, image.header.metadata
            order = metadata.get("order", range(len(header.shape)))
            dataset = file.create_dataset(
                metadata.get("path", "data" if len(images) == 1 else f"data_{number}"),
                stored(header.shape, order),
                header.dtype,
                chunks=frame_chunks(header, order),
            )
            dataset.attrs.update(containers.attributes_of(header))
            for axis, name in enumerate(containers.axis_names(header, order)):
                dataset.dims[axis].label = name
            for group, attributes in metadata.get("groups", {}).items():
                file[group].attrs.update(attributes)
            fill(dataset, image, order)
        file.attrs[containers.MEMBERS] = len(_members(file))
        file.attrs[HISTORY] = "\n".join(history)
