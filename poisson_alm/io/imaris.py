"""Imaris's IMS, which is HDF5, at its full resolution. It is read only."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..config import InputConfig, LimitsConfig
from .hdf5.tree import opened
from .sliced import Sliceable, sliced
from .source import Frames, Header, Metadata, Part, Source
from .units import pixel_steps


def _entries(file: Any, name: str) -> dict[str, str]:
    """Imaris stores each attribute as an array of single letters."""
    found = file[name].attrs.items() if name in file else ()
    stored = {
        key: v.encode() if isinstance(v, str) else np.asarray(v).tobytes() for key, v in found
    }
    return {key: v.rstrip(b"\0").decode(errors="replace") for key, v in stored.items()}


def _described(file: Any, info: str, lengths: dict[str, int]) -> Metadata:
    image, times, sizes = _entries(file, f"{info}/Image"), _entries(file, f"{info}/TimeInfo"), {}
    for number, axis in enumerate("XYZ"):
        with suppress(KeyError, ValueError):
            extent = float(image[f"ExtMax{number}"]) - float(image[f"ExtMin{number}"])
            sizes[axis] = extent / lengths[axis], image.get("Unit", "um")
    with suppress(KeyError, ValueError, ZeroDivisionError):
        first, last = (datetime.fromisoformat(times[f"TimePoint{n}"]) for n in (1, lengths["T"]))
        sizes["T"] = (last - first).total_seconds() / (lengths["T"] - 1), "s"
    names = [_entries(file, f"{info}/Channel {c}").get("Name", "") for c in range(lengths["C"])]
    return {
        "pixel_sizes": pixel_steps(
            {a: size for a, size in sizes.items() if a in "XY" or lengths[a] > 1}
        ),
        "channels": names if any(names) else [],
        "name": image.get("Name", ""),
    }


def _count(group: Any, prefix: str) -> int:
    return 1 + max(int(name.removeprefix(prefix)) for name in group if name.startswith(prefix))


def _open(file: Any, name: str) -> Source:
    level, info = file[f"{name}/ResolutionLevel 0"], name.replace("DataSet", "DataSetInfo")
    first = level["TimePoint 0/Channel 0"]
    lengths = {"T": _count(level, "TimePoint "), "C": _count(level["TimePoint 0"], "Channel ")}
    own, image = _entries(file, first.name), _entries(file, f"{info}/Image")
    for axis, padded in zip("ZYX", first["Data"].shape, strict=True):  # to whole chunks
        lengths[axis] = min(int(own.get(f"ImageSize{axis}") or image.get(axis) or padded), padded)
    kept = {axis: length for axis, length in lengths.items() if length > 1 or axis in "YX"}
    metadata, shape = _described(file, info, lengths), tuple(lengths[axis] for axis in "ZYX")
    header = Header(tuple(kept.values()), "".join(kept), metadata, first["Data"].dtype)

    @lru_cache(1)
    def volume(time: int, channel: int) -> Source | None:
        if (data := level.get(f"TimePoint {time}/Channel {channel}/Data")) is None:
            return None

        def within(selection: tuple[slice, ...]) -> np.ndarray:
            parts = zip(selection, shape, strict=True)
            return np.asarray(data[tuple(slice(*part.indices(n)) for part, n in parts)])

        return sliced(Sliceable(within, shape, data.dtype, data.chunks), "ZYX", {})

    def frame(number: int) -> np.ndarray:
        at = dict(zip(kept, header.frame_index(number), strict=False))
        if (stack := volume(at.get("T", 0), at.get("C", 0))) is None:
            return np.full(header.frame_shape, np.nan, np.float32)
        return stack.frames[at.get("Z", 0)]

    return Source(header, Frames(header, frame))


@contextmanager
def read(path: Path, wanted: InputConfig, limits: LimitsConfig) -> Iterator[list[Part]]:
    with opened(path) as file:
        names = [name for name in file if f"{name}/ResolutionLevel 0" in file]
        yield [Part(partial(_open, file, name), (name,) if names[1:] else ()) for name in names]
