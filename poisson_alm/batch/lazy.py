"""Denoising a Dask array, a chunk of planes at a time."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..config import MAP_NAMES, Config, ConfigLike, load_config
from ..errors import InputError
from ..io import check_size, read_image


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
    block_info: Any = None,
) -> Any:
    from ..denoising import solve_all
    from ..detector import arrays
    from ..solving import Job

    counts = np.asanyarray(arrays.images(counts, "counts", config))
    given = {n: arrays.numeric(array, f"the {n}") for n, array in zip(names, maps, strict=True)}
    origin = tuple(start for start, _ in block_info[0]["array-location"][:-2])
    job = Job(config, detector.piece(origin, counts.shape, **given), arrays.result_dtype(counts))
    return solve_all(counts, None, job).image


def denoise_lazy(
    counts: Any,
    config: ConfigLike = "default",
    *,
    exposure: Any = None,
    background: Any = None,
    mask: Any = None,
) -> Any:
    """`denoise(counts, ...).image` for a Dask array (..., H, W), computed only when asked for.

    Chunks are merged along H and W, because the tests span the whole plane. The maps may be
    Dask arrays too.
    """
    import dask
    import dask.array as da

    settings, counts = load_config(config), da.asarray(counts)
    if counts.ndim < 2:
        raise InputError(f"counts must have shape (..., H, W), not {counts.shape}")
    check_size((), counts.shape[-2:], settings.limits)
    counts = counts.rechunk({counts.ndim - 2: -1, counts.ndim - 1: -1})
    maps = {}
    for name, source in zip(MAP_NAMES, (exposure, background, mask), strict=True):
        source = getattr(settings.detector, name) if source is None else source
        if isinstance(source, str) or hasattr(source, "__fspath__"):
            source = read_image(source, limits=settings.limits).data
        if source is not None:
            maps[name] = da.broadcast_to(da.asarray(source), counts.shape).rechunk(counts.chunks)
    wide = counts.dtype.kind == "f" and counts.dtype.itemsize >= 8
    meta = np.empty((0,) * counts.ndim, np.float64 if wide else np.float32)
    # Inside a partial the arrays stay lazy, so that only the sampled planes are computed.
    detector = dask.delayed(partial(_shared_detector, counts, settings, maps), pure=False)()
    shared = {"names": list(maps), "config": settings, "detector": detector}
    return da.map_blocks(_denoise_chunk, counts, *maps.values(), meta=meta, **shared)
