"""The panel. It gathers the settings, hands the work to `jobs`, and shows what comes back."""

import re
from collections.abc import Callable, Sequence
from html import escape
from pathlib import Path
from typing import Any

import napari
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import (
    QApplication,
    QCheckBox,
    QComboBox,
    QFileDialog,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QProgressBar,
    QPushButton,
    QScrollArea,
    QSpinBox,
    QTabWidget,
    QWidget,
)

from .._atomic import write_text
from ..config import Config, load_config, nearest_preset, nested
from ..config.yaml_reader import yaml_text
from ..errors import InputError
from ..io.source import AXIS_NAMES
from . import showing
from .forms import (
    LABELS,
    NOISE_FIELDS,
    PRESETS,
    Fields,
    LayerChoice,
    PsfForm,
    command_line,
)
from .layers import axes_of, channels_of, image_of, visible_part
from .worker import Worker, explained

_TASKS = ("Denoise", "Deconvolve", "Audit", "Measure")


def _text() -> QLabel:
    label = QLabel(wordWrap=True)
    label.setTextFormat(Qt.TextFormat.RichText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    return label


def _say(label: QLabel, lines: list[str], certified: bool = True) -> None:
    """A setting that has a field goes by that field's name."""
    worded = [
        re.sub(r"\w+\.\w+", lambda key: f'"{LABELS[key[0]]}"' if key[0] in LABELS else key[0], line)
        for line in lines
    ]
    first, *rest = [escape(line[:1].upper() + line[1:]) for line in worded] or [""]
    colour = "" if certified else ' style="color:#ff7b6b"'
    label.setText("<br>".join([f"<b{colour}>{first}</b>", *rest]))


def _form(*rows: Any) -> QWidget:
    widget = QWidget()
    form = QFormLayout(widget)
    for row in rows:
        form.addRow(*row) if isinstance(row, tuple) else form.addRow(row)
    return widget


class Panel(QScrollArea):
    """Denoise, deconvolve, audit and measure a layer of photon counts or of a camera's values."""

    def __init__(self, napari_viewer: napari.Viewer):
        super().__init__(widgetResizable=True)
        self.viewer = viewer = napari_viewer
        self.worker, self.kept = Worker(self), dict[str, Any]()  # loaded settings without a field
        self._job: dict[str, Any] = {}  # the last one, for its noise model
        self.source = LayerChoice(viewer, lambda layer: showing.MADE not in layer.metadata)
        self.noise, self.curve, self.camera = _text(), showing.Curve(), Fields(NOISE_FIELDS)
        self.preset, self.along, self.tasks = QComboBox(), QComboBox(), QTabWidget()
        self.preset.addItems(PRESETS)
        self.preset.setCurrentText("default")
        self.error, self.psf = QCheckBox("also each pixel's standard error"), PsfForm(viewer)
        self.candidate = LayerChoice(
            viewer, lambda layer: layer.metadata.get(showing.MADE) not in ("preview", "audit")
        )
        self.through_psf = QCheckBox("it is deconvolved: blur it with that tab's PSF")
        self.every = QCheckBox("run on all channels of this image")
        self.max_size, self.table = (
            QSpinBox(maximum=9999),
            showing.FeatureTable(viewer),
        )
        self.max_size.setSpecialValueText("any")
        self.within = LayerChoice(
            viewer, lambda x: isinstance(x, napari.layers.Labels), "no labels"
        )
        pages = (
            _form(self.error),
            self.psf,
            _form(("candidate", self.candidate), self.through_psf),
            _form(("largest size in pixels", self.max_size), ("count spots in", self.within)),
        )
        for page, name in zip(pages, _TASKS, strict=True):
            self.tasks.addTab(page, name)
        self.bar, self.message, self.buttons = (
            QProgressBar(maximum=1000),
            _text(),
            dict[str, QPushButton](),
        )
        self._later = QTimer(self, singleShot=True)
        self._later.timeout.connect(self.bar.reset)
        self.setWidget(
            _form(
                ("layer", self.source),
                *(self.noise, self.curve, self.camera),
                *(
                    ("preset", self.preset),
                    ("link planes along", self.along),
                    self.tasks,
                    self.every,
                ),
                self._row(Preview=self.preview, Run=self.run, Cancel=self.cancel),
                *(self.bar, self.message, self.table),
                self._row(Save=self.save, Load=self.load, Command=self.command),
            )
        )
        self.setMinimumWidth(400)
        self.buttons["Save"].setToolTip("Save these settings as YAML, for --config.")
        self.buttons["Command"].setToolTip("Copy the command that repeats this on a folder.")
        self.worker.advanced.connect(lambda share: self.bar.setValue(round(1000 * share)))
        self.worker.failed.connect(self._failed)
        self.source.currentIndexChanged.connect(self._layer_changed)
        self.tasks.currentChanged.connect(self._refresh)
        for line in self.camera.lines.values():
            line.editingFinished.connect(self.fit)
        self._running = False
        self._layer_changed()

    @property
    def task(self) -> str:
        return _TASKS[self.tasks.currentIndex()]

    @property
    def is_sharp(self) -> bool:
        return self.task == "Deconvolve" or (self.task == "Audit" and self.through_psf.isChecked())

    def config(self, with_psf: bool) -> Config:
        values = {k: v for k, v in self.kept.items() if with_psf or not k.startswith("psf.")}
        values |= self.camera.values() | (self.psf.values() if with_psf else {})
        along = self.along.currentData()
        values |= {} if along == "auto" else {"stack.along": along}
        return load_config(nested(values) | {"base": self.preset.currentText()})

    def fit(self) -> None:
        """Show the noise model. It waits while a run goes on."""
        if self.source.layer is not None and not self._running:
            _say(self.noise, ["Fitting the noise model…"])
            visible = visible_part(self.viewer, self.source.layer)
            self._start(
                lambda job, progress: job.noise(visible, progress), self._fitted, sharp=False
            )

    def preview(self) -> None:
        layer, error = self.source.layer, self.error.isChecked()
        visible = visible_part(self.viewer, layer)
        self._run(lambda job, progress: job.preview(visible, error, progress), "preview")

    def run(self) -> None:
        if self.task == "Measure":
            size, cells = self.max_size.value() or None, self.within.layer
            labels = cells and (cells.data[0] if cells.multiscale else cells.data)
            self._run(lambda job, progress: job.measure(size, labels, progress), "features")
        elif self.task != "Audit":
            error = self.error.isChecked()
            layers = channels_of(self.viewer, self.source.layer) if self.every.isChecked() else []
            self._run(
                lambda job, progress: job.run(error, progress), f"{self.task.lower()}d", layers
            )
        elif self.candidate.layer is self.source.layer:
            raise InputError(
                "choose another layer as the candidate: a denoised version of the counts"
            )
        else:
            candidate = image_of(self.candidate.layer)
            self._run(lambda job, progress: job.audit(candidate, progress), "audit")

    def cancel(self) -> None:
        self.worker.cancel()
        self._ended(["Cancelled."])

    def save(self) -> None:
        preset, changes = nearest_preset(self.config(with_psf=self.is_sharp), PRESETS)
        name, _ = QFileDialog.getSaveFileName(self, "Save the settings", "settings.yaml", "*.yaml")
        if name:
            write_text(Path(name), yaml_text({"version": 1, "base": preset} | nested(changes)))
            _say(self.message, [f"The settings are in {name}."])

    def load(self) -> None:
        if name := QFileDialog.getOpenFileName(self, "Load settings", "", "*.yaml *.yml")[0]:
            preset, changes = nearest_preset(load_config(name), PRESETS)
            self.preset.setCurrentText(preset)
            for form in (self.camera, self.psf):
                form.show_values(changes)
            along = changes.pop("stack.along", "auto")
            if self.along.findData(along) < 0:
                self.along.addItem(str(along), along)
            self.along.setCurrentIndex(self.along.findData(along))
            self.kept = {key: value for key, value in changes.items() if key not in LABELS}
            others = [f"It also sets {', '.join(self.kept)}."] if self.kept else []
            _say(self.message, [f"Loaded {Path(name).name}.", *others])
            self.fit()

    def command(self) -> None:
        words = {
            "Denoise": ["denoise", "raw", "results"],
            "Deconvolve": ["deconvolve", "raw", "results"],
            "Audit": ["audit", "raw", "results"],
            "Measure": ["measure", "raw", "features.csv"],
        }[self.task]
        if self.task == "Denoise" and self.error.isChecked():
            words.append("--error")
        if self.task == "Measure" and self.max_size.value():
            words += ["--max-size", str(self.max_size.value())]
        if self.is_sharp and (psf := self.psf.layer) is not None:
            if not psf.source.path:
                raise InputError(
                    "the command needs the PSF as a file: save its layer, and open that"
                )
            words += ["--psf", psf.source.path]
        line = command_line(words, self.config(self.is_sharp))
        QApplication.clipboard().setText(line)
        self.message.setText(
            f"Copied. Put your folder in the place of raw:<br><tt>{escape(line)}</tt>"
        )

    def _row(self, **actions: Callable[[], None]) -> QHBoxLayout:
        row = QHBoxLayout()
        for name, action in actions.items():
            self.buttons[name] = QPushButton(name)
            self.buttons[name].clicked.connect(lambda _=False, action=action: self._guarded(action))
            row.addWidget(self.buttons[name])
        return row

    def _guarded(self, action: Callable[[], object]) -> None:
        try:
            action()
        except Exception as error:
            _say(self.message, [explained(error)], certified=False)

    def _start(
        self,
        work: Callable[[Any, Any], Any],
        done: Callable[[Any], None],
        sharp: bool,
        layer: Any = None,
    ) -> None:
        try:
            config, layer = self.config(sharp), layer or self.source.layer
        except ValueError as error:
            return self._failed(str(error).removeprefix("config: "))
        image, psf = image_of(layer), self.psf.layer if sharp else None
        arguments = (image, config, sharp, psf and image_of(psf))
        named, last = config.detector.model_fields_set, self._job
        key = (
            id(layer.data),
            image.axes,
            image.metadata,
            config,
            named,
            sharp,
            psf and id(psf.data),
        )

        def job(progress: Any) -> Any:
            from .jobs import LayerJob  # torch takes seconds to import

            if last.get("key") != key or not self._running:  # a new fit sees the data anew
                last.update(key=key, job=LayerJob(*arguments))
            return work(last["job"], progress)

        self.worker.start(job, done)

    def _run(
        self,
        work: Callable[[Any, Any], Any],
        word: str,
        layers: Sequence[Any] = (),
        before: tuple[list[str], bool] = ([], True),
    ) -> None:
        """On the `layers` in turn, or on the chosen one. `before` is the verdict so far."""
        layer, *later = layers or [self.source.layer]
        same_units = "detector.exposure" not in self.kept

        def done(display: Any) -> None:
            showing.add_images(self.viewer, layer, display, word, same_units)
            if display.rows is not None:
                showing.add_points(self.viewer, layer, display.rows)
                self.table.fill(layer, display.rows)
            if word.endswith("ed"):
                self.candidate.setCurrentText(
                    next(x.name for x in reversed(self.viewer.layers) if x.visible)
                )
            text = (
                [f"{layer.name}: {display.text[0]}", *display.text[1:]] if layers else display.text
            )
            lines = [*before[0], *text] if display.certified else [*text, *before[0]]
            said = (lines, before[1] and display.certified)
            self._run(work, word, later, said) if later else self._ended(*said)

        self._running = True
        _say(self.message, ["Working… The first run also compiles for some seconds."])
        self._refresh()
        self._start(work, done, self.is_sharp, layer)

    def _fitted(self, display: Any) -> None:
        _say(self.noise, display.text, display.certified)
        self.curve.show_fit(display.calibration)
        self.bar.reset()

    def _failed(self, text: str) -> None:
        if self._running:
            self._ended([text], certified=False)
        else:
            _say(self.noise, [text], certified=False)
            self.curve.show_fit(None)

    def _ended(self, lines: list[str], certified: bool = True) -> None:
        self._running = False
        _say(self.message, lines, certified)
        self._refresh()
        if "Fitting" in self.noise.text():  # the run took the fit's place
            self.fit()

    def _layer_changed(self, _: object = None) -> None:
        layer = self.source.layer
        self.message.clear()
        self.table.hide()
        self.along.clear()
        self.along.addItem("depth or time, if there is one", "auto")
        self.along.addItem("nothing", "none")
        for axis, letter in enumerate(axes_of(layer).partition("YX")[0] if layer else ""):
            self.along.addItem(
                f"axis {axis} ({AXIS_NAMES[letter]})", axis if letter == "Q" else letter
            )
        if layer is None:
            self._job.clear()
            _say(self.noise, ["Open an image, or choose File > Open Sample > Poisson ALM."])
            self.curve.show_fit(None)
        self._refresh()
        self.fit()

    def _refresh(self, _: object = None) -> None:
        ready = self.source.layer is not None and not self._running
        self.buttons["Run"].setEnabled(ready)
        self.buttons["Preview"].setEnabled(ready and self.task in _TASKS[:2])
        several = ready and len(channels_of(self.viewer, self.source.layer)) > 1
        self.every.setEnabled(several and self.task in _TASKS[:2])
        self.buttons["Cancel"].setEnabled(self._running)
        for widget in (self.source, self.camera):
            widget.setEnabled(not self._running)
        # A reset repaints the window at once, which crashes napari while its layers change.
        self._later.start()
