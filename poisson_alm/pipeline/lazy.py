"""Denoising or deconvolving a Dask array, a block of planes at a time."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import torch

from ..config import ConfigLike, Settings
from ..detector import Detector, arrays
from ..detector.maps import Maps
from ..errors import InputError, install_line
from ..io import Image
from .denoising import NOT_LINKED, Denoiser
from .layout import Layout
from .loop import Span, run, spans
from .result import warn
from .source import PlaneSource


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
    source = _lazy_source(counts, config, settings)
    return _lazily(source, Denoiser(source.config))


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
    from .deconvolving import Deconvolver

    source = _lazy_source(counts, config, settings).with_psf(psf)
    return _lazily(source, Deconvolver(source.config))


def _lazy_source(counts: Any, config: ConfigLike, settings: Mapping[str, Any]) -> PlaneSource:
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
    return PlaneSource.of_array(counts, config, settings, links=True, lazy=True)


def _lazily(source: PlaneSource, task: Any) -> Any:
    import dask
    import dask.array as da

    warn(source.notes, 3)
    layout = source.layout
    planes = source.array.rechunk({-2: -1, -1: -1})
    maps = Maps.load(planes.shape, source.config, source.maps, layout.planar_map).arrays
    names = [name for name, values in maps.items() if hasattr(values, "dask")]
    parts = [
        planes,
        *(da.broadcast_to(maps[n], planes.shape).rechunk(planes.chunks) for n in names),
    ]
    # Inside a partial the arrays stay lazy, so that only the sampled planes are computed.
    detector = dask.delayed(partial(_shared_detector, source, names), pure=False)()
    meta = torch.empty((0,) * planes.ndim, dtype=source.dtype).numpy()
    blocks = partial(da.map_blocks, partial(_denoised, task, names), detector=detector, meta=meta)
    if (axis := layout.axis) is None or not task.links:
        warn([NOT_LINKED] * (axis is not None and source.config.stack.along != "auto"), 3)
        return layout.restored(blocks(*parts))
    pieces = []
    for span in spans(planes.shape[axis], planes.shape[-2:], source.psf_planes):
        cut = (*[slice(None)] * axis, slice(span.seen.start, span.seen.stop))
        chunks = (*planes.chunks[:axis], (len(span.wanted),), *planes.chunks[axis + 1 :])
        seen = [part[cut].rechunk({axis: -1}) for part in parts]
        pieces.append(blocks(*seen, chunks=chunks, axis=axis, span=span))
    return layout.restored(da.concatenate(pieces, axis))


def _shared_detector(source: PlaneSource, names: list[str]) -> Detector:
    """One noise model for all blocks, each of which brings its own part of the named maps."""
    maps = source.detector.maps
    rest = {name: values for name, values in maps.arrays.items() if name not in names}
    return replace(source.detector, maps=replace(maps, arrays=rest))


def _denoised(
    task: Any,
    names: list[str],
    counts: np.ndarray,
    *maps: np.ndarray,
    detector: Detector,
    axis: int | None = None,
    span: Span | None = None,
    block_info: Any = None,
) -> np.ndarray:
    """A linked block holds the planes that its span sees, and returns those that it wants."""
    starts = (start for start, _ in block_info[0]["array-location"][:-2])
    origin = tuple(span.seen.start if span and at == axis else n for at, n in enumerate(starts))
    layout, image = Layout(counts.shape, axis=axis), arrays.blank_like(counts)
    source = PlaneSource(task.config, layout, counts.__getitem__, image.dtype)
    source.detector = detector.piece(origin, counts.shape, **dict(zip(names, maps, strict=True)))
    cuts = span and [Span(range(len(span.seen)), span.wanted)]
    for index, _, result in run(source, task, cuts=cuts):
        assert result
        image[index] = result.image
    warn(source.notes)
    return image.numpy().take(span.wanted, axis) if span else image.numpy()
