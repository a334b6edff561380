"""Which values of a data set were never written. HDF5 reads them as its fill value, often 0."""

import itertools
import math
from functools import reduce
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...errors import InputError


def check_sources(dataset: h5py.Dataset) -> None:
    for piece in dataset.virtual_sources() if dataset.is_virtual else ():
        if not source_files(dataset, piece):
            raise InputError(
                f"{dataset.name} takes its values from {piece.file_name}, which is missing"
            )


def source_files(dataset: h5py.Dataset, piece: Any) -> list[Path]:
    """HDF5 looks at the name, and then for its last part beside this file. %b is a number."""
    home = Path(dataset.file.filename)
    named = home if piece.file_name == "." else home.parent / piece.file_name
    for path in (named, home.with_name(named.name)):
        numbered = (path.with_name(path.name.replace("%b", str(n))) for n in itertools.count())
        if found := [*itertools.takewhile(Path.exists, numbered if "%b" in path.name else [path])]:
            return found
    return []


def _has_data(dataset: h5py.Dataset, piece: Any) -> bool:
    name = piece.dset_name.replace("%b", "0")
    if piece.file_name == ".":
        return dataset.file.get(name) is not None
    with h5py.File(source_files(dataset, piece)[0], "r", locking="best-effort") as file:
        return file.get(name) is not None


def _covered(space: Any, shape: tuple[int, ...]) -> list[np.ndarray]:
    """Along each axis, the places that a piece of a virtual data set covers."""
    places = [np.arange(length) for length in shape]
    if space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab():
        return [
            (at >= start)
            & ((at - start) // max(stride, block) < min(count, len(at)))
            & ((at - start) % max(stride, block) < block)
            for at, start, stride, count, block in zip(
                places,
                *np.minimum(np.array(space.get_regular_hyperslab(), "u8"), 2**62).tolist(),
                strict=True,
            )
        ]
    ends = space.get_select_bounds() or ([1] * len(shape), [0] * len(shape))
    return [(first <= at) & (at <= last) for at, first, last in zip(places, *ends, strict=True)]


class Unwritten:
    """It is false if the data set is known to be whole."""

    def __init__(self, dataset: h5py.Dataset):
        self.shape, self.chunks = dataset.shape, dataset.chunks
        self.pieces: list[list[np.ndarray]] | None = None
        if dataset.is_virtual:
            present = (piece for piece in dataset.virtual_sources() if _has_data(dataset, piece))
            self.pieces = [_covered(piece.vspace, self.shape) for piece in present]
        elif self.chunks:
            count = math.prod(
                -(-n // size) for n, size in zip(self.shape, self.chunks, strict=True)
            )
            self.chunks = self.chunks if dataset.id.get_num_chunks() < count else None
        elif not (dataset.id.get_storage_size() or dataset.external):
            self.pieces = []

    def __bool__(self) -> bool:
        return bool(self.chunks) or self.pieces is not None

    def within(self, dataset: h5py.Dataset, selection: tuple[slice, ...]) -> np.ndarray:
        places = [np.arange(n)[part] for n, part in zip(self.shape, selection, strict=True)]
        if self.chunks:
            numbers = [at // size for at, size in zip(places, self.chunks, strict=True)]
            corners = [np.unique(n) * size for n, size in zip(numbers, self.chunks, strict=True)]
            absent = [
                dataset.id.get_chunk_info_by_coord(corner).byte_offset is None
                for corner in itertools.product(*(corner.tolist() for corner in corners))
            ]
            grid = np.reshape(absent, [len(corner) for corner in corners])
            return grid[np.ix_(*(n - n[0] for n in numbers))]
        gaps = np.ones([len(at) for at in places], bool)
        for piece in self.pieces or ():
            parts = [covered[at] for covered, at in zip(piece, places, strict=True)]
            if all(part.any() for part in parts):
                gaps &= ~reduce(np.logical_and.outer, parts)
        return gaps
