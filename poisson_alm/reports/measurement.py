"""The figure of a measurement: the counts, and the denoised picture with what was measured."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..detector.arrays import Index
from ..measuring.labels import LabelPlane
from ..measuring.rows import Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TRACES = 8


class MeasurementFigure:
    """Of the planes that pass by, keeps the one with the most significant row, and some traces."""

    def __init__(self) -> None:
        self.strongest, self.planes = -np.inf, 0
        self.traces: dict[int, list[tuple[float, ...]]] = defaultdict(list)

    def see(
        self,
        image: int,
        index: Index,
        values: np.ndarray,
        labels: LabelPlane | None,
        rows: Sequence[Row],
    ) -> None:
        strongest = max((row.significance for row in rows if row.pixels), default=-np.inf)
        if not self.planes or strongest > self.strongest:
            self.strongest, self.image, self.index = strongest, image, index
            self.shown = values, labels, rows
        for row in rows if labels else ():
            if row.label in self.traces or len(self.traces) < _MOST_TRACES:
                self.traces[row.label].append((self.planes, row.flux, row.low, row.high))
        self.planes += 1

    def draw(self, path: Path, denoised: np.ndarray, offset: float, origin: str) -> None:
        """`denoised` is the result for the plane at `index` of `image`."""
        from . import figures  # Matplotlib is slow to import
        from .rings import outline, ring

        values, labels, rows = self.shown
        kind = "proven feature" if labels is None else "label"
        pictures = {f"counts, plane {list(self.index)}" if self.index else "counts": values}
        pictures[f"denoised, with {len(rows):,} {kind}{'s' * (len(rows) != 1)}"] = denoised
        traced = self.planes > 1 and bool(self.traces)
        figure = figures.panels(pictures, figures.display_scale(values), traced, origin)
        figure.axes[1].images[0].set_norm(figures.display_scale(denoised, offset))
        if labels is None:
            ring(figure.axes[1], rows)
        else:
            outline(figure.axes[1], labels.image(), rows)
        if traced:  # plain axes, with ticks, take the place of a picture's
            (panel := figure.axes[2]).remove()
            self._draw_traces(figure.add_subplot(panel.get_subplotspec() or 133))
        figures.save(figure, path, dpi=150)

    def _draw_traces(self, axes: "Axes") -> None:
        for label, trace in self.traces.items():
            plane, flux, low, high = np.array(trace).T
            (line,) = axes.plot(plane, flux, marker=".", linewidth=1, label=str(label))
            axes.fill_between(plane, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
        axes.set(xlabel="plane", title="flux, with its interval")
        axes.locator_params(axis="x", integer=True)
        axes.legend(title="label", fontsize=8, ncols=2)
