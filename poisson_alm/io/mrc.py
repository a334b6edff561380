"""MRC, through mrcfile."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import mrcfile
import numpy as np

from ..config import LimitsConfig
from ..errors import InputError
from .source import Header, Source, stack_axes

# The header's fields that place the data in space.
_GEOMETRY = (
    *("nxstart", "nystart", "nzstart", "mx", "my", "mz", "cella", "cellb"),
    *("mapc", "mapr", "maps", "ispg", "origin", "exttyp"),
)


@contextmanager
def _opened(path: Path, header_only: bool) -> Iterator[mrcfile.mrcfile.MrcFile]:
    """Permissively, since microscopes' software often leaves out the stamp and the map ID."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        if header_only:
            file = mrcfile.open(path, permissive=True, header_only=True)
        else:
            file = mrcfile.mmap(path, permissive=True)
    with file:
        yield file


@contextmanager
def read(path: Path, image: int | str | None, limits: LimitsConfig) -> Iterator[Source]:
    with _opened(path, header_only=True) as file:
        mrcfile.utils.data_dtype_from_header(file.header)  # fails for what is no MRC header
        shape = tuple(map(int, mrcfile.utils.data_shape_from_header(file.header)))
        extended = file.extended_header
        metadata = {
            "voxel_size": tuple(map(float, file.voxel_size.item())),
            "calibrated": bool(any(file.voxel_size.item())),
            "header": file.header.copy(),
            "extended_header": None if extended is None else extended.copy(),
            "labels": [label.decode("ascii", "replace").strip() for label in file.header.label],
        }

    def frames() -> Iterator[np.ndarray]:
        for index in np.ndindex(shape[:-2]):  # mapped afresh, so that read pages are let go
            with _opened(path, header_only=False) as mapped:
                if mapped.data is None:
                    raise ValueError("the file is shorter than its header says")
                yield np.array(mapped.data[index])

    yield Source(Header(shape, stack_axes(len(shape)), metadata), frames())


def write(path: Path, header: Header, frames: Iterable[np.ndarray], history: Sequence[str]) -> None:
    if header.interleaved or len(header.shape) > 4:
        raise InputError(f"MRC cannot hold the axes {header.axes}: name the output .tif")
    metadata = header.metadata
    extended = metadata.get("extended_header")
    with mrcfile.new_mmap(path, header.shape, mrc_mode=2, extended_header=extended) as file:
        for name in _GEOMETRY if "header" in metadata else ():
            file.header[name] = metadata["header"][name]
        labels = [label for label in metadata.get("labels", []) if label][:9] + list(history[:1])
        for position, label in enumerate(labels):
            file.header.label[position] = label.encode("ascii", "replace")[:80]
        file.header.nlabl = max(len(labels), 1)
        start = file.header.nbytes + file.extended_header.nbytes
    # Not through the map: a full disk would end the process with a bus error.
    moments, low, high = np.zeros(3), np.inf, -np.inf
    with path.open("r+b") as raw:
        raw.seek(start)
        for frame in frames:
            raw.write(frame.tobytes())
            values = frame[np.isfinite(frame)].astype(np.float64)
            moments += values.size, values.sum(), np.square(values).sum()
            low, high = values.min(initial=low), values.max(initial=high)
    if moments[0]:
        mean, square = moments[1:] / moments[0]
        with mrcfile.mmap(path, "r+", permissive=True) as file:
            file.header.dmin, file.header.dmax, file.header.dmean = low, high, mean
            file.header.rms = np.sqrt(max(square - mean**2, 0))
