"""Marking features and labels on axes that show their plane by `imshow`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PatchCollection
from matplotlib.patches import Circle, Rectangle

from ..measuring.rows import Row

COLOUR = "#33dd66"
_STYLES: dict[str, dict[str, Any]] = {
    "spot": {"edgecolor": COLOUR, "linewidth": 0.9},
    "extended": {"edgecolor": "#ffb300", "linewidth": 0.7, "linestyle": "--"},
}
_MOST_NUMBERS = 30


def visible_radius(row: Row, extent: float) -> float:
    """Enough to be seen in a picture that is `extent` pixels long."""
    return max(row.radius, extent / 100)


def ring(axes: Axes, rows: Sequence[Row]) -> None:
    """Ring each feature, so that even the smallest can be seen."""
    extent = max(abs(end - start) for start, end in (axes.get_xlim(), axes.get_ylim()))
    _mark(axes, rows, [Circle((row.x, row.y), visible_radius(row, extent)) for row in rows])


def square(axes: Axes, rows: Sequence[Row]) -> None:
    """Draw each spot as a point, and the square in which any other feature was measured."""
    points(axes, np.reshape([(r.x, r.y) for r in rows if r.kind == "spot"], (-1, 2)))
    corners = [((row.left or 0) - 0.5, (row.top or 0) - 0.5) for row in rows]
    pairs = zip(corners, rows, strict=True)
    _mark(axes, rows, [Rectangle(at, *[r.size * (r.kind != "spot")] * 2) for at, r in pairs])


def points(axes: Axes, places: np.ndarray) -> None:
    """Small rings at (x, y), which shrink as they grow in number."""
    size = np.clip(70 / np.sqrt(len(places) + 1), 2, 8)
    style = {"markersize": size, "markeredgewidth": size / 9, "markerfacecolor": "none"}
    axes.plot(*places.T, "o", color=COLOUR, scalex=False, scaley=False, **style)


def _mark(axes: Axes, rows: Sequence[Row], shapes: Sequence[Circle | Rectangle]) -> None:
    """Extended regions are dashed. If the spots are few, they get their numbers."""
    for kind, style in _STYLES.items():
        own = [shape for row, shape in zip(rows, shapes, strict=True) if row.kind == kind]
        axes.add_collection(PatchCollection(own, facecolor="none", **style), autolim=False)
    upright = "top" if axes.yaxis_inverted() else "bottom"
    spots = [row for row in rows if row.kind == "spot"]
    for row in spots if len(spots) <= _MOST_NUMBERS else ():
        _number(axes, row, row.radius, va=upright)


def outline(axes: Axes, labels: np.ndarray, rows: Sequence[Row]) -> None:
    """Draw the pixels' edges at which the label changes, and number the first labels."""
    padded = np.pad(labels, 1)
    for axis, along in ((0, (1, 0)), (1, (0, 1))):
        starts = np.argwhere(np.diff(padded, axis=axis))[:, ::-1] - 0.5 - along
        edges = LineCollection(list(np.stack([starts, starts + along], axis=1)))
        edges.set(color=COLOUR, linewidth=0.9)
        axes.add_collection(edges, autolim=False)
    for row in rows[:_MOST_NUMBERS]:
        _number(axes, row, 0, va="center", ha="center")


def _number(axes: Axes, row: Row, shift: float, va: str, ha: str = "left") -> None:
    text = axes.text(row.x + shift, row.y + shift, str(row.label), color=COLOUR, size=8)
    text.set(va=va, ha=ha, clip_on=True, in_layout=False)
