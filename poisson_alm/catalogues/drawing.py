"""The figure of a measurement: the counts, and the denoised picture with what was measured."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import figures
from ..detector.arrays import Index
from ..io import Header
from ..measuring import Row
from ..measuring.api import Meter
from ..measuring.rings import outline, ring
from ..solving import Job

_MOST_TRACES = 8


class Sketch:
    """Of the planes that pass by, keeps the one with the most significant row, and some traces."""

    def __init__(self) -> None:
        self.strongest = -np.inf
        self.shown: tuple[Meter, Header, Index, np.ndarray, Sequence[Row]] | None = None
        self.traces: dict[int, list[tuple[float, ...]]] = defaultdict(list)
        self.planes = 0

    def see(
        self, meter: Meter, header: Header, index: Index, values: np.ndarray, rows: Sequence[Row]
    ) -> None:
        strongest = max((row.significance for row in rows if row.pixels), default=-np.inf)
        if self.shown is None or strongest > self.strongest:
            self.strongest, self.shown = strongest, (meter, header, index, values, rows)
        for row in rows if meter.labels else ():
            if row.label in self.traces or len(self.traces) < _MOST_TRACES:
                self.traces[row.label].append((self.planes, row.flux, row.low, row.high))
        self.planes += 1

    def draw(self, path: Path) -> None:
        assert self.shown is not None
        meter, header, index, values, rows = self.shown
        job = Job(meter.config, meter.detector, torch.float32)
        result = job.solve(index, job.read(index, values), None, {})
        denoised = result.image.numpy()
        what = (
            f"{len(rows):,} {'label' if meter.labels else 'proven feature'}{'s' * (len(rows) != 1)}"
        )
        pictures = {f"counts, plane {list(index)}" if index else "counts": values}
        pictures[f"denoised, with {what}"] = denoised
        traced = self.planes > 1 and bool(self.traces)
        figure = figures.panels(pictures, figures.display_scale(values), traced, header.origin)
        figure.axes[1].images[0].set_norm(figures.display_scale(denoised, result.offset))
        if meter.labels:
            outline(figure.axes[1], meter.labels(index).image(), rows)
        else:
            ring(figure.axes[1], rows)
        if traced:
            self._draw_traces(_with_ticks(figure, figure.axes[2]))
        figures.save(figure, path, dpi=150)

    def _draw_traces(self, axes: Axes) -> None:
        for label, trace in self.traces.items():
            plane, flux, low, high = np.array(trace).T
            (line,) = axes.plot(plane, flux, marker=".", linewidth=1, label=str(label))
            axes.fill_between(plane, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
        axes.set(xlabel="plane", title="flux, with its interval")
        axes.locator_params(axis="x", integer=True)
        axes.legend(title="label", fontsize=8, ncols=2)


def _with_ticks(figure: Figure, panel: Axes) -> Axes:
    """Plain axes in the place of a picture's."""
    place = panel.get_subplotspec()
    assert place is not None
    panel.remove()
    return figure.add_subplot(place)
