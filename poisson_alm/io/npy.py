"""NumPy's .npy, without pickles."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from ..config import LimitsConfig
from ..errors import InputError
from .source import Header, Source, stack_axes


@contextmanager
def read(path: Path, image: int | str | None, limits: LimitsConfig) -> Iterator[Source]:
    with path.open("rb") as file:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise InputError("it holds pickled Python objects, which are never loaded")

    def frames() -> Iterator[np.ndarray]:
        for index in np.ndindex(shape[:-2]):  # mapped afresh, so that read pages are let go
            yield np.array(np.load(path, mmap_mode="r", allow_pickle=False)[index])

    yield Source(Header(shape, stack_axes(len(shape)), {}), frames())


def write(path: Path, header: Header, frames: Iterable[np.ndarray], history: Sequence[str]) -> None:
    with path.open("wb") as file:
        description = {"descr": "<f4", "fortran_order": False, "shape": header.shape}
        npy.write_array_header_1_0(file, description)
        for frame in frames:
            file.write(frame.astype("<f4").tobytes())
