"""`denoise` and `repair`."""

import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Unpack

import torch
from torch import Tensor, nn

from .._kernels import lending_threads
from .._progress import Progress, steps
from ..alm import Status
from ..alm.loss import TensorMap
from ..alm.trainer import Callback
from ..config import Config, ConfigLike, Settings
from ..detector import Reading, arrays, candidate_image, check_same_shape
from ..detector.arrays import Array
from ..errors import ConfigError
from ..estimates.learned.errors import standard_errors
from ..estimates.learned.inference import takes_batches
from ..estimates.stages import estimate
from ..notes import Topic
from ..objectives import Distance
from ..projection import Problem, solve
from .loop import naming_plane, run
from .result import Result, gathered
from .source import PlaneSource

NOT_LINKED = "the planes are denoised one by one: only the presets fast, default and best link them"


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
        hot_pixels (str): "remove" fills in hot pixels and cosmic rays.
        stripes (str): "rows" or "columns" removes an offset that each line shares.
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
        >>> result.violated, bool(result.image.std() < counts.std() / 4)
        (0, True)
    """
    source = PlaneSource.of_array(counts, config, settings, links=True)
    path = None if checkpoint is None else Path(checkpoint)
    task = Denoiser(
        source.config, objective, tuple(callbacks), path, home=source.layout.home, error=error
    )
    if source.layout.axis is not None and not task.links and source.config.stack.along != "auto":
        source.notes.add(Topic.LINKING, NOT_LINKED)
    return gathered(source, run(source, task), progress)


def repair(
    counts: Any,
    candidate: Any,
    config: ConfigLike = "default",
    *,
    weighted: bool = False,
    progress: Progress | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """Change another denoiser's image as little as possible, until it agrees with the counts.

    A candidate that passes every test, those on any padding too, comes back unchanged but for
    rounding to the result's dtype. If the truth passes the tests, the result is no farther from it
    than the candidate, in squared error.

    Args:
        counts: as for `denoise`.
        candidate: an image in the counts' shape and units, or a callable that makes one from
            them. An `nn.Module` gets a (B, C, H, W) tensor, with C = 1 unless the counts have
            four axes; another callable gets a floating-point copy of the counts.
        config: as for `denoise`. Its objective is not used.
        weighted: divide each pixel's squared error by its noise variance. A bright source's
            correction then stays off the sky around it.
        progress: as for `denoise`.
        **settings: as for `denoise`.

    Returns:
        The repaired image, with the verdict of the tests.

    Examples:
        >>> import numpy as np, poisson_alm as pa
        >>> counts, smooth = np.full((16, 16), 5), np.full((16, 16), 5.0)
        >>> counts[8, 8] = 100  # a star that the candidate has lost
        >>> bool(pa.repair(counts, smooth, gain=1).image[8, 8] > 50)
        True
    """
    source = PlaneSource.of_array(counts, config, settings)
    if callable(candidate):
        candidate = source.layout.restored(_proposed(candidate, source.array))
    task = Denoiser(source.config, repairs=True, weighted=weighted)
    return gathered(source, run(source, task, source.alongside(candidate)), progress)


@dataclass(frozen=True)
class Denoiser:
    """The loop's task for `denoise` and `repair`.

    Attributes:
        home: that of the source's layout.
        apart: whether the planes of one call are a batch, and no neighbours.
    """

    config: Config
    objective: TensorMap | None = None
    callbacks: tuple[Callback, ...] = ()
    checkpoint: Path | None = None
    repairs: bool = False
    weighted: bool = False
    home: torch.device | None = None
    error: bool = False
    apart: bool = False

    def __post_init__(self) -> None:
        if self.error and not self.links:
            raise ConfigError("the error map is for the presets fast, default and best")

    @property
    def estimates(self) -> bool:
        return self.config.objective.is_estimate and self.objective is None and not self.repairs

    @property
    def links(self) -> bool:
        return self.estimates and self.config.objective.kind == "learned"

    def batched(self, device: torch.device) -> "Denoiser | None":
        gains = self.links and takes_batches(network_device(self.config) or self.home or device)
        return replace(self, apart=True) if gains else None

    def __call__(
        self, readings: list[Reading], wanted: range, candidates: list[Any]
    ) -> list[Result]:
        """Photons -> estimate -> projection onto the tests -> result."""
        parts = steps(("estimate", "projection"), (9 * self.estimates, 1))
        next(parts)
        estimates = self._estimated(readings, wanted)
        next(parts)
        linked = len(readings) > 1 and not self.apart
        results = [
            self._projected(readings[place], estimates.pop(0), candidates[place], linked)
            for place in steps(wanted)
        ]
        if not self.error:
            return results
        if linked:
            return _with_errors(readings, wanted, results)
        return [_with_errors([readings[at]], range(1), [results[at]])[0] for at in wanted]

    def _estimated(self, readings: list[Reading], wanted: range) -> list[Any]:
        if not self.estimates:
            return [None] * len(wanted)
        observations = [reading.observation for reading in readings]
        device = network_device(self.config) or self.home
        with lending_threads():
            return estimate(observations, wanted, self.config.objective, device, self.apart)

    def _projected(
        self, reading: Reading, proposed: Tensor | None, candidate: Array | None, linked: bool
    ) -> Result[Tensor]:
        objective, path = self.objective, self.checkpoint
        with naming_plane(reading.index):
            if candidate is not None:
                with lending_threads():
                    objective = Distance(candidate_image(reading, candidate))
            problem = Problem(
                reading.tested,
                self.config,
                storage=reading.storage,
                objective=objective,
                weighted=self.weighted,
                estimate=proposed,
                linked=linked,
                inferred=reading.is_inferred or self.config.detector.gain == "auto",
                callbacks=self.callbacks,
                checkpoint=path and path.with_stem("-".join(map(str, (path.stem, *reading.index)))),
            )
            outcome = solve(problem)
        reading.notes.extend(outcome.notes)
        status, violated = outcome.status, outcome.violated
        if status is not Status.CONVERGED and not (status is Status.INFEASIBLE and outcome.notes):
            gap = "" if outcome.gap is None else f" (duality gap {outcome.gap:.2g})"
            text = f"{status}; {violated:,} regions disagree with the data{gap}"
            reading.notes.add(Topic.STATUS, text)
        return Result(
            image=reading.stored(problem.unpadded(outcome.image)),
            converged=status is Status.CONVERGED,
            status=status,
            objective=outcome.objective,
            gap=outcome.gap,
            violated=violated,
            quantile=problem.calibration.quantile,
            guaranteed=problem.calibration.guaranteed,
            history=outcome.history,
            noise_check=reading.model.check,
            **reading.camera,
        )


def _with_errors(readings: list[Reading], wanted: range, results: list[Result]) -> list[Result]:
    own, depth = readings[wanted.start : wanted.stop], len(readings)
    pairs = list(zip(own, results, strict=True))
    images = [reading.storage.load(result.image).nan_to_num(0.0) for reading, result in pairs]
    with lending_threads():
        errors = standard_errors([reading.observation for reading in own], images, depth)
    return [
        replace(
            result,
            error=(error * reading.storage.gain)
            .to(result.image)
            .masked_fill(reading.missing, math.nan),
        )
        for (reading, result), error in zip(pairs, errors, strict=True)
    ]


def network_device(config: Config) -> torch.device | None:
    """The device that the config names, if any. "auto" is a GPU where there is one."""
    present = [
        kind
        for kind in ("cuda", "xpu", "mps", "cpu")
        if config.device and getattr(torch, kind).is_available()
    ]
    if config.device is None:
        return None
    device = torch.device(present[0] if config.device == "auto" else config.device)
    if (
        device.type not in present
        or (device.index or 0) >= getattr(torch, device.type).device_count()
    ):
        raise ConfigError(f"device is {config.device}, and torch finds only {', '.join(present)}")
    return device


@torch.no_grad()
def _proposed(estimator: Callable[[Any], Any], counts: Array) -> Array:
    values = arrays.plane(counts).to(arrays.result_dtype(counts))
    if not isinstance(estimator, nn.Module):
        return arrays.numeric(estimator(arrays.like(values, counts)), "the candidate")
    batch = values if values.ndim == 4 else values.reshape(-1, 1, *(1, *values.shape)[-2:])
    proposed: Tensor = estimator(batch.nan_to_num(0.0).to(next(estimator.parameters(), batch)))
    check_same_shape(batch.shape, proposed.shape)
    return proposed.reshape(values.shape)
