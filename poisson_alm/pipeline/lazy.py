"""Denoising a Dask array, a block of planes at a time."""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import torch

from ..config import ConfigLike, Settings
from ..detector import Detector, arrays
from ..detector.maps import Maps
from ..errors import InputError, install_line
from .denoising import NOT_LINKED, Denoiser
from .layout import Layout
from .loop import Span, run, spans
from .result import warn
from .source import PlaneSource


def denoise_lazy(counts: Any, config: ConfigLike = "default", **settings: Unpack[Settings]) -> Any:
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

    counts = da.asarray(counts)
    if counts.ndim < 2:
        raise InputError(f"counts must have shape (..., H, W), not {counts.shape}")
    source = PlaneSource.of_array(counts, config, settings, links=True, lazy=True)
    layout, task = source.layout, Denoiser(source.config)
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
        warn([NOT_LINKED] * (axis is not None))
        return layout.restored(blocks(*parts))
    pieces = []
    for span in spans(planes.shape[axis], planes.shape[-2:]):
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
    task: Denoiser,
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
