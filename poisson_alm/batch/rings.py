"""The features that the sheet rings, and their drawing."""

from collections.abc import Sequence
from pathlib import Path

from ..config import Config
from ..measuring import Row
from ..measuring.api import Meter
from ..measuring.rings import COLOUR, visible_radius
from .inputs import file_detector, open_counts, plane_count


def ringed_picture(address: str, step: int, counts: Path, config: Config) -> str:
    """SVG of a picture of every `step`-th pixel of the first plane, with what `measure` lists."""
    with open_counts(counts, config) as images:
        header = images[0].header
        index = (0,) * len(header.plane_axes)
        meter = Meter(config, file_detector(counts, header, config), plane_count(images))
        rows = meter.rows(index, images[0].plane(index))
    height, width = (-(-length // step) for length in header.planes_shape[-2:])
    return (
        f'<svg role="img" aria-label="after, with proven features: {len(rows)}" '
        f'viewBox="0 0 {width} {height}"><image width="{width}" height="{height}" '
        f'href="{address}"/>{_circles(rows, step, height, width, header.origin)}</svg>'
    )


def _circles(rows: Sequence[Row], step: int, height: int, width: int, origin: str) -> str:
    circles = []
    for row in rows:
        y, x = row.y / step + 0.5, row.x / step + 0.5
        radius = visible_radius(row, step * max(height, width)) / step
        circles.append(
            f'<circle cx="{x:.2f}" cy="{height - y if origin == "lower" else y:.2f}" '
            f'r="{radius:.2f}" vector-effect="non-scaling-stroke"/>'
        )
    return f'<g fill="none" stroke="{COLOUR}">{"".join(circles)}</g>'
