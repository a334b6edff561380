"""Decoding one page, and stacks whose pages we place ourselves."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tifffile

from ..source import Frames, Header, with_missing

# None, LZW, Deflate twice, PackBits, LZMA and Zstandard. The others hold whole pictures.
_BYTE_CODECS = (1, 5, 8, 32946, 32773, 34925, 50000)


def is_cut_off(page: Any) -> bool:
    ends = np.add(page.dataoffsets, page.databytecounts)
    return bool(ends.max(initial=0) > page.parent.filehandle.size)


def _check_strips(page: Any) -> None:
    """tifffile would shift the rows that follow a short strip, or fill it up with zeros."""
    first, handle = page.keyframe, page.parent.filehandle
    planes, depth, height, width, samples = first.shaped
    if first.compression not in _BYTE_CODECS or depth > 1 or first.is_subsampled:
        return
    rows, width = (
        (first.tilelength, first.tilewidth) if first.is_tiled else (first.rowsperstrip, width)
    )
    row_bytes = -(-width * samples * int(np.max(first.bitspersample)) // 8)
    across = -(-first.imagewidth // width)
    down = -(-height // rows)
    if len(page.dataoffsets) < planes * down * across:
        raise ValueError("a page lists too few strips")
    segments = zip(
        range(planes * down * across), page.dataoffsets, page.databytecounts, strict=False
    )
    for number, offset, size in segments:
        if not (offset or size):
            continue
        if first.compression != 1 and size:
            handle.seek(offset)
            size = len(tifffile.TIFF.DECOMPRESSORS[first.compression](handle.read(size)))
        needed = min(rows, height - rows * (number // across % down)) * row_bytes
        if size < (needed if number % across < across - 1 or across == 1 else 1):
            raise ValueError("a strip of a page is shorter than its rows")


def _absent(page: Any) -> np.ndarray:
    """In the page's shape: the strips and tiles that a sparse file leaves out."""
    first = page.keyframe
    absent = np.zeros(first.shaped, bool)
    for number in np.flatnonzero(np.equal(page.databytecounts, 0)):
        _, (plane, z, y, x, _), (depth, height, width, _) = first.decode(None, int(number))
        absent[plane, z : z + depth, y : y + height, x : x + width] = True
    return absent.reshape(first.shape)


def decoded(page: Any) -> np.ndarray:
    if is_cut_off(page):
        raise ValueError("the file ends before its data do")
    _check_strips(page)
    values: np.ndarray = page.asarray(maxworkers=1)
    return values if all(page.databytecounts) else with_missing(values, _absent(page))


def placed(file: tifffile.TiffFile, header: Header, page_of: Callable[[int], int | None]) -> Frames:
    """`page_of` gives each frame's page, or None for one that was never taken."""

    def frame(number: int) -> np.ndarray:
        if (page := page_of(number)) is None:
            return np.full(header.frame_shape, np.nan, np.float32)
        return decoded(file.pages[page]).reshape(header.frame_shape)

    return Frames(header, frame)
