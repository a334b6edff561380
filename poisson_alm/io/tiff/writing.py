"""Writing a TIFF in the richest dialect that can hold the images and their metadata."""

import io
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..source import Header, Stream, planar, short_history
from . import imagej, ome

# An image as a dialect lays it out, and the metadata that describe it there.
Dialect = Callable[[Stream], tuple[Stream, dict[str, Any]]]

_CLASSIC_SIZE = 2**32 - 2**25


def _imagej(image: Stream) -> tuple[Stream, dict[str, Any]]:
    entries = imagej.entries(image.header)
    if image.header.interleaved and image.header.dtype != np.uint8:  # its RGB has 8 bits only
        image, entries = planar(image, "C"), {"mode": "composite", **entries}
    axes = image.header.axes.replace("I", "T" if "Z" in image.header.axes else "Z")
    return Stream(replace(image.header, axes=axes), image.frames), entries


def _bare_ome(image: Stream) -> tuple[Stream, dict[str, Any]]:
    header, frames = image if image.header.axes.endswith("S") else planar(image)
    shape, axes = ome.layout(header)
    return Stream(replace(header, shape=shape, axes=axes), frames), ome.entries(header)


def _ome(image: Stream) -> tuple[Stream, dict[str, Any]]:
    laid_out, entries = _bare_ome(image)
    return laid_out, entries | image.header.metadata.get("ome", {})


def _plain(image: Stream) -> tuple[Stream, dict[str, Any]]:
    metadata = image.header.metadata
    entries = dict(metadata.get("shaped", {}))
    if metadata.get("name"):
        entries["name"] = metadata["name"]
    if metadata.get("channels") or (image.header.pixel_sizes and "resolution" not in metadata):
        entries.update(pixel_sizes=image.header.pixel_sizes, channels=metadata.get("channels", []))
    return image, entries


def _dialects(path: Path, images: Sequence[Stream]) -> list[Dialect]:
    """Best first."""
    metadata = images[0].header.metadata
    named_ome = ".ome." in path.name.lower()
    if "imagej" in metadata and len(images) == 1 and not named_ome:
        return [_imagej, _ome, _bare_ome, _plain]
    converted = metadata["format"] not in ("tiff", "fits") and "pixel_sizes" in metadata
    described = any(metadata.get(key) for key in ("pixel_sizes", "channels", "name"))
    if named_ome or "ome" in metadata or (converted and described):
        return [_ome, _bare_ome, _plain]
    return [_plain]


def _page_options(header: Header) -> dict[str, Any]:
    metadata = header.metadata
    # Left to itself, tifffile takes a stack of three or four planes for a colour image.
    options: dict[str, Any] = {"photometric": "minisblack"}
    separate = header.axes.endswith("SYX")
    samples = header.shape[-3] if separate else math.prod(header.frame_shape[2:])
    if samples > 1:
        rgb = metadata.get("rgb", samples >= 3 and "S" in header.axes)
        alpha = [2 * (i in metadata.get("alpha", ())) for i in range(3 if rgb else 1, samples)]
        options = {
            "photometric": "rgb" if rgb else "minisblack",
            "planarconfig": "separate" if separate else "contig",
            "extrasamples": metadata.get("extra_samples") or alpha,
        }
    if "resolution" in metadata:
        options.update(
            resolution=metadata["resolution"], resolutionunit=metadata["resolution_unit"]
        )
    return options


def _write(target: Any, images: Sequence[Stream], dialect: Dialect, software: str) -> None:
    size = sum(
        h.dtype.itemsize * math.prod(h.shape) + 512 * math.prod(h.leading) for h, _ in images
    )
    with tifffile.TiffWriter(
        target,
        bigtiff=size > _CLASSIC_SIZE and dialect is not _imagej,
        imagej=dialect is _imagej,
        ome=dialect in (_ome, _bare_ome),
    ) as file:
        for (header, frames), entries in map(dialect, images):
            plain: Any = map(np.asarray, frames)
            options = _page_options(header)
            if dialect in (_ome, _bare_ome) and len(images) == 1:
                options |= imagej.beside_ome(header, file.tiff.byteorder)
            file.write(
                (frame.tobytes() for frame in plain) if header.axes.endswith("SYX") else plain,
                shape=header.shape,
                dtype=header.dtype,
                metadata={**entries, "axes": header.axes},
                software=software,
                **options,
            )


def _as_row(spectrum: Stream) -> Stream:
    header, frames = spectrum
    return Stream(replace(header, shape=(1, *header.shape), axes="YX"), map(np.atleast_2d, frames))


def _holds(dialect: Dialect, images: Sequence[Stream]) -> bool:
    """A rehearsal with tiny frames, since tifffile objects to some metadata only at the end."""

    def tiny(header: Header) -> Stream:
        frame = (*(min(side, 5) for side in header.frame_shape[:2]), *header.frame_shape[2:])
        zeros = (np.zeros(frame, header.dtype) for _ in np.ndindex(header.leading))
        return Stream(replace(header, shape=(*header.leading, *frame)), zeros)

    try:
        with warnings.catch_warnings(action="ignore"):
            _write(io.BytesIO(), [tiny(header) for header, _ in images], dialect, "")
    except Exception:  # whatever the objection, the next dialect may have none
        return False
    return True


def write(path: Path, images: Sequence[Stream], history: Sequence[str]) -> list[str]:
    images = [_as_row(image) if len(image.header.shape) == 1 else image for image in images]
    dialects = _dialects(path, images)
    chosen = next((dialect for dialect in dialects[:-1] if _holds(dialect, images)), _plain)
    _write(path, images, chosen, short_history(history).decode() or "poisson_alm")
    imagej.with_second_description(path)
    if chosen is dialects[0]:
        return []
    first = "an ImageJ file" if dialects[0] is _imagej else "an OME-TIFF"
    return [
        f"its type, axes or metadata do not fit {first}: the result is "
        f"{'a plain TIFF' if chosen is _plain else 'an OME-TIFF'} that keeps only the axes, pixel "
        "sizes and channel names"
    ]
