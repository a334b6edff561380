"""What the panel does, as plain calls of the one pipeline. They run off the viewer's thread."""

import math
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._progress import Progress, tracking
from ..alm.trainer import own_mode
from ..config import Config, load_config
from ..detector.arrays import Index
from ..errors import ConfigError, InputError
from ..io import Image
from ..measuring.rows import Row
from ..notes import Notes, Topic
from ..pipeline.auditing import audit_planes
from ..pipeline.calibrating import Calibration, calibration_of
from ..pipeline.deconvolving import Deconvolver
from ..pipeline.denoising import Denoiser
from ..pipeline.loop import run
from ..pipeline.measuring import Measurer, object_numbers
from ..pipeline.source import PlaneSource
from .layers import Visible

# Pixels that a preview takes at most, so that it needs about a second: denoised, and deconvolved.
_PREVIEW, _SHARP_PREVIEW = 448**2, 224**2
_ROUND = 32
_NEIGHBOURS = 5  # planes on either side, in the preview of a 3-D deconvolution
_FAILED_CHECK = "Not certified: the data do not agree with the noise model."


@dataclass
class Outcome:
    """`images` are in the layer's axes, from its pixel `origin` on. `text` is for the user."""

    text: list[str]
    sound: bool = True
    images: dict[str, np.ndarray] = field(default_factory=dict)
    origin: tuple[int, ...] | None = None
    rows: list[Row] | None = None
    calibration: Calibration | None = None


@dataclass
class Job:
    """One layer with its settings. It keeps the noise model, so that a preview need not fit it.

    `sharp` means that the image is to be deconvolved, by `psf` or else by the config's.
    """

    image: Image
    config: Config
    sharp: bool = False
    psf: Image | None = None

    @cached_property
    def _source(self) -> PlaneSource:
        if self.config.solver.kind == "nadam":  # torch's optimisers crash a process that has OpenGL
            raise ConfigError("the NAdam presets cannot run inside napari: use the command")
        source = PlaneSource.of_array(self.image, self.config, {}, links=True, lazy=True)
        return source.with_psf(self.psf) if self.sharp else source

    def _fresh(self) -> PlaneSource:
        source = self._source.afresh()
        source.notes.extend(self._source.notes)
        return source

    def _planes(self, visible: Visible) -> list[Index]:
        colours = self._source.layout.leading[len(visible.index) :]
        every = [(*visible.index, *colour) for colour in np.ndindex(colours)]
        return [index for index in every if not self._source.layout.is_alpha(index)]

    def _task(self, config: Config, error: bool) -> Any:
        return Deconvolver(config) if self.sharp else Denoiser(config, error=error)

    def _blank(self) -> np.ndarray:
        """On disk for a layer that is not in memory. It has the planes' order of axes."""
        shape = self._source.layout.planes_shape
        if isinstance(self.image.data, np.ndarray):
            return np.zeros(shape, np.float32)
        with tempfile.TemporaryFile() as file:  # the map keeps it alive
            return np.memmap(file, np.float32, "w+", shape=shape)

    def noise(self, visible: Visible, progress: Progress) -> Outcome:
        """The noise model that a run would use for the visible plane."""
        with tracking(progress, 1), own_mode():
            source, index = self._fresh(), self._planes(visible)[0]
            reading = source.detector.read(index, source.read(index), source.dtype)
        gain, offset, read_noise = reading.camera.values()
        model = f"Gain {gain:.3g}, offset {offset:.5g} and read noise {read_noise:.3g}"
        model = "Photon counts" if (gain, offset, read_noise) == (1, 0, 0) else model
        how = f" ({', '.join(reading.model.estimated)} estimated)".replace("_", " ")
        check = reading.model.check
        text = f"{model}{how * bool(reading.model.estimated)}. Noise check: {check}."
        found = calibration_of(reading.model, source.detector) if reading.model.fit else None
        return Outcome([text, *_told(reading.notes)], check != "failed", calibration=found)

    def preview(self, visible: Visible, error: bool, progress: Progress) -> Outcome:
        """The middle of what is visible. A learned preset gives way to `fast`."""
        source, config = self._fresh(), self.config
        if config.objective.kind == "learned":
            config = load_config(config, ["objective.fast=true", "objective.thorough=false"])
        task, planes = self._task(config, error), self._planes(visible)
        axis = source.layout.axis if self.sharp else None
        most = _PREVIEW if config.objective.fast and not self.sharp else _SHARP_PREVIEW
        most //= len(planes) * (1 if axis is None else 2 * _NEIGHBOURS)
        window = _middle(visible.window, most, source.layout.planes_shape[-2:])
        results = []
        with tracking(progress, 1), own_mode():
            for index in planes:
                lane = [index]
                if axis is not None:
                    near = range(index[axis] - _NEIGHBOURS, index[axis] + _NEIGHBOURS + 1)
                    lane = [(*index[:axis], at, *index[axis + 1 :]) for at in near]
                    lane = [at for at in lane if 0 <= at[axis] < source.layout.leading[axis]]
                readings = [source.detector.read(at, source.read(at), source.dtype) for at in lane]
                own = range(lane.index(index), lane.index(index) + 1)
                results += task([r.cropped(window) for r in readings], own, [None] * len(lane))
                source.notes.extend(readings[own[0]].notes)
                source.models.add(readings[own[0]].model)
        images, front = {}, (None,) * len(visible.index)
        for name in ("image", "error")[: 1 + (error and not self.sharp)]:
            parts = [getattr(result, name).numpy() for result in results]
            images[name] = (np.stack(parts, -1) if len(parts) > 1 else parts[0])[front]
        size = " x ".join(str(part.stop - part.start) for part in window)
        text = f"Preview of {size} pixels"
        text += ". Run may give a better picture: it uses your preset and the linked planes."
        outcome = _verdict(source, results)
        origin = (*visible.index, window[0].start, window[1].start)
        return replace(
            outcome, text=[text, *outcome.text[outcome.sound :]], images=images, origin=origin
        )

    def run(self, error: bool, progress: Progress) -> Outcome:
        source, results = self._fresh(), []
        images = {
            name: self._blank() for name in ("image", "error")[: 1 + (error and not self.sharp)]
        }
        with tracking(progress, len(source)):
            for index, values, result in run(source, self._task(self.config, error)):
                for name, image in images.items():
                    image[index] = getattr(result, name) if result else values
                results += [replace(result, image=None, error=None, history=[])] if result else []
        restored = {name: source.layout.restored(image) for name, image in images.items()}
        return replace(_verdict(source, results), images=restored)

    def audit(self, candidate: Image, progress: Progress) -> Outcome:
        source, signed = self._fresh(), self._blank()

        def keep(index: Index, findings: Any) -> None:
            signed[index] = findings.map.clip(-1e30, 1e30)

        with tracking(progress, len(source)):
            report = audit_planes(source, source.alongside(candidate, lazy=True), 0, keep)
        violated, failed = int(np.sum(report.violated)), report.noise_check == "failed"
        text = "Passed: no region disagrees with the data."
        if violated:
            text = "Passed as a whole stack; by chance," if report.passed else "Failed:"
            text += f" {violated:,} regions disagree with the data."
            text += " Red is too bright, and blue too dim."
        if self.image.axes.endswith("S"):  # the worst of the colours
            signed = np.take_along_axis(signed, np.abs(signed).argmax(-3)[..., None, :, :], -3)[
                ..., 0, :, :
            ]
        lines = [_FAILED_CHECK if failed else text, *_told(source.notes)]
        return Outcome(lines, report.passed and not failed, {"audit": signed} if violated else {})

    def measure(self, max_size: float | None, progress: Progress) -> Outcome:
        if self.image.metadata.get("result"):
            raise InputError("this layer is a denoised result, and only the counts can be measured")
        source = self._fresh()
        task, numbered = Measurer(self.config, len(source), False, max_size), object_numbers(source)
        with tracking(progress, len(source)):
            rows = [row for _, _, found in run(source, task) for row in numbered(found or [])]
        spots = sum(row.kind == "spot" for row in rows)
        text = f"Compact spots: {spots:,}. Extended regions: {len(rows) - spots:,}."
        if rows and all(model.is_trusted for model in source.models):
            text += f" With {1 - self.config.constraints.alpha:.0%} confidence, none is noise."
        return Outcome([text, *_told(source.notes)], source.noise_check != "failed", rows=rows)


