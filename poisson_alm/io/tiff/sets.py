"""OME sets: an image whose planes lie in several files, which its header lists."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from ...config import LimitsConfig
from ...errors import InputError
from ..source import Frames, Header, Metadata, Source, check_size
from . import ome, pages


def header_of_set(file: tifffile.TiffFile, path: Path) -> Element | None:
    """The XML that lists the planes. Most files of a set only name the one that has it."""
    root = ome.parsed(file) if file.is_ome else None
    link = None if root is None else root.find("{*}BinaryOnly")
    if link is None:
        return root
    master = path.with_name(Path(link.get("MetadataFile", "")).name or path.name)
    with suppress(OSError, ElementTree.ParseError, tifffile.TiffFileError):
        if master.suffix.lower() in (".ome", ".xml"):
            return ElementTree.parse(master).getroot()
        with tifffile.TiffFile(master) as other:
            return ome.parsed(other)
    return None


def _files_of(image: Element, folder: Path) -> dict[Path, str | None]:
    """With their UUIDs. A name cannot lead out of the folder."""
    links = image.findall(".//{*}TiffData/{*}UUID")
    return {folder / Path(link.get("FileName", "")).name: link.text for link in links}


def spread_images(root: Element | None, path: Path) -> list[Element]:
    """Those of which this file holds a part, if another of their files is there too."""
    found = []
    for image in () if root is None else root.findall("{*}Image"):
        files = _files_of(image, path.parent)
        if path in files and any(other.is_file() for other in files.keys() - {path}):
            found.append(image)
    return found


def linked_files(path: Path) -> list[Path]:
    with suppress(Exception), tifffile.TiffFile(path) as file:  # damage is named when it is read
        images = spread_images(header_of_set(file, path), path)
        return sorted({other for image in images for other in _files_of(image, path.parent)})
    return []


def _places(image: Element, shape: list[int], folder: Path) -> Iterator[tuple[int, Path, int]]:
    """Each plane's number, file and page."""
    for entry in image.findall(".//{*}TiffData"):
        corner = [int(entry.get(f"First{axis}", 0)) for axis in ome.order(image)]
        start, page = int(np.ravel_multi_index(corner, shape)), int(entry.get("IFD", 0))
        name = Path(entry.findall("{*}UUID")[0].get("FileName", "")).name
        count = min(int(entry.get("PlaneCount", entry.get("NumPlanes", 1))), math.prod(shape))
        yield from ((start + step, folder / name, page + step) for step in range(count))


def source(
    path: Path, first: tifffile.TiffPage, image: Element, own: Metadata, limits: LimitsConfig
) -> Source:
    """`first` is a page of this file, and `own` its metadata."""
    leading, sides = ome.sizes(image)
    check_size(leading, sides, limits)
    lengths, uuids = (
        {a: leading["TZC".index(a)] for a in ome.order(image)},
        _files_of(image, path.parent),
    )
    if absent := [file.name for file in uuids if not file.is_file()]:
        raise InputError(f"its OME header lists {absent[0]}, which is missing")
    places = {n: (name, page) for n, name, page in _places(image, [*lengths.values()], path.parent)}
    kept = {axis: length for axis, length in lengths.items() if length > 1}
    header = Header(
        (*kept.values(), *first.shape), "".join(kept) + first.axes, own, np.dtype(first.dtype)
    )

    @lru_cache(1)
    def opened(name: Path) -> tifffile.TiffFile:
        with tifffile.TiffFile(name) as file:
            root = ome.parsed(file) if file.is_ome else None
        if root is not None and root.get("UUID", uuids[name]) != uuids[name]:
            raise InputError(f"{name.name} is from another acquisition than its OME header")
        return file

    def frame(number: int) -> np.ndarray:
        if number not in places:  # the acquisition stopped before it
            return np.full(header.frame_shape, np.nan, np.float32)
        name, page = places[number]
        file = opened(name)
        file.filehandle.open()
        try:
            values = pages.decoded(file.pages[page])
        finally:
            file.close()
        if values.shape != first.shape:
            raise InputError(f"{name.name} has shape {values.shape}, and {path.name} {first.shape}")
        return values

    return Source(header, Frames(header, frame))
