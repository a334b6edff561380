"""ImageJ's entries, read as ImageJ reads them."""

import io
import re
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import tifffile

from ..source import Frames, Header, Source, by_planes, planar_header
from ..units import pixel_steps

# Entries that tifffile writes itself, from the shape.
_SHAPE = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")
# ImageJ has no signed 16-bit type: it adds 32768, and takes that off again by this straight line.
_SIGNED = {"cf": 0, "c0": -32768, "c1": 1}


def interpreted(source: Source, stored: dict[str, Any]) -> Source:
    header, frames = source
    kept = {key: value for key, value in stored.items() if key not in _SHAPE}
    if header.dtype == np.uint16 and all(kept.get(key) == _SIGNED[key] for key in _SIGNED):
        kept = {key: value for key, value in kept.items() if key not in _SIGNED}
        kept |= {k: kept[k] - 32768 for k in ("min", "max") if isinstance(kept.get(k), int | float)}
        header = replace(header, dtype=np.dtype(np.int16))
        frames = Frames(header, lambda n: (source.frames[n] ^ np.uint16(32768)).view(np.int16))
    elif "cf" in kept:
        header = header.with_notes(
            "its values are read as stored, without ImageJ's calibration curve"
        )
    unit = kept.get("unit")
    sizes = {
        "Z": (kept.get("spacing"), kept.get("zunit", unit)),
        "T": (kept.get("finterval"), kept.get("tunit", "s")),
    }
    for axis, (pixels, length) in zip("XY", header.metadata.get("resolution", ()), strict=False):
        sizes[axis] = (length / pixels, kept.get(f"{axis.lower()}unit", unit))
    header = header.with_metadata(imagej=kept, pixel_sizes=header.pixel_sizes | pixel_steps(sizes))
    if header.axes.endswith("YXS") and "C" not in header.axes and header.dtype.itemsize > 1:
        channels_first = planar_header(header.with_metadata(alpha=()), "C")
        header, frames = by_planes(Source(header, frames), channels_first)
    labels = kept.get("Labels")
    if "C" in header.axes and isinstance(labels, list):
        channels = labels[: header.shape[header.axes.index("C")]]
        if labels == channels * (len(labels) // len(channels)):  # else they name the planes
            header = header.with_metadata(channels=channels)
    return Source(header, frames)


@cache
def _library_escapes() -> bool:
    """Newer versions of tifffile do."""
    tifffile.imwrite(
        written := io.BytesIO(), np.zeros((1, 1), "u1"), imagej=True, metadata={"a": "\\"}
    )
    return b"a=\\\n" not in written.getvalue()


def entries(header: Header) -> dict[str, Any]:
    """For the writer. The description is ASCII, with Java's escapes for the rest."""

    def escaped(text: str) -> str:
        if _library_escapes():
            return text
        return re.sub(r"[^ -~]", lambda found: f"\\u{ord(found[0]):04X}", text)

    return {
        key: escaped(value) if isinstance(value, str) and key not in ("Info", "Labels") else value
        for key, value in header.metadata["imagej"].items()
    }
