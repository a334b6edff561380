"""`denoise`."""

import math
import os
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

import torch
from torch import Tensor

from .._kernels import lending_threads
from .._progress import Progress, steps
from ..alm.loss import TensorMap
from ..alm.trainer import Callback
from ..config import ConfigLike, Settings
from ..detector import Reading
from ..detector.arrays import Index
from ..errors import ConfigError
from ..estimates.learned.errors import standard_errors
from ..estimates.learned.inference import takes_batches
from ..estimates.stages import estimate, is_on
from ..notes import Topic
from .devices import network_device
from .executor import Chunk, PlaneResult, Window
from .long_movies import Windows, read_priors, windows_of
from .projecting import projected
from .result import ImageOperation, Result, result_of
from .spans import Span, batched, spans_along
from .stack import Stack

_NOT_LINKED = (
    "the planes are denoised one by one: only the presets fast, default and best link them"
)


def denoise(
    counts: Any,
    config: ConfigLike = "default",
    *,
    objective: TensorMap | None = None,
    callbacks: Iterable[Callback] = (),
    checkpoint: str | os.PathLike[str] | None = None,
    error: bool = False,
    progress: Progress | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """Denoise photon counts or a camera's values, and test the result against them.

    The expected photons are `exposure * image + background`. The stored values are
    `gain * photons + offset`, plus read noise.

    Args:
        counts: a NumPy array, a tensor or an `Image` of shape (..., H, W), with the values as the
            detector stored them. NaN marks a missing pixel.
        config: a preset's name such as "fast" or "best", a YAML file, a nested dict or a `Config`.
        objective: a convex function of an (H, W) tensor. The result is then the image that
            minimises it among all that pass the tests, and no network is used.
        callbacks: each is called with the trainer's state after every outer iteration.
        checkpoint: a file to resume from and to write. A stack gets one for each plane.
        error: also estimate each pixel's standard error, as `Result.error`. That is a network's
            estimate, and no part of the certificate.
        progress: called often with the planes done, as a float, and their total. An exception that
            it raises cancels the run.
        **settings: the keywords below, which every function takes.

    Keyword Args:
        gain (number, array or file): stored units (ADU) per photon. If it is left out, the values
            are taken for counts unless their noise is plainly a camera's; it is then estimated.
        offset (number, array or file): the stored value without light.
        read_noise (number, array or file): its standard deviation, in stored units.
        excess_noise (float): 1.41 for an EMCCD, and 1.1 to 1.3 for a photomultiplier.
        hot_pixels (str): "auto" fills in those that the data prove, "remove" all sharp peaks and
            cosmic rays, and "keep" none.
        stripes (str): "rows" or "columns" removes an offset that each line shares, "auto" does so
            where the data prove one, and "none" leaves all lines alone.
        saturation (float): the level at which the values are clipped.
        exposure (number, array or file): an exposure map or flat field. The result is per unit of
            it, and zero marks a missing pixel.
        background (number, array or file): expected photons that are no part of the image.
        mask (array or file): true or non-zero at the pixels to leave out.
        along (int or str): the axis whose planes help each other: depth, time or wavelength. An
            array's planes are denoised one by one without it. An `Image` is linked as its file
            would be, and takes a letter too.
        device (str): where the network runs: "auto" or a torch device. By default, where the counts
            are.

    Returns:
        The image in the input's shape, units and kind of array, with the verdict of the tests.

    Raises:
        ConfigError: a setting is unknown or out of range.
        InputError: the values cannot be used; the message names the cause.

    Examples:
        >>> import numpy as np, poisson_alm as pa
        >>> counts = np.random.default_rng(0).poisson(5, (32, 32))
        >>> result = pa.denoise(counts)
        >>> result.certified, bool(result.image.std() < counts.std() / 4)
        (True, True)
    """
    stack = Stack.of_array(counts, config, settings, links=True)
    path = None if checkpoint is None else Path(checkpoint)
    operation = Denoise(stack.config, error, path, stack.layout.device, objective, tuple(callbacks))
    return result_of(operation.with_linking_note(stack), operation, progress)


@dataclass(frozen=True)
class Denoise(ImageOperation):
    """The arguments are those of `denoise`. `device` is that of the stack's layout."""

    error: bool = False
    checkpoint: Path | None = None
    device: torch.device | None = None
    objective: TensorMap | None = None
    callbacks: tuple[Callback, ...] = ()

    def __post_init__(self) -> None:
        if self.error and not self.links:
            raise ConfigError("the error map is for the presets fast, default and best")

    @property
    def pictures(self) -> tuple[str, ...]:
        return ("image", "error") if self.error else ("image",)

    @property
    def optimises(self) -> bool:
        return not self.config.objective.is_estimate or self.objective is not None

    @property
    def links(self) -> bool:
        return not self.optimises and self.config.objective.kind == "learned"

    @property
    def follows_raster(self) -> bool:
        return not self.optimises

    def linking(self, stack: Stack) -> tuple[int | None, bool]:
        return stack.layout.axis, self.links and stack.layout.axis is not None

    def with_linking_note(self, stack: Stack) -> Stack:
        asked = stack.layout.axis is not None and stack.config.stack.along != "auto"
        return stack.with_notes(Topic.LINKING, _NOT_LINKED) if asked and not self.links else stack

    def spans(self, stack: Stack, only: Container[Index] | None = None) -> list[Span]:
        axis, linked = self.linking(stack)
        spans = spans_along(stack, axis if linked else None, only)
        own = stack.array.device if isinstance(stack.array, Tensor) else torch.device("cpu")
        if self.links and not linked and takes_batches(self._device or own):
            return list(batched(stack, spans))
        return spans

    def windows(self, stack: Stack) -> Windows:
        return windows_of(stack) if self.links and is_on("low rank") else []

    def pairing(self, stack: Stack, window: Window | None) -> Callable[[Index], Any]:
        return read_priors(stack, window) if self.windows(stack) else stack.paired

    @property
    def _device(self) -> torch.device | None:
        return network_device(self.config, self.device)

    def __call__(self, chunk: Chunk) -> list[PlaneResult]:
        """Photons -> estimate -> projection onto the tests -> result."""
        parts = steps(("estimate", "projection"), (0 if self.optimises else 9, 1))
        next(parts)
        estimates = self._estimated(chunk)
        next(parts)
        linked = chunk.linked and len(chunk.readings) > 1
        results = [
            projected(
                reading,
                self.config,
                objective=self.objective,
                estimate=estimates.pop(0),
                linked=linked,
                callbacks=self.callbacks,
                checkpoint=self._checkpoint_of(reading.index),
            )
            for reading in steps(chunk.solved)
        ]
        if self.error and linked:
            _add_errors(chunk.solved, results, len(chunk.readings))
            for result, prior in zip(results, chunk.paired[chunk.wanted.start :], strict=False):
                if prior is not None:
                    result.outputs["error"] *= prior.error_ratio.to(result.outputs["error"])
        elif self.error:
            for reading, result in zip(chunk.solved, results, strict=True):
                _add_errors([reading], [result], 1)
        return results

    def _estimated(self, chunk: Chunk) -> list[Any]:
        if self.optimises:
            return [None] * len(chunk.wanted)
        priors = None if chunk.paired[0] is None else chunk.paired
        raster, objective, parts = chunk.readings[0].raster, self.config.objective, []
        split = [raster.split(reading.observation) for reading in chunk.readings]
        for seen in steps(list(zip(*split, strict=True))):
            with lending_threads():
                images = estimate(seen, chunk.wanted, objective, self._device, chunk.linked, priors)
            parts.append(images)
        return [raster.whole(plane) for plane in zip(*parts, strict=True)]

    def _checkpoint_of(self, index: Index) -> Path | None:
        path = self.checkpoint
        return path and path.with_stem("-".join(map(str, (path.stem, *index))))


def _add_errors(readings: list[Reading], results: list[PlaneResult], depth: int) -> None:
    """These planes are among `depth` that were linked."""
    stored = [result.outputs["image"] for result in results]
    images = [
        r.storage.load(image).nan_to_num(0.0) for r, image in zip(readings, stored, strict=True)
    ]
    with lending_threads():
        errors = standard_errors([reading.observation for reading in readings], images, depth)
    for reading, result, error in zip(readings, results, errors, strict=True):
        scaled = (error * reading.storage.gain).to(stored[0])
        result.outputs["error"] = scaled.masked_fill(reading.missing, math.nan)