def _told(notes: Notes) -> list[str]:
    """The panel shows the noise model by itself."""
    return [str(note) for note in notes if note.topic is not Topic.NOISE_MODEL]


def _middle(
    window: tuple[slice, slice], pixels: float, shape: tuple[int, ...]
) -> tuple[slice, ...]:
    """About so many pixels at most. Round sizes reuse their tests, and give the network context."""
    height, width = (part.stop - part.start for part in window)
    rows = min(height, max(math.isqrt(int(pixels)), int(pixels // width)))
    found = []
    for part, wanted, whole in zip(window, (rows, min(width, pixels // rows)), shape, strict=True):
        length = min(_ROUND * math.ceil(wanted / _ROUND), whole)
        start = min(max((part.start + part.stop - length) // 2, 0), whole - length)
        found.append(slice(start, start + length))
    return tuple(found)


def _verdict(source: PlaneSource, results: Iterable[Any]) -> Outcome:
    violated = sum(result.violated for result in results)
    text = "Passed: no region disagrees with the data. That does not prove faint details real."
    if source.psfs:
        text = "Passed: blurred again, the result fits the data. That does not check the PSF."
    if violated:
        text = f"Not certified: {violated:,} regions disagree with the data."
    failed, told = source.noise_check == "failed", source.psfs.told if source.psfs else []
    lines = [_FAILED_CHECK if failed else text, *told, *_told(source.notes)]
    return Outcome(lines, not (failed or violated))
