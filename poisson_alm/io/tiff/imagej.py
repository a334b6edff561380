"""ImageJ's entries, read as ImageJ reads them."""

import io
import math
import re
import struct
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..source import Frames, Header, Source, by_planes, planar_header
from ..units import pixel_steps

_DESCRIPTION, _MAKE = 270, 271  # tags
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
    written = io.BytesIO()
    tifffile.imwrite(written, np.zeros((1, 1), "u1"), imagej=True, metadata={"a": "\\"})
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


def beside_ome(header: Header, byteorder: Any) -> dict[str, Any]:
    """The writer's options by which ImageJ's own opener sees a hyperstack in an OME-TIFF.

    ImageJ reads the last of a page's descriptions, and Bio-Formats the first.
    """
    lengths = {a: n for a, n in zip(header.axes, header.shape, strict=True) if n > 1 or a in "YX"}
    in_order = re.fullmatch("T?Z?C?YX", "".join(lengths))
    if not in_order or header.dtype.name not in ("uint8", "uint16", "float32"):
        return {}
    steps, channels = header.pixel_sizes, lengths.get("C", 1)
    own: dict[str, Any] = {"mode": "composite"} if channels > 1 else {}
    options: dict[str, Any] = {}
    if all(axis in steps and steps[axis].unit == "µm" for axis in "XY"):
        own |= {"unit": "micron"} | ({"spacing": steps["Z"].size} if "Z" in steps else {})
        options = {"resolution": [1 / steps[axis].size for axis in "XY"], "resolutionunit": 1}
    own |= {"finterval": steps["T"].size} if "T" in steps else {}
    shape = [lengths.get(axis, 1) for axis in "TZCYX"]
    description = tifffile.imagej_description(shape, axes="TZCYX", **own)
    extra: dict[str, Any] = {}
    if len(names := header.metadata.get("channels", ())) == channels > 1:
        extra["Labels"] = [*names] * math.prod(shape[:2])
    if len(colours := header.metadata.get("colours", ())) == channels > 1:
        ramps = (np.outer([*bytes.fromhex(colour)], np.arange(256)) // 255 for colour in colours)
        extra["LUTs"] = [ramp.astype(np.uint8) for ramp in ramps]
    tags = tifffile.imagej_metadata_tag(extra, byteorder) if extra else ()
    return options | {"extratags": [(_MAKE, "s", 0, description, True), *tags]}


def with_second_description(path: Path) -> None:
    """tifffile writes no tag twice, so `beside_ome` uses the next code, which is renamed here."""
    with tifffile.TiffFile(path, mode="r+") as file:
        if tag := file.pages.first.tags.get(_MAKE):
            file.filehandle.seek(tag.offset)
            file.filehandle.write(struct.pack(f"{file.byteorder}H", _DESCRIPTION))
