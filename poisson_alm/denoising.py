"""`denoise` and `repair`."""

import os
import warnings
from collections.abc import Callable, Iterable
from itertools import repeat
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
from .solving.axes import NOT_LINKED, Layout, can_link, with_along
from .solving.stacks import Piece, Span, solve_planes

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


def solve_all(counts: Array, candidate: Array | None, job: Job, layout: Layout) -> Result:
    """`counts` and `candidate` are planes; the result is in the user's layout."""
    shape = tuple(counts.shape)
    image, notes, axis = arrays.blank_like(counts), axis_notes(shape), layout.axis
    if axis is not None and (job.objective is not None or not can_link(job.config)):
        notes["along"] = NOT_LINKED
        axis = None
    candidates = repeat(None) if candidate is None else (p for _, p in arrays.planes(candidate))
    columns: dict[str, list[Any]] = {name: [] for name in _FIGURES}
    planes = arrays.planes(counts)
    for index, _, result in solve_planes(job, planes, shape, axis, notes, candidates=candidates):
        assert result
        image[index] = result.image
        for name, column in columns.items():
            column.append(getattr(result, name))
    figures = {
        name: arrays.figures(columns[name], shape[:-2], kind) for name, kind in _FIGURES.items()
    }
    image = layout.restored(image).contiguous()
    return Result(image=arrays.like(image, counts), notes=warn(notes, 3), **figures)


def solve_span(counts: np.ndarray, job: Job, axis: int, span: Span) -> np.ndarray:
    """The wanted planes of a span, from counts that hold those it sees."""
    lanes, notes = np.moveaxis(counts, axis, -3), Notes()
    images = []
    for lane in np.ndindex(lanes.shape[:-3]):
        planes = [((*lane[:axis], at, *lane[axis:]), p) for at, p in enumerate(lanes[lane])]
        for result, found in Piece(job, planes, span.within).solve():
            images.append(result.image.numpy())
            notes = found | notes
    warn(notes, 2)
    return np.moveaxis(np.reshape(images, (*lanes.shape[:-3], -1, *lanes.shape[-2:])), -3, axis)


def denoise(
    counts: Any,
    config: ConfigLike = "default",
    *,
    objective: TensorMap | None = None,
    exposure: MapLike = None,
    background: MapLike = None,
    mask: MapLike = None,
    along: int | str | None = None,
    callbacks: Iterable[Callback] = (),
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Denoise photon counts of shape (..., H, W), each plane on its own unless `along` is given.

    The expected counts are `exposure * image + background`. Each of the three maps is an array,
    a number or a file, and must broadcast to the counts.

    Args:
        counts: a NumPy array or a tensor, never normalised. NaN marks a missing pixel.
        config: a preset's name, a YAML file, a nested dict or a `Config`.
        objective: a convex module from an (H, W) tensor to a number, in place of the config's.
        exposure: zero marks a missing pixel.
        background: in photons.
        mask: true or non-zero marks a missing pixel.
        along: the index of an axis whose planes help each other: depth, time or wavelength. If it
            is one of the last two, the planes are the two axes that remain.
        callbacks: each is called with the trainer's state after every outer iteration.
        checkpoint: a file to resume from and to write; a stack gets one for each plane.

    Raises:
        ConfigError, InputError: naming the cause.
    """
    settings = with_along(load_config(config), along)
    counts = arrays.images(counts, "counts", settings)
    layout = Layout.of(counts, settings.stack.along)
    counts = layout.planar(counts)
    maps = layout.maps(settings, exposure, background, mask)
    detector = Detector.of_array(counts, settings, **maps)
    path = None if checkpoint is None else Path(checkpoint)
    job = Job(
        settings,
        detector,
        arrays.result_dtype(counts),
        objective=objective,
        callbacks=tuple(callbacks),
        checkpoint=path,
        network_device=layout.home,
    )
    return solve_all(counts, None, job, layout)


def repair(
    counts: Any,
    candidate: Any,
    config: ConfigLike = "default",
    *,
    exposure: MapLike = None,
    background: MapLike = None,
    mask: MapLike = None,
    along: int | str | None = None,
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
    settings = with_along(load_config(config), along)
    counts = arrays.images(counts, "counts", settings)
    layout = Layout.unlinked(counts, settings.stack.along)
    counts = layout.planar(counts)
    maps = layout.maps(settings, exposure, background, mask)
    detector = Detector.of_array(counts, settings, **maps)
    if callable(candidate):
        candidate = layout.restored(arrays.numeric(_estimate(candidate, counts), "the candidate"))
    candidate = arrays.numeric(candidate, "the candidate")
    check_same_shape(layout.shape, candidate.shape)
    job = Job(settings, detector, arrays.result_dtype(counts), weighted=weighted)
    return solve_all(counts, layout.planar(candidate), job, layout)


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
