"""The figure of a measurement: the counts, and the denoised picture with what was measured."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..detector.arrays import Index
from ..io import Header
from ..measuring.labels import LabelPlane
from ..measuring.rows import Row
from .display import grey_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TRACES = 8


class MeasurementFigure:
    """Of the planes that pass by, keeps the one with the most significant spot, and some traces."""

    def __init__(self) -> None:
        self.strongest, self.planes = (False, -np.inf), 0
        self.traces: dict[int, list[tuple[float, ...]]] = defaultdict(list)
        self.lanes: dict[tuple[int, ...], dict[Index, np.ndarray]] = defaultdict(dict)

    def see(
        self,
        image: int,
        index: Index,
        labels: LabelPlane | None,
        rows: Sequence[Row],
        depth: int | None,
    ) -> None:
        """The planes that differ only along the axis `depth` are a z-stack."""
        spots, lane = [row for row in rows if row.kind == "spot"], {}
        if depth is not None:
            lane = self.lanes[image, *index[:depth], *index[depth + 1 :]]
            lane[index] = np.reshape([(row.x, row.y) for row in spots], (-1, 2))
        best = max((row.significance for row in spots or rows if row.pixels), default=-np.inf)
        strongest = (bool(spots), best)
        if not self.planes or strongest > self.strongest:
            self.strongest, self.image, self.index = strongest, image, index
            self.shown, self.lane = (labels, rows), lane
        for row in rows if labels else ():
            if row.label in self.traces or len(self.traces) < _MOST_TRACES:
                self.traces[row.label].append((self.planes, row.flux, row.low, row.high))
        self.planes += 1

    def draw(
        self,
        path: Path,
        values: np.ndarray,
        denoised: np.ndarray,
        projection: np.ndarray | None,
        offset: float,
        header: Header,
        unit: str | None,
    ) -> None:
        """`values` and `denoised` are those of the plane at `index` of `image`.

        `projection` is the maximum over the planes of its `lane`, and `unit` is the result's.
        """
        from . import figures  # Matplotlib is slow to import
        from .marks import outline, points, square

        (labels, rows), traced = self.shown, self.planes > 1 and bool(self.traces)
        spots = sum(row.kind == "spot" for row in rows)
        found = f"spots (green): {spots:,}; extended (dashed): {len(rows) - spots:,}"
        found = found if labels is None else f"labels: {len(rows):,}"
        panels = 2 + traced + (projection is not None)
        figure, [row] = figures.row_of(panels, denoised.shape, header.plane_name(self.index))
        figures.show(row[0], values, "counts", grey_scale(values, offset), header)
        scale = grey_scale(denoised, offset)
        figures.show(row[1], denoised, f"denoised\n{found}", scale, header, unit=unit)
        if labels is None:
            square(row[1], rows)
        else:
            outline(row[1], labels.image(), rows)
        if projection is not None:
            places = np.vstack([*self.lane.values()])
            title = f"maximum of {len(self.lane)} planes\nall their spots: {len(places):,}"
            figures.show(row[2], projection, title, grey_scale(projection, offset), header)
            points(row[2], places)
        if traced:
            self._draw_traces(row[2])
        figures.save(figure, path, dpi=150)

    def _draw_traces(self, axes: "Axes") -> None:
        for label, trace in self.traces.items():
            plane, flux, low, high = np.array(trace).T
            marker = "." if len(plane) < 60 else ""
            (line,) = axes.plot(plane, flux, marker=marker, linewidth=1, label=str(label))
            axes.fill_between(plane, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
        axes.set(xlabel="plane", title="flux, with its interval")
        axes.locator_params(axis="x", integer=True)
        axes.legend(title="label", fontsize=8, ncols=2)
