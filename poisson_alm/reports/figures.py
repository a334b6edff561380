"""Pictures of results and audits. They use no pyplot, so they need no display and keep no state."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse, Rectangle

from .._atomic import atomic_path
from . import FIGURE_MARK

if TYPE_CHECKING:
    from ..multiscale.findings import Region

_PANEL = 4.2  # inches
_CUT = 2.4  # inches
_COLOURS = {"too bright": "#ff5533", "too dim": "#33bbff"}


def save(figure: Figure, path: Path, dpi: int = 100) -> None:
    kind = path.suffix[1:].lower() or "png"
    marked: Any = {"metadata": {"Software" if kind == "png" else "Creator": FIGURE_MARK}}
    marked = {"pil_kwargs": {"comment": FIGURE_MARK}} if kind == "jpg" else marked
    with atomic_path(path) as partial:
        figure.savefig(partial, format=kind, dpi=dpi, **marked)


def display_scale(image: np.ndarray, offset: float = 0.0) -> PowerNorm:
    """Linear, or the square root where a few bright pixels would leave the rest black."""
    finite = image[np.isfinite(image)].astype(np.float64)
    low, middle, high = np.percentile(finite, (0.1, 75, 99.9)) if finite.size else (0.0, 1.0, 1.0)
    if high - low <= 0.2 * (light := abs(high - offset)):  # a flat image: leave room for its noise
        low, high = low - 0.5 * light, high + 0.5 * light + 1e-30 + 1e-9 * abs(high)
    return PowerNorm(0.5 if middle - low < 0.25 * (high - low) else 1.0, low, high, clip=True)


def panels(
    images: Mapping[str, np.ndarray], scale: PowerNorm, extra: int = 0, origin: Any = "upper"
) -> Figure:
    """Images side by side on one grey scale, and `extra` empty panels."""
    height, width = next(iter(images.values())).shape
    count, tall = len(images) + extra, _PANEL * min(max(height / width, 0.3), 2)
    figure = Figure(figsize=(_PANEL * count + 0.7 * extra, tall + 0.5), layout="constrained")
    for axes in figure.subplots(1, count, squeeze=False).flat:
        axes.set(xticks=[], yticks=[], facecolor="#30303f")
    for axes, (title, image) in zip(figure.axes, images.items(), strict=False):
        axes.imshow(image.astype(np.float64), cmap="gray", norm=scale, origin=origin)
        axes.set_title(title)
    return figure


def _signed(axes: Axes, values: np.ndarray, title: str, limit: float, origin: Any) -> None:
    shown = axes.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, origin=origin)
    axes.set_title(title)
    axes.figure.colorbar(shown, ax=axes, shrink=0.8)


def preview(
    counts: np.ndarray,
    result: np.ndarray,
    residual: np.ndarray,
    shown: np.ndarray,
    offset: float,
    origin: str = "upper",
) -> Figure:
    """`shown` is the result as the detector would see it, which sets the input's grey scale."""
    figure = panels({"input": counts, "result": result}, display_scale(shown, offset), 1, origin)
    figure.axes[1].images[0].set_norm(display_scale(result, offset))
    _signed(figure.axes[2], residual, "standardised residual", 4, origin)
    return figure


def add_cuts(figure: Figure, cuts: np.ndarray, where: str, along: str, stride: int) -> None:
    """Below a preview's input and result: `cuts` holds one row of each from many planes."""
    above, (width, height) = figure.axes[:3], figure.get_size_inches()
    figure.set_size_inches(width, height + _CUT)
    grid = figure.add_gridspec(2, 3, height_ratios=(height, _CUT))
    for column, axes in enumerate(above):
        axes.set_subplotspec(grid[0, column])
    extent = (-0.5, cuts.shape[2] - 0.5, stride * cuts.shape[1] - 0.5, -0.5)
    for column, cut in enumerate(cuts.astype(np.float64)):
        axes = figure.add_subplot(grid[1, column])
        shown = axes.imshow(cut, "gray", aspect="auto", interpolation="nearest", extent=extent)
        shown.set_norm(above[column].images[0].norm)
        axes.set(xticks=[], ylabel=along, title=f"a cut through {where}", facecolor="#30303f")


def audit_figure(
    counts: np.ndarray,
    candidate: np.ndarray,
    signed: np.ndarray,
    regions: Sequence[tuple[int, "Region"]],
    rounded: bool = False,
    origin: str = "upper",
) -> Figure:
    """`regions` come with their numbers in the table; `rounded` draws them as ellipses."""
    figure = panels({"counts": counts, "candidate": candidate}, display_scale(counts), 1, origin)
    figure.axes[1].images[0].set_norm(display_scale(candidate))
    limit = max(float(np.abs(signed).max()), 1.0)
    _signed(figure.axes[2], signed, "too dim (blue), too bright (red)", limit, origin)
    for axes in figure.axes[:2]:
        for number, region in regions:
            colour = _COLOURS[region.kind]
            left, top, size = region.left - 0.5, region.top - 0.5, (region.width, region.height)
            centre = (left + region.width / 2, top + region.height / 2)
            outline = Ellipse(centre, *size) if rounded else Rectangle((left, top), *size)
            outline.set(fill=False, edgecolor=colour, linewidth=1.2)
            axes.add_patch(outline)
            axes.text(left + region.width + 1, top, str(number), color=colour, clip_on=True)
    return figure
