"""The panel's fields, and the settings that they stand for."""

import json
import shlex
from collections.abc import Callable
from typing import Any

from napari.layers import Image, Labels
from qtpy.QtWidgets import QComboBox, QFileDialog, QFormLayout, QLineEdit, QPushButton, QWidget

from ..config import Config, nearest_preset
from ..config.psf import IMMERSIONS
from ..settings import FLAGS

PRESETS = ("fast", "default", "best", "untrained", "smooth")
# Each key's label and hint. An empty field leaves its key unset.
NOISE_FIELDS = {
    "detector.gain": ("gain", "ADU per photon"),
    "detector.offset": ("offset", "ADU"),
    "detector.read_noise": ("read noise", "ADU"),
    "detector.excess_noise": ("excess noise", "1.41 for an EMCCD"),
}
_PSF_FIELDS = {
    "a Gaussian": {"psf.fwhm": ("FWHM", "pixels: 2.5, or Z, Y, X")},
    "the optics": {
        "psf.microscope": ("microscope", "widefield or confocal"),
        "psf.na": ("NA", "the file's, if empty"),
        "psf.wavelength": ("emission", "nm"),
        "psf.immersion": ("immersion", ", ".join(IMMERSIONS)),
        "psf.pixel_size": ("pixel size", "µm: X, or Z, Y, X"),
    },
    "a file": {"psf.file": ("PSF file", "an image of a bead")},
    "a layer": {},
}
LABELS = {
    key: label
    for fields in (NOISE_FIELDS, *_PSF_FIELDS.values())
    for key, (label, _) in fields.items()
}


class LayerChoice(QComboBox):
    """The viewer's images. It offers labels too, since napari takes 32-bit counts for those.

    With a text for `none`, that comes first and is chosen at the start.
    """

    def __init__(
        self, viewer: Any, offered: Callable[[Any], bool] = lambda layer: True, none: str = ""
    ):
        super().__init__()
        self.viewer, self.offered, self.none, self.layers = viewer, offered, none, list[Any]()
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        for event in (viewer.layers.events.inserted, viewer.layers.events.removed):
            event.connect(self.refresh)
        self.refresh()

    @property
    def layer(self) -> Any:
        return self.layers[self.currentIndex()] if self.layers else None

    def refresh(self, _: object = None) -> None:
        before = self.layer
        self.blockSignals(True)
        self.layers = [None] if self.none else []
        self.layers += [
            x for x in self.viewer.layers if isinstance(x, Image | Labels) and self.offered(x)
        ]
        self.clear()
        self.addItems([layer.name if layer else self.none for layer in self.layers])
        self.setCurrentIndex(
            self.layers.index(before) if before in self.layers else len(self.layers) - 1
        )
        self.blockSignals(False)
        for layer in filter(None, self.layers):
            layer.events.name.connect(self.refresh)
        if self.layer is not before:
            self.currentIndexChanged.emit(self.currentIndex())


class Fields(QWidget):
    """A line of text for each of some config keys."""

    def __init__(self, fields: dict[str, tuple[str, str]]):
        super().__init__()
        self.form, self.lines = QFormLayout(self), {key: QLineEdit() for key in fields}
        self.form.setContentsMargins(0, 0, 0, 0)
        for key, (label, hint) in fields.items():
            self.lines[key].setPlaceholderText(hint)
            self.form.addRow(label, self.lines[key])

    def values(self) -> dict[str, Any]:
        texts = {key: line.text().strip() for key, line in self.lines.items()}
        values: dict[str, Any] = {key: text for key, text in texts.items() if text}
        return values | {key: text.split("; ") for key, text in values.items() if key == "psf.file"}

    def show_values(self, given: dict[str, Any]) -> None:
        for key, line in self.lines.items():
            value = given.get(key, ())
            parts = value if isinstance(value, tuple | list) else [value]
            line.setText(("; " if key == "psf.file" else ", ").join(map(str, parts)))


class PsfForm(QWidget):
    """The PSF, in one of four ways."""

    def __init__(self, viewer: Any):
        super().__init__()
        self.kind, self.choice, form = QComboBox(), LayerChoice(viewer), QFormLayout(self)
        self.kind.addItems(list(_PSF_FIELDS))
        self.pages = {kind: Fields(fields) for kind, fields in _PSF_FIELDS.items()}
        self.pages["a layer"].form.addRow("PSF layer", self.choice)
        browse = QPushButton("Choose a file…")
        self.pages["a file"].form.addRow("", browse)
        browse.clicked.connect(self._browse)
        form.addRow("PSF from", self.kind)
        for page in self.pages.values():
            form.addRow(page)
        self.kind.currentTextChanged.connect(self._turn)
        self._turn(self.kind.currentText())

    @property
    def layer(self) -> Any:
        return self.choice.layer if self.kind.currentText() == "a layer" else None

    def values(self) -> dict[str, Any]:
        optics = {"psf.microscope": "auto"} if self.kind.currentText() == "the optics" else {}
        return optics | self.pages[self.kind.currentText()].values()

    def show_values(self, given: dict[str, Any]) -> None:
        for kind, page in self.pages.items():
            page.show_values(given)
            if page.values().keys() - {"psf.pixel_size"}:
                self.kind.setCurrentText(kind)

    def _turn(self, chosen: str) -> None:
        for kind, page in self.pages.items():
            page.setVisible(kind == chosen)

    def _browse(self) -> None:
        if name := QFileDialog.getOpenFileName(self, "The PSF")[0]:
            self.pages["a file"].lines["psf.file"].setText(name)


def command_line(words: list[str], config: Config) -> str:
    """`words` are the command and its paths."""
    preset, changes = nearest_preset(config, PRESETS)
    words = ["poisson-alm", *words, *([] if preset == "default" else ["--preset", preset])]
    for key, value in changes.items():
        if key == "psf.file":
            words += [word for name in value for word in ("--psf", name)]
        elif key in FLAGS:
            parts = value if isinstance(value, tuple) else [value]
            words += [FLAGS[key], ",".join(map(str, parts))]
        else:
            words += ["--set", f"{key}={json.dumps(value)}"]
    return shlex.join(words)
