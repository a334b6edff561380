"""`denoise` and `repair`."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ._kernels import lending_threads
from .alm import Status
from .alm.loss import TensorMap
from .alm.trainer import Callback, own_mode
from .config import Config, ConfigLike, load_config
from .detector import Detector, MapLike, Notes, arrays, candidate_image, check_same_shape
from .detector.arrays import Array, Index
from .errors import InputError, PoissonWarning
from .objectives import Distance
from .solving import Problem


@dataclass(frozen=True)
class Result:
    """A denoised image and its certificate.

    For one (H, W) image the figures are plain values. For (..., H, W) each is a NumPy array of
    shape (...), with NaN for a missing gap.

    Attributes:
        image: in the input's shape and units; NaN at missing pixels.
        converged: feasible and within the gap tolerance. For NAdam, V within its tolerance.
        status: why the run stopped; `str(status)` says what to try.
        objective: of the padded image, in photons.
        gap: (objective - a proven lower bound) / objective, or None where there is no bound.
        violated: how many of all regions `image` fails.
        quantile: the q of the tests.
        guaranteed: whether the truth passes these tests with probability about 1 - alpha.
        gain, offset, read_noise: the detector, as given or as estimated.
        history: one dict for each outer iteration.
        notes: the text of each warning.
    """

    image: Any = field(repr=False)
    converged: Any
    status: Any
    objective: Any
    gap: Any
    violated: Any
    quantile: Any
    guaranteed: Any
    gain: Any
    offset: Any
    read_noise: Any
    history: Any = field(repr=False)
    notes: tuple[str, ...] = ()


_FIGURES = {
    **dict.fromkeys(("converged", "guaranteed"), bool),
    **dict.fromkeys(("objective", "gap", "quantile", "gain", "offset", "read_noise"), float),
    **dict.fromkeys(("status", "history"), object),
    "violated": int,
}


class Job(NamedTuple):
    """What all planes of one array or file share."""

    config: Config
    detector: Detector
    dtype: torch.dtype
    objective: TensorMap | None = None
    callbacks: tuple[Callback, ...] = ()
    checkpoint: Path | None = None

    def solve(self, index: Index, values: Array, candidate: Array | None, notes: Notes) -> Result:
        """Denoise one plane, or repair its candidate. New topics are added to `notes`."""
        device = values.device.type if isinstance(values, Tensor) else "cpu"
        with own_mode(), torch.autocast(device, enabled=False), naming_plane(index):
            objective = self.objective
            with lending_threads():
                reading = self.detector.read(index, values, self.dtype)
                found = dict(reading.notes)
                if candidate is not None:
                    target = candidate_image(
                        reading, arrays.plane(candidate, reading.missing.device), found
                    )
                    objective = Distance(target)
            checkpoint = self.checkpoint
            if checkpoint and index:
                checkpoint = checkpoint.with_stem("-".join(map(str, (checkpoint.stem, *index))))
            problem = Problem(
                reading.observation,
                self.config,
                reading.storage,
                objective,
                reading.read_variance,
                self.callbacks,
                checkpoint,
            )
            outcome = problem.solve()
            image = reading.storage.store(problem.unpadded(outcome.image))
        found.update((note[:20], note) for note in outcome.notes)
        explained = outcome.status is Status.INFEASIBLE and outcome.notes
        if outcome.status is not Status.CONVERGED and not explained:
            gap = "" if outcome.gap is None else f" and a gap of {outcome.gap:.2g}"
            found["status"] = (
                f"{outcome.status}; the result has {outcome.violated:,} violated regions{gap}"
            )
        for topic, note in found.items():
            notes.setdefault(topic, f"plane {list(index)}: {note}" if index else note)
        _, quantile, guaranteed = problem.calibration
        return Result(
            image.masked_fill(reading.missing, torch.nan),
            outcome.status is Status.CONVERGED,
            outcome.status,
            outcome.objective,
            outcome.gap,
            outcome.violated,
            quantile,
            guaranteed,
            reading.storage.gain,
            reading.storage.offset,
            reading.read_noise,
            outcome.history,
        )


@contextmanager
def naming_plane(index: Index) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not index:
            raise
        raise InputError(f"plane {list(index)}: {error}") from None


def warn(notes: Notes, stacklevel: int) -> tuple[str, ...]:
    for note in notes.values():
        warnings.warn(note, PoissonWarning, stacklevel=stacklevel + 1)
    return tuple(notes.values())


def axis_notes(shape: tuple[int, ...]) -> Notes:
    if len(shape) > 2 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 8:
        return {"axes": f"shape {shape} is read as (..., H, W): move a colour axis to the front"}
    return {}


def _solve_all(counts: Array, candidate: Array | None, job: Job) -> Result:
    image, leading = arrays.blank_like(counts), tuple(counts.shape[:-2])
    notes = axis_notes(tuple(counts.shape))
    columns: dict[str, list[Any]] = {name: [] for name in _FIGURES}
    for index in np.ndindex(leading):
        result = job.solve(
            index, counts[index], None if candidate is None else candidate[index], notes
        )
        image[index] = result.image
        for name, column in columns.items():
            column.append(getattr(result, name))
    figures = {
        name: arrays.figures(columns[name], leading, kind) for name, kind in _FIGURES.items()
    }
    return Result(arrays.like(image, counts), notes=warn(notes, 3), **figures)


def denoise(
    counts: Any,
    config: ConfigLike = "default",
    *,
    objective: TensorMap | None = None,
    exposure: MapLike = None,
    background: MapLike = None,
    mask: MapLike = None,
    callbacks: Iterable[Callback] = (),
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Denoise photon counts of shape (..., H, W), each plane on its own.

    The expected counts are `exposure * image + background`. Each of the three maps is an array,
    a number or a file, and must broadcast to the counts.

    Args:
        counts: a NumPy array or a tensor, never normalised. NaN marks a missing pixel.
        config: a preset's name, a YAML file, a nested dict or a `Config`.
        objective: a convex module from an (H, W) tensor to a number, in place of the config's.
        exposure: zero marks a missing pixel.
        background: in photons.
        mask: true or non-zero marks a missing pixel.
        callbacks: each is called with the trainer's state after every outer iteration.
        checkpoint: a file to resume from and to write; a stack gets one for each plane.

    Raises:
        ConfigError, InputError: naming the cause.
    """
    settings = load_config(config)
    counts = arrays.images(counts, "counts", settings)
    detector = Detector.of_array(
        counts, settings, exposure=exposure, background=background, mask=mask
    )
    path = None if checkpoint is None else Path(checkpoint)
    job = Job(settings, detector, arrays.result_dtype(counts), objective, tuple(callbacks), path)
    return _solve_all(counts, None, job)


