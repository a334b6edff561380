"""Marking features on a picture."""

from collections.abc import Iterable

from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.patches import Circle

from .rows import Row

_COLOUR = "#33dd66"
_MOST_NUMBERS = 30


def ring(axes: Axes, rows: Iterable[Row], numbered: bool = True) -> None:
    """Ring each row of one plane, on axes that show it by `imshow`. The first get their labels."""
    rows = list(rows)
    smallest = max(abs(end - start) for start, end in (axes.get_xlim(), axes.get_ylim())) / 150
    circles = [Circle((row.x, row.y), max(row.size / 2 + 0.5, smallest)) for row in rows]
    rings = PatchCollection(circles, facecolor="none", edgecolor=_COLOUR, linewidth=0.9)
    axes.add_collection(rings, autolim=False)
    for row, circle in zip(rows[: _MOST_NUMBERS * numbered], circles, strict=False):
        place = (row.x + 0.75 * circle.radius, row.y + 0.75 * circle.radius)
        upright = "top" if axes.yaxis_inverted() else "bottom"
        text = axes.text(*place, str(row.label), color=_COLOUR, size=8, va=upright, clip_on=True)
        text.set_in_layout(False)
