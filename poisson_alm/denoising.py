"""`denoise` and `repair`."""

import os
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .alm.loss import TensorMap
from .alm.trainer import Callback
from .config import ConfigLike, load_config
from .detector import Detector, MapLike, Notes, arrays, check_same_shape
from .detector.arrays import Array
from .errors import PoissonWarning
from .solving import Job, Result

_FIGURES = {
    **dict.fromkeys(("converged", "guaranteed"), bool),
    **dict.fromkeys(("objective", "gap", "quantile", "gain", "offset", "read_noise"), float),
    **dict.fromkeys(("status", "history"), object),
    "violated": int,
}


def warn(notes: Notes, stacklevel: int) -> tuple[str, ...]:
    for note in notes.values():
        warnings.warn(note, PoissonWarning, stacklevel=stacklevel + 1)
    return tuple(notes.values())


def axis_notes(shape: tuple[int, ...]) -> Notes:
    if len(shape) > 2 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 8:
        return {"axes": f"shape {shape} is read as (..., H, W): move a colour axis to the front"}
    return {}


def solve_all(counts: Array, candidate: Array | None, job: Job) -> Result:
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
    return Result(image=arrays.like(image, counts), notes=warn(notes, 3), **figures)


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
    job = Job(
        settings,
        detector,
        arrays.result_dtype(counts),
        objective=objective,
        callbacks=tuple(callbacks),
        checkpoint=path,
    )
    return solve_all(counts, None, job)


def repair(
    counts: Any,
    candidate: Any,
    config: ConfigLike = "default",
    *,
    exposure: MapLike = None,
    background: MapLike = None,
    mask: MapLike = None,
    weighted: bool = False,
) -> Result:
    """The image nearest to the candidate, in squared error, that the counts do not contradict.

    A candidate that passes every test, those on any padding too, comes back unchanged but for
    rounding to the result's dtype. If the truth passes the tests, the projection is no farther
    from it than the candidate. The other arguments are those of `denoise`.

    Args:
        candidate: an image in the counts' shape and units, or a callable that makes one from
            them. An `nn.Module` gets a (B, C, H, W) tensor, with C = 1 unless the counts have
            four axes; another callable gets a floating-point copy of the counts.
        weighted: divide each pixel's squared error by its noise variance, both in "nearest" and
            in "no farther". A bright source's correction then stays off the sky around it.
    """
    settings = load_config(config)
    counts = arrays.images(counts, "counts", settings)
    detector = Detector.of_array(
        counts, settings, exposure=exposure, background=background, mask=mask
    )
    candidate = _estimate(candidate, counts) if callable(candidate) else candidate
    candidate = arrays.numeric(candidate, "the candidate")
    check_same_shape(counts.shape, candidate.shape)
    job = Job(settings, detector, arrays.result_dtype(counts), weighted=weighted)
    return solve_all(counts, candidate, job)


@torch.no_grad()
def _estimate(estimator: Callable[[Any], Any], counts: Array) -> Any:
    values = arrays.plane(counts).to(arrays.result_dtype(counts))
    if not isinstance(estimator, nn.Module):
        return estimator(arrays.like(values, counts))
    size = arrays.plane_shape(values.shape)
    batch = values if values.ndim == 4 else values.reshape(-1, 1, *size)
    estimate: Tensor = estimator(batch.nan_to_num(0.0).to(next(estimator.parameters(), batch)))
    check_same_shape(batch.shape, estimate.shape)
    return estimate.reshape(values.shape)
