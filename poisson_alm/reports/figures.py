"""Panels of images, each with its scales. They use no pyplot, so they need no display."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from .._atomic import atomic_path
from .._seal import BLANK
from ..io import Header
from .display import GreyScale, scale_bar

PANEL = 4.2  # inches
MISSING = "#30303f"
_PROGRAM = f"poisson_alm figure, by Matplotlib {BLANK}"


def save(figure: Figure, path: Path, dpi: int = 100) -> None:
    kind = path.suffix[1:].lower() or "png"
    marked: Any = {"metadata": {"Software" if kind == "png" else "Creator": _PROGRAM}}
    marked = {"pil_kwargs": {"comment": _PROGRAM}} if kind == "jpg" else marked
    with atomic_path(path, sealed=True) as partial:
        figure.savefig(partial, format=kind, dpi=dpi, **marked)


def row_of(
    count: int, shape: tuple[int, ...], title: str = "", below: float = 0
) -> tuple[Figure, Any]:
    """A figure and its (rows, count) axes. A second row is `below` inches tall."""
    tall = PANEL * min(max(shape[0] / shape[1], 0.3), 2)
    figure = Figure(figsize=(PANEL * count, tall + below + 1.1), layout="constrained")
    heights = [tall, below][: 1 + bool(below)]
    grid = figure.subplots(len(heights), count, squeeze=False, height_ratios=heights)
    if title:
        # A file's name may hold bytes that are no UTF-8.
        figure.suptitle(title.encode(errors="replace").decode(), parse_math=False)
    return figure, grid


def norm(scale: GreyScale) -> PowerNorm:
    return PowerNorm(scale.power, scale.low, scale.high, clip=True)


def show(
    axes: Axes,
    image: np.ndarray,
    title: str,
    scale: GreyScale,
    header: Header | None = None,
    colours: str = "gray",
    unit: str | None = None,
) -> None:
    """With a scale bar on it, and its intensity scale below it."""
    origin: Any = header.origin if header else "upper"
    image = np.atleast_2d(image).astype(np.float64)
    thin = not 0.1 < image.shape[0] / image.shape[1] < 10
    shown = axes.imshow(image, colours, norm(scale), origin=origin, aspect="auto" if thin else None)
    axes.set(xticks=[], yticks=[], facecolor=MISSING, title=title)
    unit = (header.metadata.get("unit") if header else None) if unit is None else unit
    key = axes.figure.colorbar(shown, cax=axes.inset_axes((0, -0.06, 1, 0.03)), location="bottom")
    key.set_label(unit or "stored value", parse_math=False)
    key.set_ticks(scale.ticks(), labels=scale.labels())
    length, text = scale_bar(header, image.shape[1])
    size = {"size_vertical": image.shape[0] / 90, "fontproperties": FontProperties(size=9)}
    bar = AnchoredSizeBar(axes.transData, length, text, "lower right", 0.25, color="white", **size)
    bar.patch.set(color="black", alpha=0.55, linewidth=0)
    axes.add_artist(bar)


def show_residual(axes: Axes, residual: np.ndarray, title: str, header: Header | None) -> None:
    show(axes, residual, title, GreyScale(-4, 4), header, "RdBu_r", "standard deviations")


def panels(images: Mapping[str, np.ndarray], scale: GreyScale, unit: str = "photons") -> Figure:
    """Images side by side on one grey scale."""
    figure, [row] = row_of(len(images), next(iter(images.values())).shape)
    for axes, (title, image) in zip(row, images.items(), strict=True):
        show(axes, image, title, scale, unit=unit)
    return figure
