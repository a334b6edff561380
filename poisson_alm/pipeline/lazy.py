"""Denoising or deconvolving a Dask array, a block of planes at a time."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import torch

from ..config import Config, ConfigLike, Settings
from ..detector import Detector, arrays
from ..detector.maps import Maps
from ..errors import InputError, install_line
from ..io import Image
from ..io.source import lanes
from .denoising import Denoise
from .executor import execute
from .instrument import fitted
from .layout import Layout
from .long_movies import Windows, fitted_window, priors
from .result import ImageOperation, warn
from .sinks import Arrays
from .spans import Span, cuts
from .stack import Stack


def denoise_lazy(counts: Any, config: ConfigLike = "default", **settings: Unpack[Settings]) -> Any:
    """Denoise a Dask array. Nothing is computed until the result is asked for.

    Chunks are merged along H and W, because the tests span the whole plane. On the axis `along`
    they are cut into overlapping pieces.

    Args:
        counts: a Dask array of shape (..., H, W).
        config: as for `denoise`.
        **settings: as for `denoise`. The maps may be Dask arrays too.

    Returns:
        A Dask array with the values of `denoise(counts, ...).image`.

    Examples:
        >>> import dask.array as da, poisson_alm as pa
        >>> frames = da.random.default_rng(0).poisson(5, (9, 32, 32), chunks=(1, 32, 32))
        >>> pa.denoise_lazy(frames)[4].compute().shape
        (32, 32)
    """
    stack = _lazy_stack(counts, config, settings)
    operation = Denoise(stack.config)
    return _lazily(operation.with_linking_note(stack), operation)


def deconvolve_lazy(
    counts: Any, psf: Any = None, config: ConfigLike = "default", **settings: Unpack[Settings]
) -> Any:
    """Deconvolve a Dask array, in the manner of `denoise_lazy`.

    Args:
        counts: a Dask array of shape (..., H, W).
        psf: as for `deconvolve`.
        config: as for `deconvolve`.
        **settings: as for `denoise_lazy`.

    Returns:
        A Dask array with the values of `deconvolve(counts, psf, ...).image`.

    Examples:
        >>> import dask.array as da, poisson_alm as pa
        >>> frames = da.random.default_rng(0).poisson(5, (9, 32, 32), chunks=(1, 32, 32))
        >>> pa.deconvolve_lazy(frames, 2.5)[4].compute().shape
        (32, 32)
    """
    from .deconvolving import Deconvolve

    stack = _lazy_stack(counts, config, settings).with_psf(psf)
    return _lazily(stack, Deconvolve(stack.config))


def _lazy_stack(counts: Any, config: ConfigLike, settings: Mapping[str, Any]) -> Stack:
    """An `Image` of a Dask array keeps its axes."""
    try:
        import dask.array as da
    except ModuleNotFoundError as error:
        line = install_line("dask")
        raise ModuleNotFoundError(f"a lazy result needs Dask: {line}", name=error.name) from None
    values = da.asarray(counts.data if isinstance(counts, Image) else counts)
    if values.ndim < 2:
        raise InputError(f"counts must have shape (..., H, W), not {values.shape}")
    counts = replace(counts, data=values) if isinstance(counts, Image) else values
    return Stack.of_array(counts, config, settings, links=True, lazy=True)


def _lazily(stack: Stack, operation: ImageOperation) -> Any:
    import dask
    import dask.array as da

    warn(stack.notes, 3)
    layout = stack.layout
    planes = stack.array.rechunk({-2: -1, -1: -1})
    maps = Maps.load(planes.shape, stack.config, stack.maps, layout.planar_map).arrays
    names = [name for name, values in maps.items() if hasattr(values, "dask")]
    parts = [
        planes,
        *(da.broadcast_to(maps[n], planes.shape).rechunk(planes.chunks) for n in names),
    ]
    # Inside a partial the arrays stay lazy, so that only the sampled planes are computed.
    detector = dask.delayed(partial(_shared_detector, stack, names), pure=False)()
    meta = torch.empty((0,) * planes.ndim, dtype=stack.dtype).numpy()
    blocks = partial(da.map_blocks, partial(_block, operation, names), detector=detector, meta=meta)
    axis, linked = operation.linking(stack)
    if axis is None or not linked:
        return layout.restored(blocks(*parts))
    models, windows = [], operation.windows(stack)

    def along(frames: slice) -> list[Any]:
        return [part[(*[slice(None)] * axis, frames)].rechunk({axis: -1}) for part in parts]

    def chunks(length: int) -> tuple[Any, ...]:
        return (*planes.chunks[:axis], (length,), *planes.chunks[axis + 1 :])

    for frames, _ in windows:
        fit = partial(_window_models, stack.config, names, axis, frames.start)
        sizes, objects = (*chunks(1)[:-2], (1,), (1,)), np.empty(meta.shape, object)
        models.append(
            da.map_blocks(fit, *along(frames), detector=detector, chunks=sizes, meta=objects)
        )
    pieces = []
    for seen, wanted in cuts(stack, planes.shape[axis]):
        near = [
            n for n, (w, _) in enumerate(windows) if w.start < seen.stop and seen.start < w.stop
        ]
        own = [*along(slice(seen.start, seen.stop)), *(models[number] for number in near)]
        place = {"axis": axis, "start": seen.start, "wanted": wanted}
        pieces.append(
            blocks(*own, chunks=chunks(len(wanted)), windows=[windows[n] for n in near], **place)
        )
    return layout.restored(da.concatenate(pieces, axis))


def _shared_detector(stack: Stack, names: list[str]) -> Detector:
    """One noise model for all blocks, each of which brings its own part of the named maps."""
    stack = fitted(stack) if stack.psfs else stack
    maps = stack.detector.maps
    rest = {name: values for name, values in maps.arrays.items() if name not in names}
    return replace(stack.detector, maps=replace(maps, arrays=rest))


def _block_stack(
    config: Config,
    maps: dict[str, np.ndarray],
    counts: np.ndarray,
    detector: Detector,
    axis: int | None,
    start: int,
    block_info: Any,
) -> Stack:
    """A linked block holds the planes from `start` along `axis`."""
    corner = (first for first, _ in block_info[0]["array-location"][:-2])
    origin = tuple(start if at == axis else first for at, first in enumerate(corner))
    piece = detector.piece(origin, counts.shape, **maps)
    layout, dtype = Layout(counts.shape, axis=axis), arrays.result_dtype(counts)
    return Stack(config, layout, counts.__getitem__, dtype, array=counts, surveyed=piece)


def _window_models(
    config: Config,
    names: list[str],
    axis: int,
    start: int,
    counts: np.ndarray,
    *maps: np.ndarray,
    detector: Detector,
    block_info: Any = None,
) -> np.ndarray:
    """One for each lane of a long movie's window."""
    named = dict(zip(names, maps, strict=True))
    stack = _block_stack(config, named, counts, detector, axis, start, block_info)
    models = np.empty(
        (*(1 if a == axis else n for a, n in enumerate(counts.shape[:-2])), 1, 1), object
    )
    for lane in lanes(stack.layout.leading, axis):
        models[(*lane[0], 0, 0)] = fitted_window(stack, lane)
    return models


def _block(
    operation: ImageOperation,
    names: list[str],
    counts: np.ndarray,
    *others: np.ndarray,
    detector: Detector,
    axis: int | None = None,
    start: int = 0,
    wanted: range = range(1),
    windows: Windows = (),
    block_info: Any = None,
) -> np.ndarray:
    """It returns the `wanted` planes. `others` are the maps, and then the windows' models."""
    maps, models = dict(zip(names, others, strict=False)), others[len(names) :]
    stack = _block_stack(operation.config, maps, counts, detector, axis, start, block_info)
    paired = stack.paired
    if axis is not None and windows:
        moved = [(slice(w.start - start, w.stop - start), fading) for w, fading in windows]
        paired = priors(moved, axis, lambda lane, n: models[n].squeeze(axis)[(*lane, 0, 0)])
    sink, spans = Arrays(stack), [Span(lane, wanted) for lane in lanes(stack.layout.leading, axis)]
    warn(execute(stack, operation, sink, spans=spans, paired=paired).notes)
    image = sink.whole()["image"]
    return image if axis is None else image.take(wanted, axis)
