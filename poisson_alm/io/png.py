"""PNG, through imagecodecs: Pillow cuts 16-bit colour to 8 bits without a word."""

import logging
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import imagecodecs
import numpy as np

from ..config import InputConfig, LimitsConfig
from ..errors import InputError
from .source import (
    Header,
    Metadata,
    Part,
    Stream,
    brief,
    check_size,
    is_result,
    only,
    short_history,
)

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_GREY = 0
_AFTER_HEADER = 33
_SOFTWARE = b"tEXtSoftware\0"

# libpng says this of every interlaced file, and then decodes it correctly.
logging.getLogger("imagecodecs").addFilter(lambda entry: "Interlace" not in entry.getMessage())


def _animated(content: bytes, count: int, limits: LimitsConfig) -> list[Part]:
    width, height = struct.unpack(">II", content[16:24])
    check_size((count,), (height, width), limits)
    data = imagecodecs.apng_decode(content).reshape(count, height, width, -1)
    alpha = (data.shape[-1] - 1,) if data.shape[-1] in (2, 4) else ()
    data = data[..., 0] if data.shape[-1] == 1 else data
    return only(Header(data.shape, "TYXS"[: data.ndim], {"alpha": alpha}, data.dtype), [*data])


@contextmanager
def read(path: Path, wanted: InputConfig, limits: LimitsConfig) -> Iterator[list[Part]]:
    content = path.read_bytes()
    if not content.startswith(_SIGNATURE):
        raise ValueError("no PNG signature")
    width, height, bits, colour = struct.unpack(">IIBB", content[16:26])
    check_size((), (height, width), limits)
    chunks = content[: content.find(b"IDAT")]
    if b"acTL" in chunks:
        yield _animated(content, int.from_bytes(chunks.partition(b"acTL")[2][:4]), limits)
        return
    data = imagecodecs.png_decode(content)
    alpha = (data.shape[-1] - 1,) if data.ndim == 3 and data.shape[-1] in (2, 4) else ()
    if colour == _GREY and bits < 8:  # the decoder stretches these to 0-255
        grey = data[..., 0] if alpha else data
        grey //= 255 // (2**bits - 1)
    metadata: Metadata = {"alpha": alpha, "bits": bits}
    metadata["result"] = is_result(chunks.partition(_SOFTWARE)[2].decode("latin-1"))
    yield only(Header(data.shape, "YXS"[: data.ndim], metadata, data.dtype), [data])


def write(path: Path, images: Sequence[Stream], history: Sequence[str]) -> None:
    [(header, frames)] = images
    planar = header.axes == "SYX"
    samples = header.shape[0] if planar else np.prod(header.frame_shape[2:])
    if samples > 4 or (np.prod(header.leading) > 1 and not planar):
        raise InputError(f"a PNG cannot hold a stack of shape {header.shape}: name the output .tif")
    data = np.dstack([np.asarray(frame) for frame in frames])
    data = np.nan_to_num(data.astype(np.float64)).round().clip(0, 65535)
    wide = data.max() > 255 or header.metadata.get("bits") == 16
    wide = wide if header.dtype.kind == "f" else header.dtype.itemsize > 1
    data = data.astype(np.uint16 if wide else np.uint8)
    if wide and header.metadata.get("bits", 16) < 16:  # opaque must stay opaque
        data[..., list(header.metadata.get("alpha", ()))] *= 257
    content = bytearray(imagecodecs.png_encode(data[..., 0].copy() if samples == 1 else data))
    # The encoder writes no text.
    for number, line in enumerate(brief(history)):
        chunk = (b"tEXtComment\0" if number else _SOFTWARE) + short_history([line])
        size, check = struct.pack(">I", len(chunk) - 4), struct.pack(">I", zlib.crc32(chunk))
        content[_AFTER_HEADER:_AFTER_HEADER] = size + chunk + check
    path.write_bytes(content)
