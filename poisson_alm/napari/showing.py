"""Putting what the work has found into the viewer and the panel."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from napari.utils.colormaps import Colormap
from qtpy.QtWidgets import QTableWidget, QTableWidgetItem

from ..reports.transfer_curve import plot
from .layers import is_rgb, levels_like, placed_like, shown_like
from .reader import KEY

MADE = "poisson_alm made"  # in the metadata of a layer that the panel has added
_BLUE, _RED = (0.2, 0.7, 1), (1, 0.3, 0.2)
_SIGNED = Colormap(
    [(*_BLUE, 0.8), (*_BLUE, 0.25), (0, 0, 0, 0), (*_RED, 0.25), (*_RED, 0.8)],
    name="too dim, too bright",
    controls=[0, 0.45, 0.5, 0.55, 1],
)
_COLUMNS = (
    "plane",
    "kind",
    "z",
    "y",
    "x",
    "total",
    "total_error",
    "within",
    "size",
    "flux",
    "low",
    "high",
    "significance",
)
_MOST_ROWS = 1000


def add_images(viewer: Any, layer: Any, display: Any, word: str, same_units: bool) -> None:
    """A preview takes the place of the last one, and so does a whole result."""
    for old in [x for x in viewer.layers if x.metadata.get(MADE) == "preview"]:
        viewer.layers.remove(old)
    place = placed_like(layer, display.origin)
    for kind, data in display.images.items():
        look = shown_like(layer)
        if kind == "audit":
            look = {"colormap": _SIGNED, "contrast_limits": (-12, 12), "rgb": False}
        elif kind == "error":
            look = {"colormap": "magma", "visible": False, "rgb": is_rgb(layer)}
        elif not same_units:
            look.pop("contrast_limits", None)
        whole = display.origin is None
        viewer.add_image(
            levels_like(layer, data) if whole else data,
            name=f"{layer.name} {'standard error' if kind == 'error' else word}",
            metadata={MADE: word, KEY: layer.metadata.get(KEY, {}) | {"result": True}},
            multiscale=whole and layer.multiscale,
            **place | look,
        )
    if "image" in display.images and display.origin is None and layer.blending == "additive":
        layer.visible = False  # or the noise would be added to the result


def add_points(viewer: Any, layer: Any, rows: Sequence[Any]) -> None:
    """Spots are discs, and other features their squares. The layer's features are the table."""
    if not rows:
        return
    records = [asdict(row) | {"plane": _text(row.plane)} for row in rows]
    viewer.add_points(
        np.array([_centre(layer, row) for row in rows]),
        name=f"{layer.name} features",
        features={name: [record[name] for record in records] for name in records[0]},
        size=np.array([row.size for row in rows]),
        symbol=["disc" if row.kind == "spot" else "square" for row in rows],
        face_color="transparent",
        border_color=["#33dd66" if row.kind == "spot" else "#ffb30080" for row in rows],
        border_width=0.4,
        border_width_is_relative=False,
        projection_mode="none",
        metadata={MADE: "features"},
        **placed_like(layer),
    )


def _centre(layer: Any, row: Any) -> tuple[float, ...]:
    middle = (row.size - 1) / 2
    place = (row.top + middle, row.left + middle) if row.kind == "extended" else (row.y, row.x)
    return (*row.plane[: layer.ndim - 2], *place)


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return " ".join(map(str, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value or "")


class FeatureTable(QTableWidget):
    """The most significant features, spots first. A click on one takes the viewer there."""

    def __init__(self, viewer: Any):
        super().__init__(0, len(_COLUMNS))
        self.viewer, self.places = viewer, list[tuple[float, ...]]()
        self.setHorizontalHeaderLabels(_COLUMNS)
        self.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.setSelectionBehavior(QTableWidget.SelectionBehavior.SelectRows)
        self.setMinimumHeight(160)
        self.verticalHeader().hide()
        self.cellClicked.connect(self._visit)

    def fill(self, layer: Any, rows: Sequence[Any]) -> None:
        rows = sorted(rows, key=lambda row: (row.kind != "spot", -row.significance))[:_MOST_ROWS]
        self.setRowCount(len(rows))
        self.setVisible(bool(rows))
        self.places = [tuple(layer.data_to_world(_centre(layer, row))) for row in rows]
        for column, name in enumerate(_COLUMNS):
            texts = [_text(getattr(row, name)) for row in rows]
            self.setColumnHidden(column, not any(texts))
            for place, text in enumerate(texts):
                self.setItem(place, column, QTableWidgetItem(text))
        self.resizeColumnsToContents()

    def _visit(self, place: int, _: int) -> None:
        world, dims = self.places[place], self.viewer.dims
        dims.set_point(range(dims.ndim - len(world), dims.ndim), world)
        self.viewer.camera.center = world[-dims.ndisplay :]


class Curve(FigureCanvasQTAgg):
    """The photon transfer curve."""

    def __init__(self) -> None:
        super().__init__(Figure(figsize=(3.4, 2), layout="constrained"))
        self.setFixedHeight(170)
        self.hide()

    def show_fit(self, calibration: Any) -> None:
        self.figure.clear()
        self.setVisible(calibration is not None)
        if calibration is not None:
            axes = self.figure.add_subplot()
            plot(axes, calibration)
            axes.tick_params(labelsize=7)
            for label in (axes.xaxis.label, axes.yaxis.label):
                label.set_fontsize(8)
            axes.legend(loc="upper left", fontsize=7, frameon=False)
            self.draw_idle()
