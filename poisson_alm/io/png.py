"""PNG, through imagecodecs: Pillow cuts 16-bit colour to 8 bits without a word."""

import logging
import struct
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import imagecodecs
import numpy as np

from ..config import LimitsConfig
from ..errors import InputError
from .source import Header, Source, check_size

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_GREY = 0

# libpng says this of every interlaced file, and then decodes it correctly.
logging.getLogger("imagecodecs").addFilter(lambda entry: "Interlace" not in entry.getMessage())


@contextmanager
def read(path: Path, image: int | str | None, limits: LimitsConfig) -> Iterator[Source]:
    content = path.read_bytes()
    if not content.startswith(_SIGNATURE):
        raise ValueError("no PNG signature")
    width, height, bits, colour = struct.unpack(">IIBB", content[16:26])
    check_size((), (height, width), limits)
    data = imagecodecs.png_decode(content)
    alpha = (data.shape[-1] - 1,) if data.ndim == 3 and data.shape[-1] in (2, 4) else ()
    if colour == _GREY and bits < 8:  # the decoder stretches these to 0-255
        grey = data[..., 0] if alpha else data
        grey //= 255 // (2**bits - 1)
    animated = b"acTL" in content[: content.find(b"IDAT")]
    notes = ["it is animated, and only its first frame is read"] if animated else []
    header = Header(data.shape, "YXS"[: data.ndim], {"alpha": alpha, "bits": bits, "notes": notes})
    yield Source(header, iter([data]))


def write(path: Path, header: Header, frames: Iterable[np.ndarray], history: Sequence[str]) -> None:
    planar = header.axes == "SYX"
    samples = header.shape[0] if planar else np.prod(header.frame_shape[2:])
    if samples > 4 or (np.prod(header.leading) > 1 and not planar):
        raise InputError(f"a PNG cannot hold a stack of shape {header.shape}: name the output .tif")
    data = np.dstack(list(frames))
    data = np.nan_to_num(data).round().clip(0, 65535)
    wide = data.max() > 255 or header.metadata.get("bits") == 16
    data = data.astype(np.uint16 if wide else np.uint8)
    if wide and header.metadata.get("bits", 16) < 16:  # opaque must stay opaque
        data[..., list(header.metadata.get("alpha", ()))] *= 257
    path.write_bytes(imagecodecs.png_encode(data[..., 0].copy() if samples == 1 else data))
