"""What the panel does, as plain calls of the one pipeline. They run off the viewer's thread."""

import math
import tempfile
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch

from .._progress import Progress, tracking
from ..config import Config, load_config
from ..detector.arrays import Index
from ..errors import ConfigError, InputError
from ..io import Image
from ..measuring.rows import Row
from ..pipeline.auditing import Audit, as_allowed
from ..pipeline.calibrating import Calibration, calibration_of
from ..pipeline.deconvolving import Deconvolve
from ..pipeline.denoising import Denoise
from ..pipeline.executor import Chunk, Operation, PlaneResult, Report, execute
from ..pipeline.instrument import fitted
from ..pipeline.measuring import Measure, numbered_rows, spots_within
from ..pipeline.sinks import Arrays
from ..pipeline.spans import Span
from ..pipeline.stack import Stack
from .layers import Visible

# Pixels that a preview takes at most, so that it needs about a second: denoised, and deconvolved.
_PREVIEW, _SHARP_PREVIEW = 448**2, 224**2
_ROUND = 32
_NEIGHBOURS = 5  # planes on either side, in the preview of a 3-D deconvolution


@dataclass
class Display:
    """What the panel shows. `images` are in the layer's axes, from its pixel `origin` on."""

    text: list[str]
    certified: bool
    images: dict[str, np.ndarray] = field(default_factory=dict)
    origin: tuple[int, ...] | None = None
    rows: list[Row] | None = None
    calibration: Calibration | None = None

    @classmethod
    def of(cls, report: Report, *remarks: str, **parts: Any) -> "Display":
        verdict = report.verdict
        lines = [f"{verdict.headline}.", verdict.meaning, *remarks, *verdict.psf]
        return cls([*lines, *map(str, report.notes)], verdict.certified, **parts)


class _Survey(Operation):
    def __call__(self, chunk: Chunk) -> list[PlaneResult]:
        return [PlaneResult({}, reading.model) for reading in chunk.solved]


