"""Marking features and labels on axes that show their plane by `imshow`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PatchCollection
from matplotlib.patches import Circle

from ..measuring.rows import Row

COLOUR = "#33dd66"
_MOST_NUMBERS = 30


def visible_radius(row: Row, extent: float) -> float:
    """Enough to be seen in a picture that is `extent` pixels long."""
    return max(row.radius, extent / 100)


def ring(axes: Axes, rows: Sequence[Row]) -> None:
    """Ring each feature, and number the most significant."""
    extent = max(abs(end - start) for start, end in (axes.get_xlim(), axes.get_ylim()))
    circles = [Circle((row.x, row.y), visible_radius(row, extent)) for row in rows]
    rings = PatchCollection(circles, facecolor="none", edgecolor=COLOUR, linewidth=0.9)
    axes.add_collection(rings, autolim=False)
    for row, circle in zip(rows[:_MOST_NUMBERS], circles, strict=False):
        upright = "top" if axes.yaxis_inverted() else "bottom"
        _number(axes, row, 0.75 * circle.radius, va=upright)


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
