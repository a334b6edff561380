"""Denoising a Dask array, a chunk of planes at a time."""

import warnings
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..config import Config, ConfigLike, load_config
from ..errors import InputError, PoissonWarning, install_line
from ..io import check_size, read_image

if TYPE_CHECKING:
    from ..solving.stacks import Span


def _shared_detector(counts: Any, config: Config, maps: dict[str, Any]) -> Any:
    """One gain for all chunks, from a few planes. Each chunk brings its own part of `maps`."""
    from ..detector import Detector

    detector = Detector.of_array(counts, config, **maps)
    rest = {name: array for name, array in detector.maps.arrays.items() if name not in maps}
    return replace(detector, maps=replace(detector.maps, arrays=rest))


def _denoise_chunk(
    counts: np.ndarray,
    *maps: np.ndarray,
    names: list[str],
    config: Config,
    detector: Any,
    linked: "tuple[int, Span] | None",
    block_info: Any = None,
) -> Any:
    """A linked chunk holds the planes that its span sees, and returns those that it wants."""
    from ..denoising import solve_all, solve_span
    from ..detector import arrays
    from ..solving import Job
    from ..solving.axes import Layout

    counts = np.asanyarray(arrays.images(counts, "counts", config))
    given = {n: arrays.numeric(array, f"the {n}") for n, array in zip(names, maps, strict=True)}
    origin = [start for start, _ in block_info[0]["array-location"][:-2]]
    if linked:
        origin[linked[0]] = linked[1].seen.start
    piece = detector.piece(tuple(origin), counts.shape, **given)
    job = Job(config, piece, arrays.result_dtype(counts))
    if linked:
        return solve_span(counts, job, *linked)
    return solve_all(counts, None, job, Layout(counts.shape)).image


def denoise_lazy(
    counts: Any,
    config: ConfigLike = "default",
    *,
    exposure: Any = None,
    background: Any = None,
    mask: Any = None,
    along: int | str | None = None,
) -> Any:
    """`denoise(counts, ...).image` for a Dask array (..., H, W), computed only when asked for.

    Chunks are merged along H and W, because the tests span the whole plane, and cut into
    overlapping pieces on the axis `along`. The maps may be Dask arrays too.
    """
    try:
        import dask
        import dask.array as da
    except ModuleNotFoundError as error:
        line = install_line("dask")
        raise ModuleNotFoundError(f"denoise_lazy needs Dask: {line}", name=error.name) from None

    from ..solving.axes import NOT_LINKED, Layout, can_link, with_along
    from ..solving.stacks import spans

    settings, counts = with_along(load_config(config), along), da.asarray(counts)
    if counts.ndim < 2:
        raise InputError(f"counts must have shape (..., H, W), not {counts.shape}")
    layout = Layout.of(counts, settings.stack.along)
    counts = layout.planar(counts).rechunk({-2: -1, -1: -1})
    check_size((), counts.shape[-2:], settings.limits)
    maps = {}
    for name, source in layout.maps(settings, exposure, background, mask).items():
        if isinstance(source, str) or hasattr(source, "__fspath__"):
            source = read_image(source, limits=settings.limits).data
        if source is not None:
            maps[name] = da.broadcast_to(da.asarray(source), counts.shape).rechunk(counts.chunks)
    wide = counts.dtype.kind == "f" and counts.dtype.itemsize >= 8
    meta = np.empty((0,) * counts.ndim, np.float64 if wide else np.float32)
    # Inside a partial the arrays stay lazy, so that only the sampled planes are computed.
    detector = dask.delayed(partial(_shared_detector, counts, settings, maps), pure=False)()
    shared = {"names": list(maps), "config": settings, "detector": detector, "meta": meta}
    parts = (counts, *maps.values())

    def piece(axis: int, span: "Span") -> Any:
        cut = (*[slice(None)] * axis, slice(span.seen.start, span.seen.stop))
        seen = [part[cut].rechunk({axis: -1}) for part in parts]
        chunks = (*counts.chunks[:axis], (len(span.wanted),), *counts.chunks[axis + 1 :])
        solve = partial(_denoise_chunk, linked=(axis, span))
        return da.map_blocks(solve, *seen, chunks=chunks, **shared)

    if (axis := layout.axis) is not None and can_link(settings):
        pieces = [piece(axis, span) for span in spans(counts.shape[axis], counts.shape[-2:])]
        return layout.restored(da.concatenate(pieces, axis))
    if axis is not None:
        warnings.warn(NOT_LINKED, PoissonWarning, stacklevel=2)
    return layout.restored(da.map_blocks(_denoise_chunk, *parts, linked=None, **shared))