def repair(
    counts: Any,
    candidate: Any,
    config: ConfigLike = "default",
    *,
    exposure: MapLike = None,
    background: MapLike = None,
    mask: MapLike = None,
) -> Result:
    """The image nearest to the candidate, in squared error, that the counts do not contradict.

    A consistent candidate comes back unchanged. If the truth passes the tests, the projection is
    no farther from it than the candidate. The other arguments are those of `denoise`.

    Args:
        candidate: an image in the counts' shape and units, or a callable that makes one from
            them. An `nn.Module` gets a (B, C, H, W) tensor, with C = 1 unless the counts have
            four axes; another callable gets a floating-point copy of the counts.
    """
    settings = load_config(config)
    counts = arrays.images(counts, "counts", settings)
    detector = Detector.of_array(
        counts, settings, exposure=exposure, background=background, mask=mask
    )
    candidate = _estimate(candidate, counts) if callable(candidate) else candidate
    candidate = arrays.numeric(candidate, "the candidate")
    check_same_shape(counts.shape, candidate.shape)
    return _solve_all(counts, candidate, Job(settings, detector, arrays.result_dtype(counts)))


@torch.no_grad()
def _estimate(estimator: Callable[[Any], Any], counts: Array) -> Any:
    values = arrays.plane(counts).to(arrays.result_dtype(counts))
    if not isinstance(estimator, nn.Module):
        return estimator(arrays.like(values, counts))
    batch = values if values.ndim == 4 else values.reshape(-1, 1, *values.shape[-2:])
    estimate: Tensor = estimator(batch.nan_to_num(0.0).to(next(estimator.parameters(), batch)))
    check_same_shape(batch.shape, estimate.shape)
    return estimate.reshape(values.shape)
