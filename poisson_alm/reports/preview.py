"""The preview of a result: one plane, and a cut along the linked axis."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from ..io.source import AXIS_NAMES
from . import figures
from .display import GreyScale, grey_scale
from .marks import ring
from .view import View

_CUT = 2.4  # inches


class Cut(NamedTuple):
    """One `row` of the counts and of the result, from every `stride`-th plane along an axis."""

    axis: int
    row: int
    stride: int
    images: np.ndarray


def draw_preview(path: Path, name: str, verdict: str, view: View, cut: Cut | None) -> None:
    header, count = view.header, 3 + (view.error is not None or view.psf is not None)
    title = ": ".join(filter(None, (name, header.plane_name(view.index))))
    figure, grid = figures.row_of(
        count, view.counts.shape, f"{title}\n{verdict}", _CUT if cut else 0
    )
    marked = "" if view.features is None else f"; proven features: {len(view.features):,}"
    before, after = view.scales
    figures.show(grid[0, 0], view.counts, "input", before, header)
    figures.show(grid[0, 1], view.result, f"result{marked}", after, header, unit=view.unit)
    ring(grid[0, 1], view.features or [])
    figures.show_residual(grid[0, 2], view.residual, "residual: should be noise alone", header)
    if view.error is not None:
        scale = grey_scale(view.error)._replace(low=0)
        figures.show(grid[0, 3], view.error, "standard error", scale, header, "magma", view.unit)
    if view.psf is not None:
        peak = GreyScale(0, view.psf.max(), 0.5)
        focus = view.psf[len(view.psf) // 2]
        figures.show(
            grid[0, 3], focus, "the PSF as used", peak, header, "magma", "share of the light"
        )
    if cut:
        along = AXIS_NAMES[header.plane_axes[cut.axis]].replace("unnamed", "plane")
        for axes, image, scale in zip(grid[1], cut.images, view.scales, strict=False):
            _show_cut(axes, image, scale, cut.stride, "gray")
            axes.set(ylabel=along, title=f"a cut through row {cut.row}")
        for axes in grid[1, 2:]:
            axes.set_visible(False)
        if view.psf is not None:
            _show_cut(grid[1, 3], view.psf[:, view.psf.shape[1] // 2], peak, 1, "magma")
            grid[1, 3].set(ylabel=along, title="a cut through the PSF", visible=True)
    figures.save(figure, path)


def _show_cut(axes: Axes, image: np.ndarray, scale: GreyScale, stride: int, colours: str) -> None:
    extent = (-0.5, image.shape[1] - 0.5, stride * len(image) - 0.5, -0.5)
    axes.imshow(
        image, colours, figures.norm(scale), aspect="auto", interpolation="nearest", extent=extent
    )
    axes.set(xticks=[], facecolor=figures.MISSING)
    axes.locator_params(axis="y", integer=True)
