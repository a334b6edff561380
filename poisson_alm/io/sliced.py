"""Reading and writing arrays that can be sliced, and whose axes may come in any order."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from .source import AXIS_NAMES, Frames, Header, Metadata, Source, Stream

_BLOCK_BYTES = 1 << 28


@dataclass(frozen=True)
class Sliceable:
    """An array for `sliced`. `read` takes a slice an axis, and may give NaN in a wider type."""

    read: Callable[[tuple[slice, ...]], np.ndarray]
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...] | None = None

    def __getitem__(self, selection: tuple[slice, ...]) -> np.ndarray:
        return self.read(selection)


def with_rows(axes: str, metadata: Metadata) -> tuple[str, Metadata]:
    """Every plane has a Y and an X. In an XZ or a line scan, another axis takes the name."""
    sizes, notes = dict(metadata.get("pixel_sizes", {})), list(metadata.get("notes", ()))
    for letter in "XY"[: len(axes)]:
        spare = [at for at, old in enumerate(axes) if old not in "YXCS"]
        spare = spare or [at for at, old in enumerate(axes) if old not in "YX"]
        if letter not in axes:
            old, axes = axes[spare[-1]], axes[: spare[-1]] + letter + axes[spare[-1] + 1 :]
            metadata = {**metadata, "rows_are_depth": True} if old + letter == "ZY" else metadata
            if old in sizes:
                sizes[letter] = sizes.pop(old)
            if old != "Q" and len(axes) > 1:
                lines = "rows" if letter == "Y" else "columns"
                notes.append(f"its planes' {lines} run along {AXIS_NAMES.get(old, old)}")
    return axes, {**metadata, "pixel_sizes": sizes, "notes": notes}


def _frame_order(axes: str) -> list[int]:
    """The stored axes in the order in which we hand them on: as they are, if that gives frames."""
    if "YX" in axes[-3:]:
        return list(range(len(axes)))
    return sorted(range(len(axes)), key=lambda at: "YX".find(axes[at]))


def _selection(order: Sequence[int], index: Sequence[int]) -> list[slice]:
    selection = [slice(None)] * len(order)
    for axis, at in zip(order, index, strict=False):
        selection[axis] = slice(at, at + 1)
    return selection


def sliced(array: Any, axes: str, metadata: Metadata) -> Source:
    """`array` has a shape, a dtype and perhaps chunks, and is read only by slicing."""
    axes, metadata = with_rows(axes, metadata)
    order = _frame_order(axes)
    shape, letters = tuple(array.shape[a] for a in order), "".join(axes[a] for a in order)
    header = Header(shape, letters, {**metadata, "order": order}, np.dtype(array.dtype))
    # Frames that share chunks are read together, so that each chunk is decoded once.
    fastest = max((at for at, length in enumerate(header.leading) if length > 1), default=None)
    depth = 1
    if fastest is not None:
        axis, size = order[fastest], math.prod(header.frame_shape) * header.dtype.itemsize
        strided = array.shape[axis] if axis > min(order[-2:]) else 1
        depth = array.chunks[axis] if getattr(array, "chunks", None) else strided
        depth = max(min(depth, _BLOCK_BYTES // max(size, 1)), 1)

    @lru_cache(1)
    def block(first: int) -> np.ndarray:
        index = header.frame_index(first)
        selection = _selection(order, index)
        if fastest is not None:
            selection[axis] = slice(index[fastest], min(index[fastest] + depth, shape[fastest]))
        values = np.asarray(array[tuple(selection)]).transpose(order)
        return values.reshape(-1, *header.frame_shape)

    def frame(number: int) -> np.ndarray:
        within = 0 if fastest is None else header.frame_index(number)[fastest] % depth
        return np.array(block(number - within)[within])

    return Source(header, Frames(header, frame))


def stored(values: Sequence[Any], order: Sequence[int]) -> tuple[Any, ...]:
    """A value for each of a header's axes, such as its shape, in the stored order."""
    return tuple(values[at] for at in np.argsort(order))


def frame_chunks(header: Header, order: Sequence[int], side: int = 2048) -> tuple[int, ...]:
    frame = [min(length, side) for length in header.frame_shape]
    return stored([*[1] * len(header.leading), *frame], order)


def fill(array: Any, image: Stream, order: Sequence[int]) -> None:
    header = image.header
    for index, frame in zip(np.ndindex(header.leading), image.frames, strict=True):
        values = np.asarray(frame).reshape(*[1] * len(index), *header.frame_shape)
        array[tuple(_selection(order, index))] = values.transpose(np.argsort(order))
