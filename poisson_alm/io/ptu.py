"""PicoQuant's PTU, through ptufile: photons binned by frame, channel, delay and pixel.

It is read only.
"""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import ptufile

from ..config import InputConfig, LimitsConfig
from ..errors import InputError
from .source import Frames, Header, Metadata, Part, Source, check_size
from .units import pixel_steps

# The same photons in four ways, each with the axes that it adds up.
_VIEWS = {"all": "", "decay": "T", "intensity": "H", "sum": "TH"}
_MOST_VALUES = 2**28  # in the view that is taken where none is chosen
_BLOCK_VALUES = 2**26

logging.getLogger("ptufile").addHandler(logging.NullHandler())


def _lengths(file: Any, view: str, merged: int) -> dict[str, int]:
    frames, height, width, channels, bins = file.shape
    lengths = {"T": frames, "C": channels, "H": -(-bins // merged)}
    kept = {axis: n for axis, n in lengths.items() if n != 1 and axis not in _VIEWS[view]}
    return {**kept, "Y": height, "X": width}


def _open(file: Any, view: str, merged: int, limits: LimitsConfig) -> Source:
    lengths, pixel = _lengths(file, view, merged), file.tags.get("ImgHdr_PixResol")
    check_size([*lengths.values()][:-2], [*lengths.values()][-2:], limits)
    sizes = {"X": (pixel, "um"), "Y": (pixel, "um"), "T": (file.frame_time, "s")}
    sizes["H"] = file.tcspc_resolution * merged, "s"
    metadata: Metadata = {
        "name": view,
        "detector": "counts",
        "pixel_sizes": pixel_steps({axis: sizes[axis] for axis in lengths if axis in sizes}),
        "channels": [f"detector {number}" for number in file.coords["C"]],
    }
    header = Header(tuple(lengths.values()), "".join(lengths), metadata, np.dtype(np.uint32))
    depth, whole = (
        max(_BLOCK_VALUES // max(lengths["Y"] * lengths["X"], 1), 1),
        slice(None, None, -1),
    )

    @lru_cache(1)  # each call passes over all photons
    def block(frame: int | None, channel: int, first: int | None) -> np.ndarray:
        delays = whole
        if first is not None:
            delays = slice(first * merged, min((first + depth) * merged, file.shape[-1]), merged)
        selection = (whole if frame is None else frame, None, None, channel, delays)
        return file.decode_image(selection, dtype=np.uint32)[0, :, :, 0]

    def frame(number: int) -> np.ndarray:
        at = dict(zip(lengths, header.frame_index(number), strict=False))
        within = at.get("H", 0) % depth
        first = at["H"] - within if "H" in at else None
        return np.array(block(at.get("T"), at.get("C", 0), first)[..., within])

    return Source(header, Frames(header, frame))


@contextmanager
def read(path: Path, wanted: InputConfig, limits: LimitsConfig) -> Iterator[list[Part]]:
    with ptufile.PtuFile(path) as file:
        if file.record_offset + 4 * file.tags["TTResult_NumberOfRecords"] > path.stat().st_size:
            raise ValueError("the file ends before its photons do")
        if not (file.is_t3 and file.measurement_ndim == 3):
            raise InputError(
                "it is no image scan in T3 mode: bin its photons with ptufile, and pass the array "
                "to poisson_alm.denoise from Python"
            )
        merged = int(wanted.bin_size or 1)
        if merged != (wanted.bin_size or 1):
            raise InputError("input.bin_size is the number of delay bins to add, and must be whole")
        values = {view: math.prod(_lengths(file, view, merged).values()) for view in _VIEWS}
        main = next((view for view in _VIEWS if values[view] <= _MOST_VALUES), "sum")
        yield [
            Part(partial(_open, file, view, merged, limits), (view,), view == main)
            for view in _VIEWS
        ]
