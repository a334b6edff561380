"""Features as DS9 regions."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from .._atomic import write_text
from .._seal import BLANK
from ..io.sky import Sky
from ..measuring.rows import Row


def write_regions(path: Path, rows: Sequence[Row], sky: Sky | None) -> None:
    program = f"# Features proven by poisson-alm measure {BLANK}"
    lines = ["# Region file format: DS9 version 4.1", program, "global color=green"]
    write_text(path, "\n".join([*lines, *_circles(rows, sky), ""]))


def _circles(rows: Sequence[Row], sky: Sky | None) -> Iterator[str]:
    """On the sky where DS9 knows the frame, so that they fit any image of the field."""
    places = sky.degrees(rows).tolist() if sky and sky.frame and rows else []
    if sky and places and not any(math.isnan(sum(place)) for place in places):
        yield str(sky.frame)
        shapes = [
            f'{lon:.7f},{lat:.7f},{row.radius * sky.arcseconds:.6g}"'
            for row, (lon, lat) in zip(rows, places, strict=True)
        ]
    else:
        yield "image"  # whose pixels count from 1
        shapes = [f"{row.x + 1:.3f},{row.y + 1:.3f},{row.radius:g}" for row in rows]
    for row, shape in zip(rows, shapes, strict=True):
        yield f"circle({shape}) # text={{{':'.join(map(str, (*row.plane, row.label)))}}}"
