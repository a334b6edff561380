"""Our formats and our sample data as napari's layers, with their axes and pixel sizes."""

import math
import threading
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from ..config import LimitsConfig
from ..io import Header, Source, open_images
from ..io.formats import format_of
from ..io.source import assemble
from ..io.units import pixel_steps
from ..samples import sample

KEY = "poisson_alm"  # in a layer's metadata: the file's axes and what else it says
FILE = "poisson_alm image"  # likewise: what the channels of one image share
LayerData = tuple[Any, dict[str, Any], str]

_LARGEST = 2**29  # bytes; a larger image is read a plane at a time
_UNITS = {"µm": "micrometer", "s": "second", "deg": "degree", "eV": "eV", "1/nm": "1/nm"}
_COLOURS = ("green", "magenta", "cyan", "yellow", "red", "blue")


def get_reader(path: str | list[str]) -> Callable[[Any], list[LayerData]] | None:
    paths = [path] if isinstance(path, str) else path
    return read_layers if all(format_of(Path(one)) for one in paths) else None


def read_layers(path: str | list[str]) -> list[LayerData]:
    """A layer for each channel of each image."""
    layers = []
    for one in map(Path, [path] if isinstance(path, str) else path):
        with ExitStack() as stack:
            images = stack.enter_context(open_images(one, None, LimitsConfig()))
            large = any(math.prod(h.shape) * h.dtype.itemsize > _LARGEST for h, _ in images)
            file = _OpenFile(stack.pop_all()) if large else None
            for header, frames in images:
                data = file.lazy(Source(header, frames)) if file else assemble(frames, header)
                own = header.metadata.get("name") if len(images) > 1 else None
                layers += _layers(data, header, " ".join(filter(None, (one.name, own))))
    return layers


class _OpenFile:
    """It stays open as long as a layer reads from it."""

    def __init__(self, stack: ExitStack):
        self.lock = threading.Lock()
        weakref.finalize(self, stack.close)

    def lazy(self, source: Source) -> Any:
        import dask.array as da

        header = source.header
        dtype = np.result_type(header.dtype, np.float32)  # a missing frame is NaN

        def read(block_id: tuple[int, ...]) -> np.ndarray:
            index = block_id[: len(header.leading)]
            with self.lock:
                frame = source.frames[
                    int(np.ravel_multi_index(index, header.leading)) if index else 0
                ]
            return np.asarray(frame, dtype)[(None,) * len(index)]

        chunks = [*((1,) * n for n in header.leading), *((n,) for n in header.frame_shape)]
        return da.map_blocks(read, chunks=chunks, meta=np.empty(0, dtype), name=f"read-{uuid4()}")


def _layers(data: Any, header: Header, name: str) -> list[LayerData]:
    axes, metadata = header.axes, dict(header.metadata)
    rgb = axes.endswith("YXS") and header.shape[-1] in (3, 4) and header.dtype == np.uint8
    if header.interleaved and not rgb:
        data, axes = np.moveaxis(data, -1, -3), axes[:-3] + axes[-1].replace("S", "C") + "YX"
    if len(axes) == 1:
        data, axes = data[None], "YX"
    split = "C" in axes and data.shape[axes.index("C")] <= len(_COLOURS)
    channels = np.moveaxis(data, axes.index("C"), 0) if split else [data]
    axes = axes.replace("C", "") if split else axes
    shown, sizes = axes.removesuffix("S") if rgb else axes, header.pixel_sizes
    shared: dict[str, Any] = {
        "rgb": rgb,
        "axis_labels": tuple(shown),
        "scale": tuple(sizes[axis].size if axis in sizes else 1.0 for axis in shown),
        "units": tuple(_UNITS[sizes[axis].unit] if axis in sizes else "pixel" for axis in shown),
    }
    if header.origin == "lower":  # the first row is at the bottom
        shared["affine"] = np.diag([*[1.0] * (len(shown) - 2), -1.0, 1.0, 1.0])
    opening = str(uuid4())
    layers, names = [], header.metadata.get("channels", ())
    for number, values in enumerate(channels):
        own: dict[str, Any] = shared | {"name": name, "metadata": {KEY: metadata}}
        own |= {} if rgb else _contrast(values)
        if len(channels) > 1:
            optics = header.metadata.get("optics", [])
            own["metadata"] = {KEY: metadata | {"optics": optics[number : number + 1] or optics}}
            own["name"] += f" {names[number] if number < len(names) and names[number] else number}"
            own["metadata"][FILE] = opening
            own |= {"colormap": _colour(header, number), "blending": "additive"}
        layers.append((values, own, "image"))
    return layers


def _colour(header: Header, number: int) -> Any:
    """The file's own, unless two channels would look the same."""
    colours = header.metadata.get("colours", [])
    is_usable = number < len(colours) == len({*colours})
    return (
        {"name": f"#{colours[number]}", "colors": ["black", f"#{colours[number]}"]}
        if is_usable
        else _COLOURS[number]
    )


def _contrast(values: Any) -> dict[str, Any]:
    """From three planes. By its type's range or its brightest pixel, a dim image would be black."""
    shares = (0.25, 0.5, 0.75)
    planes = np.array(
        [values[*(int(share * n) for n in values.shape[:-2])] for share in shares], float
    )
    low, high = (
        np.percentile(planes[np.isfinite(planes)], (0.1, 99.9))
        if np.isfinite(planes).any()
        else (0, 0)
    )
    return {"contrast_limits": (float(low), float(high))} if high > low else {}


def _sample(name: str) -> list[LayerData]:
    values, axes, sizes, _ = sample(name)
    return _layers(values, Header(values.shape, axes, {"pixel_sizes": pixel_steps(sizes)}), name)


def sample_cells() -> list[LayerData]:
    return _sample("cells")


def sample_stack() -> list[LayerData]:
    return _sample("stack")


def sample_movie() -> list[LayerData]:
    return _sample("movie")


def sample_stars() -> list[LayerData]:
    return _sample("stars")
