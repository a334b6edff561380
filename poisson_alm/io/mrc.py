"""MRC, through mrcfile, with the bytes, 4-bit pixels and extra fields of IMOD and SerialEM."""

import struct
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import mrcfile
import numpy as np

from ..config import InputConfig, LimitsConfig
from ..errors import InputError
from .source import Frames, Header, Metadata, Part, Stream, brief, is_result, only, stack_axes
from .units import pixel_steps

# The header's fields that place the data in space.
_GEOMETRY = (
    *("nxstart", "nystart", "nzstart", "mx", "my", "mz", "cella", "cellb"),
    *("mapc", "mapr", "maps", "ispg", "origin", "exttyp"),
)
_FOUR_BIT_MODE = 101
_IMOD_STAMP = 1146047817
_SIGNED_BYTES, _TWO_PIXELS_A_BYTE = 1, 16  # among IMOD's flags
_IMOD_LAYOUT = "16xhh20xii36s"


class _Imod(NamedTuple):
    """What IMOD keeps in the standard's spare bytes. The first two lay out the extended header."""

    nint: int
    nreal: int
    stamp: int
    flags: int
    tilts: bytes

    @classmethod
    def of(cls, fields: Any) -> "_Imod":
        return cls(*struct.unpack(fields.mode.dtype.str[0] + _IMOD_LAYOUT, fields.extra2.tobytes()))


def _stored_dtype(fields: Any) -> np.dtype:
    """Bytes have a sign since MRC2014, unless IMOD's flags or their range say otherwise."""
    if fields.mode == _FOUR_BIT_MODE:
        return np.dtype(np.uint8)
    if fields.mode != 0:
        return mrcfile.utils.data_dtype_from_header(fields)  # fails for what is no MRC header
    imod = _Imod.of(fields)
    if imod.stamp == _IMOD_STAMP:
        signed = bool(imod.flags & _SIGNED_BYTES)
    else:
        signed = fields.dmax <= 127 and (fields.dmin < 0 or fields.nversion >= 20140)
    return np.dtype(np.int8 if signed else np.uint8)


@contextmanager
def read(path: Path, wanted: InputConfig, limits: LimitsConfig) -> Iterator[list[Part]]:
    # Permissively, since microscopes' software often leaves out the stamp and the map ID.
    with (
        warnings.catch_warnings(action="ignore", category=RuntimeWarning),
        mrcfile.mrcfile.MrcFile(path, permissive=True, header_only=True) as file,
    ):
        fields, extended = file.header.copy(), file.extended_header
        voxel = tuple(map(float, file.voxel_size.item()))
    dtype, imod = _stored_dtype(fields), _Imod.of(fields)
    *leading, height, width = map(int, mrcfile.utils.data_shape_from_header(fields))
    if fields.mode == 0 and imod.stamp == _IMOD_STAMP and imod.flags & _TWO_PIXELS_A_BYTE:
        packed, width = True, 2 * width
    else:
        packed = fields.mode == _FOUR_BIT_MODE
    row = (width + 1) // 2 if packed else width

    def frame(number: int) -> np.ndarray:
        stored, size = np.dtype(np.uint8) if packed else dtype, height * row
        start = fields.nbytes + int(fields.nsymbt) + number * size * stored.itemsize
        values = np.fromfile(path, stored, size, offset=start)
        if values.size < size:
            raise ValueError("the file is shorter than its header says")
        if packed:
            values = np.stack([values & 15, values >> 4], axis=-1)
        return values.reshape(height, -1)[:, :width]

    order = [int(fields[name]) - 1 for name in ("mapc", "mapr", "maps")]
    sizes = [voxel[axis] for axis in order] if sorted(order) == [0, 1, 2] else voxel
    labels = [label.decode("ascii", "replace").strip() for label in fields.label]
    shape = (*leading, height, width)
    metadata: Metadata = {
        "voxel_size": voxel,
        "pixel_sizes": pixel_steps(
            {a: (s, "Å") for a, s in zip("XYZ"[: len(shape)], sizes, strict=False)}
        ),
        "header": fields,
        "extended_header": None if extended is None else extended.copy(),
        "labels": labels,
        "result": any(map(is_result, [label for label in labels if label][-1:])),
    }
    header = Header(shape, stack_axes(len(shape)), metadata, dtype)
    yield only(header, Frames(header, frame))


def _copy_fields(source: Any, target: Any) -> None:
    for name in _GEOMETRY:
        target[name] = source[name]
    imod = _Imod.of(source)
    if imod.stamp == _IMOD_STAMP:  # its flags must describe the new data
        imod = imod._replace(flags=imod.flags & ~_TWO_PIXELS_A_BYTE | _SIGNED_BYTES)
    target.extra2 = struct.pack("=" + _IMOD_LAYOUT, *imod)


def write(path: Path, images: Sequence[Stream], history: Sequence[str]) -> None:
    [(header, frames)] = images
    if header.interleaved or len(header.shape) > 4:
        raise InputError(f"MRC cannot hold the axes {header.axes}: name the output .tif")
    try:
        mode = mrcfile.utils.mode_from_dtype(header.dtype)
    except ValueError:
        raise InputError(
            f"MRC cannot hold {header.dtype}: set output.dtype to float32, int16 or uint16"
        ) from None
    metadata, dtype = header.metadata, mrcfile.utils.dtype_from_mode(mode)
    extended = metadata.get("extended_header")
    with mrcfile.new_mmap(path, header.planes_shape, mode, extended_header=extended) as file:
        if "header" in metadata:
            _copy_fields(metadata["header"], file.header)
        labels = [label for label in metadata.get("labels", []) if label][
            : 10 - len(brief(history))
        ]
        labels += reversed(brief(history))  # the last label names the program
        for position, label in enumerate(labels):
            file.header.label[position] = label.encode("ascii", "replace")[:80]
        file.header.nlabl = max(len(labels), 1)
        start = file.header.nbytes + file.extended_header.nbytes
    # Not through the map: a full disk would end the process with a bus error.
    moments, low, high = np.zeros(3), np.inf, -np.inf
    with path.open("r+b") as raw:
        raw.seek(start)
        for frame in (np.asarray(frame, dtype) for frame in frames):
            raw.write(frame.tobytes())
            values = frame[np.isfinite(frame)].astype(np.float64)
            moments += values.size, values.sum(), np.square(values).sum()
            low, high = values.min(initial=low), values.max(initial=high)
    if moments[0]:
        mean, square = moments[1:] / moments[0]
        with mrcfile.mmap(path, "r+", permissive=True) as file:
            file.header.dmin, file.header.dmax, file.header.dmean = low, high, mean
            file.header.rms = np.sqrt(max(square - mean**2, 0))
