"""The figure of an audit: the failing regions, or the residual if there are none."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.patches import Ellipse, Rectangle

from ..multiscale.findings import Region
from . import figures
from .display import GreyScale, grey_scale
from .view import View

_COLOURS = {"too bright": "#ff5533", "too dim": "#33bbff"}


def draw_audit(
    path: Path,
    verdict: str,
    view: View,
    signed: np.ndarray | None,
    regions: Sequence[tuple[int, Region]],
    rounded: bool,
) -> None:
    """`regions` come with their numbers in the table; `rounded` draws them as ellipses."""
    header = view.header
    title = " — ".join(filter(None, (verdict, header.plane_name(view.index))))
    figure, [row] = figures.row_of(3, view.counts.shape, title)
    figures.show(row[0], view.counts, "counts", grey_scale(view.counts), header)
    figures.show(row[1], view.result, "candidate", view.scales[1], header, unit=view.unit)
    if signed is None:
        figures.show_residual(row[2], view.residual, "residual: no region fails", header)
    else:
        limit = max(float(np.abs(signed).max()), 1.0)
        scale, name = GreyScale(-limit, limit), "too dim (blue), too bright (red)"
        figures.show(row[2], signed, name, scale, header, "RdBu_r", "standard deviations")
    for axes in row[:2]:
        for number, region in regions:
            colour = _COLOURS[region.kind]
            left, top, size = region.left - 0.5, region.top - 0.5, (region.width, region.height)
            centre = (left + region.width / 2, top + region.height / 2)
            outline = Ellipse(centre, *size) if rounded else Rectangle((left, top), *size)
            outline.set(fill=False, edgecolor=colour, linewidth=1.2)
            axes.add_patch(outline)
            axes.text(left + region.width + 1, top, str(number), color=colour, clip_on=True)
    figures.save(figure, path)
