"""TIFF with its ImageJ and OME dialects, through tifffile."""

import logging
import math
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from ..config import LimitsConfig
from ..errors import InputError
from .source import Header, Source

_JPEG_CODES = (6, 7, 33007, 34892)
_ALPHA_CODES = (1, 2)
# ImageJ entries that tifffile writes itself, from the shape.
_IMAGEJ_SHAPE = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")
_OME_PIXELS = tuple(
    f"{name}{unit}"
    for name in ("PhysicalSizeX", "PhysicalSizeY", "PhysicalSizeZ", "TimeIncrement")
    for unit in ("", "Unit")
)
_OME_STRUCTURE = ("ID", "SamplesPerPixel", "TheZ", "TheC", "TheT")


class _Damage(logging.Handler):
    """tifffile logs a broken chain of pages and returns what came before; that must not pass."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.thread = threading.get_ident()
        self.found: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        signs = ("page offset", "offset to first page", "corrupted", "failed to reshape", "missing")
        if record.thread == self.thread and any(sign in text for sign in signs):
            self.found.append(text.rpartition("> ")[2])


def _choose(file: tifffile.TiffFile, wanted: int | str | None) -> tuple[int, list[str]]:
    series = file.series
    if not series:
        raise ValueError("it has no pages")
    names = {i: f"{i} ({one.name or one.axes} {one.shape})" for i, one in enumerate(series)}
    matching = [i for i in names if wanted in (None, i, series[i].name)]
    if not matching:
        raise InputError(
            f"input.image {wanted!r} is none of its series: {', '.join(names.values())}"
        )
    chosen, notes = names.pop(matching[0]), []
    if names and wanted is None:
        notes.append(f"read series {chosen}; choose {', '.join(names.values())} with input.image")
    if len(series[matching[0]].levels) > 1:
        notes.append("read the full-size level of its pyramid, and left out the smaller ones")
    return matching[0], notes


def _ome_metadata(xml: str, index: int) -> dict[str, Any]:
    """Pixel sizes, channels, and planes' times and positions, as tifffile's writer takes them."""
    image = ElementTree.fromstring(xml).findall("{*}Image")[index]
    pixels = image.findall("{*}Pixels")[0]
    kept: dict[str, Any] = {key: pixels.get(key) for key in _OME_PIXELS if pixels.get(key)}
    if image.get("Name"):
        kept["Name"] = image.get("Name")
    for tag in ("AcquisitionDate", "Description"):
        if text := image.findtext("{*}" + tag):
            kept[tag] = text
    order = pixels.get("DimensionOrder", "XYCZT")[:1:-1]
    planes = pixels.findall("{*}Plane")
    planes.sort(key=lambda plane: [int(plane.get(f"The{axis}", 0)) for axis in order])
    channels = pixels.findall("{*}Channel")
    complete = len(channels) * int(pixels.get("SizeZ", 1)) * int(pixels.get("SizeT", 1))
    for tag, elements in (("Channel", channels), ("Plane", planes * (len(planes) == complete))):
        entries = [
            {key: value for key, value in element.items() if key not in _OME_STRUCTURE}
            for element in elements
        ]
        if any(entries):
            kept[tag] = entries
    return kept


def _metadata(file: tifffile.TiffFile, index: int) -> dict[str, Any]:
    series = file.series[index]
    page = series.keyframe
    first_extra = page.samplesperpixel - len(page.extrasamples)
    metadata: dict[str, Any] = {
        "alpha": tuple(
            first_extra + i for i, e in enumerate(page.extrasamples) if e in _ALPHA_CODES
        ),
        "extra_samples": tuple(map(int, page.extrasamples)),
        "rgb": first_extra == 3,
        "lossy": page.compression in _JPEG_CODES,
    }
    resolution = tuple(page.tags.valueof(tag, (0, 0)) for tag in ("XResolution", "YResolution"))
    if all(isinstance(ratio, tuple) and len(ratio) == 2 and all(ratio) for ratio in resolution):
        metadata.update(resolution=resolution, resolution_unit=int(page.resolutionunit))
    if series.kind == "ome" and file.ome_metadata:
        metadata["ome"] = _ome_metadata(file.ome_metadata, index)
    elif file.is_imagej and file.imagej_metadata:
        metadata["imagej"] = {
            k: v for k, v in file.imagej_metadata.items() if k not in _IMAGEJ_SHAPE
        }
    elif series.kind == "shaped" and file.shaped_metadata:
        stored = file.shaped_metadata[index]
        metadata["shaped"] = {k: v for k, v in stored.items() if k not in ("shape", "truncated")}
    scaled = any(top != bottom for top, bottom in metadata.get("resolution", ()))
    return {**metadata, "calibrated": scaled or "PhysicalSizeX" in metadata.get("ome", {})}


def _frames(file: tifffile.TiffFile, series: Any, header: Header) -> Iterator[np.ndarray]:
    shape, size = header.frame_shape, math.prod(header.frame_shape)
    if series.dataoffset is not None:  # one block of raw values, which may have a single page
        dtype = series.dtype.newbyteorder(file.byteorder)
        for number in range(math.prod(header.leading)):
            file.filehandle.seek(series.dataoffset + number * size * dtype.itemsize)
            yield file.filehandle.read_array(dtype, size).reshape(shape)
        return
    if series.keyframe.size % size:  # channels last, in pages that cut across the frames
        yield from series.asarray(maxworkers=1).reshape(-1, *shape)
        return
    for page in series:
        if page is None:
            raise ValueError("a plane that its header lists is missing")
        ends = np.add(page.dataoffsets, page.databytecounts)
        if ends.max(initial=0) > file.filehandle.size:
            raise ValueError("the file ends before its data do")
        yield from page.asarray(maxworkers=1).reshape(-1, *shape)


@contextmanager
def read(path: Path, image: int | str | None, limits: LimitsConfig) -> Iterator[Source]:
    with ExitStack() as stack:
        logging.getLogger("tifffile").addHandler(damage := _Damage())
        stack.callback(logging.getLogger("tifffile").removeHandler, damage)
        file = stack.enter_context(tifffile.TiffFile(path))
        extra: dict[str, Any] = {}
        if file.is_ome and _spans_files(file):  # read this file's own pages only
            pixels = _ome_metadata(file.ome_metadata or "", 0)
            extra["ome"] = {key: value for key, value in pixels.items() if key in _OME_PIXELS}
            file = stack.enter_context(tifffile.TiffFile(path, is_ome=False, is_mmstack=False))
        index, notes = _choose(file, image)
        if damage.found:
            raise ValueError(damage.found[0])
        series = file.series[index]
        if "YX" not in series.axes[-3:]:
            notes.append(f"its axes are {series.axes}; the last two are taken as the image's")
        metadata = {**_metadata(file, index), **extra, "notes": notes}
        header = Header(tuple(series.shape), series.axes, metadata)
        yield Source(header, _frames(file, series, header))


def _spans_files(file: tifffile.TiffFile) -> bool:
    root = ElementTree.fromstring(file.ome_metadata or "<OME/>")
    return len({element.text for element in root.findall(".//{*}TiffData/{*}UUID")}) > 1


def write(path: Path, header: Header, frames: Iterable[np.ndarray], history: Sequence[str]) -> None:
    metadata, axes = header.metadata, header.axes
    # Left to itself, tifffile takes a stack of three or four planes for a colour image.
    options: dict[str, Any] = {"photometric": "minisblack"}
    planar = axes.endswith("SYX")
    samples = header.shape[-3] if planar else math.prod(header.frame_shape[2:])
    if samples > 1:
        rgb = metadata.get("rgb", samples >= 3)
        alpha = [2 * (i in metadata.get("alpha", ())) for i in range(3 if rgb else 1, samples)]
        options = {
            "photometric": "rgb" if rgb else "minisblack",
            "planarconfig": "separate" if planar else "contig",
            "extrasamples": metadata.get("extra_samples") or alpha,
        }
    if "resolution" in metadata:
        options.update(
            resolution=metadata["resolution"], resolutionunit=metadata["resolution_unit"]
        )
    imagej = "imagej" in metadata and samples == 1 and set(axes) <= set("TZCYX")
    ome = "ome" in metadata
    described = metadata.get("ome") or metadata.get("imagej") or metadata.get("shaped") or {}
    if "imagej" in metadata and not imagej:
        described = {k: v for k, v in described.items() if isinstance(v, str | int | float)}
    large = 4 * math.prod(header.shape) + 512 * math.prod(header.leading) > 2**32 - 2**25
    with tifffile.TiffWriter(path, bigtiff=large and not imagej, imagej=imagej, ome=ome) as file:
        file.write(
            (frame.tobytes() for frame in frames) if planar else iter(frames),
            shape=header.shape,
            dtype=np.float32,
            metadata={**described, "axes": axes},
            software=history[0] if history else "poisson_alm",
            **options,
        )