@dataclass
class LayerJob:
    """One layer with its settings. It keeps the noise model, so that a preview need not fit it.

    `sharp` means that the image is to be deconvolved, by `psf` or else by the config's.
    """

    image: Image
    config: Config
    sharp: bool = False
    psf: Image | None = None

    @cached_property
    def _stack(self) -> Stack:
        if self.config.solver.kind == "nadam":  # torch's optimisers crash a process that has OpenGL
            raise ConfigError("the NAdam presets cannot run inside napari: use the command")
        stack = Stack.of_array(self.image, self.config, {}, links=True, lazy=True)
        return stack.with_psf(self.psf) if self.sharp else stack

    @cached_property
    def _fitted(self) -> Stack:
        return fitted(self._stack) if self.sharp else self._stack

    def _planes(self, visible: Visible) -> list[Index]:
        colours = self._stack.layout.leading[len(visible.index) :]
        every = [(*visible.index, *colour) for colour in np.ndindex(colours)]
        return [index for index in every if not self._stack.layout.is_alpha(index)]

    def _operation(self, config: Config, error: bool) -> Deconvolve | Denoise:
        return Deconvolve(config) if self.sharp else Denoise(config, error)

    def _blank(self) -> torch.Tensor:
        """On disk for a layer that is not in memory."""
        shape = self._stack.layout.planes_shape
        if isinstance(self.image.data, np.ndarray):
            return torch.zeros(shape, dtype=torch.float32)
        with tempfile.TemporaryFile() as file:  # the map keeps it alive
            return torch.from_numpy(np.memmap(file, np.float32, "w+", shape=shape))

    def _whole(
        self, stack: Stack, operation: Operation, progress: Progress
    ) -> tuple[Report, dict[str, np.ndarray]]:
        sink = Arrays(stack, self._blank)
        with tracking(progress, len(stack)):
            return execute(stack, operation, sink), sink.whole()

    def noise(self, visible: Visible, progress: Progress) -> Display:
        """The noise model that a run would use for the visible plane."""
        stack, index = self._stack, self._planes(visible)[0]
        with tracking(progress, 1):
            verdict, notes, models = execute(stack, _Survey(), spans=[Span([index], range(1))])
        found = calibration_of(models[index], stack.detector) if models[index].fit else None
        return Display(
            [f"{verdict.noise}.", *map(str, notes)], verdict.certified, calibration=found
        )

    def preview(self, visible: Visible, error: bool, progress: Progress) -> Display:
        """The middle of what is visible. A learned preset gives way to `fast`."""
        stack, config, planes = self._fitted, self.config, self._planes(visible)
        if config.objective.kind == "learned":
            config = load_config(config, ["objective.fast=true", "objective.thorough=false"])
        axis = stack.layout.axis if self.sharp else None
        most = _PREVIEW if config.objective.fast and not self.sharp else _SHARP_PREVIEW
        most //= len(planes) * (1 if axis is None else 2 * _NEIGHBOURS)
        window = _middle(visible.window, most, stack.layout.planes_shape[-2:])
        spans = [_around(index, axis, stack.layout.leading) for index in planes]
        operation, sink = self._operation(config, error), dict[Any, Any]()
        with tracking(progress, 1):
            report = execute(stack, operation, sink, spans=spans, window=window)
        images, front = {}, (None,) * len(visible.index)
        for name in operation.pictures:
            colours = [sink[name, index].numpy() for index in planes]
            images[name] = (np.stack(colours, -1) if len(colours) > 1 else colours[0])[front]
        size = " x ".join(str(part.stop - part.start) for part in window)
        remark = (
            f"This is a preview of {size} pixels. Run may give a better picture: it uses your "
            "preset and the linked planes."
        )
        origin = (*visible.index, window[0].start, window[1].start)
        return Display.of(report, remark, images=images, origin=origin)

    def run(self, error: bool, progress: Progress) -> Display:
        report, images = self._whole(self._fitted, self._operation(self.config, error), progress)
        return Display.of(report, images=images)

    def audit(self, candidate: Image, progress: Progress) -> Display:
        stack = as_allowed(self._stack.with_candidate(candidate, lazy=True))
        report, images = self._whole(stack, Audit.of(stack, 0), progress)
        if not report.verdict.violated:
            return Display.of(report)
        signed = images["map"]
        if self.image.axes.endswith("S"):  # the worst of the colours
            signed = np.take_along_axis(signed, np.abs(signed).argmax(-1)[..., None], -1)[..., 0]
        return Display.of(report, "Red is too bright, and blue too dim.", images={"audit": signed})

    def measure(self, max_size: float | None, labels: Any, progress: Progress) -> Display:
        """The spots are counted in each of the `labels`, if there are any."""
        if self.image.metadata.get("result"):
            raise InputError("this layer is a denoised result, and only the counts can be measured")
        stack, sink = self._stack, dict[Any, Any]()
        if labels is not None:
            stack = stack.with_labels(stack.layout.planar_map(np.asarray(labels)))
        with tracking(progress, len(stack)):
            report = execute(stack, Measure(self.config, len(stack), max_size=max_size), sink)
        rows = [row for _, found in numbered_rows(stack, report, sink) for row in found]
        counts = sorted(spots_within(report, report.figures).items())
        each = ", ".join(f"{spots:,} in label {label}" for label, spots in counts)
        remarks = [f"Spots: {each}."] if each else []
        return Display.of(report, *remarks, rows=rows)


def _around(index: Index, axis: int | None, leading: tuple[int, ...]) -> Span:
    """A plane with its neighbours along an axis."""
    if axis is None:
        return Span([index], range(1))
    near = range(
        max(index[axis] - _NEIGHBOURS, 0), min(index[axis] + _NEIGHBOURS + 1, leading[axis])
    )
    own = near.index(index[axis])
    return Span([(*index[:axis], at, *index[axis + 1 :]) for at in near], range(own, own + 1))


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
