"""JPEG and BMP, through Pillow. They are read only."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import BmpImagePlugin, JpegImagePlugin

from ..config import InputConfig, LimitsConfig
from .source import Header, Metadata, Part, check_size, is_result, only


@contextmanager
def read(path: Path, wanted: InputConfig, limits: LimitsConfig) -> Iterator[list[Part]]:
    with path.open("rb") as raw:
        lossy = raw.read(2) != b"BM"
    # Not Image.open, which applies a pixel limit of its own before ours.
    with (JpegImagePlugin.JpegImageFile if lossy else BmpImagePlugin.BmpImageFile)(path) as file:
        check_size((), (file.height, file.width), limits)
        data = np.array(file if file.mode in ("1", "L", "RGB", "RGBA") else file.convert("RGB"))
        result = is_result(file.info.get("comment", b"").decode("latin-1"))
    alpha = (3,) if data.shape[2:] == (4,) else ()
    metadata = Metadata(alpha=alpha, lossy=lossy, result=result)
    header = Header(data.shape, "YXS"[: data.ndim], metadata, data.dtype)
    yield only(header, [data])
