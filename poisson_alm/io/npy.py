"""NumPy's .npy, without pickles."""

import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from ..config import InputConfig, LimitsConfig
from ..errors import InputError
from .source import (
    Frames,
    Header,
    Metadata,
    Part,
    Stream,
    is_result,
    only,
    short_history,
    stack_axes,
)

# The format has no field for the program, but its header may be padded at will. A run's results
# have a comment there, and are known by data that start here, where NumPy's start at 128.
_RESULT_START = 704


@contextmanager
def read(path: Path, wanted: InputConfig, limits: LimitsConfig) -> Iterator[list[Part]]:
    with path.open("rb") as file:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
        metadata: Metadata = {"result": file.tell() == _RESULT_START, "guessed_z": True}
    if dtype.hasobject:
        raise InputError("it holds pickled Python objects, which are never loaded")
    header = Header(shape, stack_axes(len(shape)), metadata, dtype)

    def frame(number: int) -> np.ndarray:  # mapped afresh, so that read pages are let go
        data = np.load(path, mmap_mode="r", allow_pickle=False)
        return np.array(data[header.frame_index(number)])

    yield only(header, Frames(header, frame))


def write(path: Path, images: Sequence[Stream], history: Sequence[str]) -> None:
    [(header, frames)] = images
    shape = tuple(map(int, header.shape))
    description = {"descr": header.dtype.str, "fortran_order": False, "shape": shape}
    with path.open("wb") as file:
        if history and is_result(history[0]):
            length = _RESULT_START - npy.MAGIC_LEN - 2
            file.write(npy.magic(1, 0) + struct.pack("<H", length))
            line = repr(description).encode() + b"  # " + short_history(history)
            file.write(line[: length - 1].ljust(length - 1) + b"\n")
        else:
            npy.write_array_header_1_0(file, description)
        for frame in frames:
            file.write(np.asarray(frame).tobytes())
