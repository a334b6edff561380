"""Denoising a Dask array, a chunk of planes at a time."""

from typing import Any

import numpy as np

from ..config import MAP_NAMES, Config, ConfigLike, load_config
from ..errors import InputError
from ..io import check_size, read_image


def _denoise_chunk(counts: np.ndarray, *maps: np.ndarray, names: list[str], config: Config) -> Any:
    from ..denoising import denoise

    given: dict[str, Any] = dict(zip(names, maps, strict=True))
    return denoise(counts, config, **given).image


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
    return da.map_blocks(
        _denoise_chunk, counts, *maps.values(), names=list(maps), config=settings, meta=meta
    )
