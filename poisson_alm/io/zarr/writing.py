"""Writing a store like the input's, or as OME-Zarr where the input is in another format."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from .. import containers
from ..containers import HISTORY
from ..sliced import fill, frame_chunks, stored
from ..source import Stream
from . import ngff

# Java's reader of Zarr 2, which QuPath and Bio-Formats use, has no bare Zstandard.
_BLOSC: Any = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1}


def _array(
    store: Any, name: str, image: Stream, order: Sequence[int], version: Any, own: dict[str, Any]
) -> None:
    header = image.header
    names = containers.axis_names(header, order)
    if names and version == 2:  # as xarray does, which has no field of the format's to use
        own = {**own, "_ARRAY_DIMENSIONS": names}
    array = zarr.create_array(
        store,
        name=name or None,
        shape=stored(header.shape, order),
        dtype=header.dtype,
        chunks=frame_chunks(header, order),
        zarr_format=version,
        attributes={key: value for key, value in own.items() if key != "_FillValue"},
        dimension_names=names if names and version == 3 else None,
        compressors=_BLOSC if version == 2 else "auto",
        chunk_key_encoding={"name": "v2", "separator": "/"} if version == 2 else None,
    )
    fill(array, image, order)


def _ome_image(store: Any, name: str, image: Stream, version: Any) -> bool:
    """False, with nothing written, if OME-Zarr has no room for its axes."""
    header, low, high = image.header, 0.0, 1.0
    order = header.metadata.get("order")
    attributes = order and ngff.kept(header, order)
    if not attributes:
        if (order := ngff.order_for(header)) is None:
            return False
        attributes = ngff.made(header, order, version)

    def watched() -> Iterator[np.ndarray]:
        nonlocal low, high
        for frame in image.frames:
            values = np.asarray(frame)[np.isfinite(frame)].astype(np.float64)
            low, high = float(values.min(initial=low)), float(values.max(initial=high))
            yield frame

    assert order is not None
    group = zarr.open_group(store, path=name, mode="a", zarr_format=version)
    named = header.with_metadata(guessed_z=False, axis_names=ngff.axis_names_in(attributes))
    level = f"{name}/{ngff.levels(attributes)[0]}".lstrip("/")
    _array(store, level, Stream(named, watched()), order, version, {})
    group.attrs.update(ngff.with_windows(attributes, low, high))
    return True


def write(path: Path, images: Sequence[Stream], history: Sequence[str]) -> list[str]:
    store, several, notes = zarr.storage.LocalStore(path), len(images) > 1, []
    version = images[0].header.metadata.get("zarr_format", 2)
    groups: dict[str, Any] = {}
    for number, image in enumerate(images):
        metadata = image.header.metadata
        plain = "path" in metadata and "ngff" not in metadata and ".ome." not in path.name.lower()
        name = metadata.get("path", str(number)) if several or plain else ""
        if name:
            groups |= metadata.get("groups", {"": {"bioformats2raw.layout": 3}})
        if plain or not _ome_image(store, name, image, version):
            order = metadata.get("order", range(len(image.header.shape)))
            _array(store, name, image, order, version, containers.attributes_of(image.header))
            if not plain:
                notes.append(f"OME-Zarr cannot hold the axes {image.header.axes}: it is plain Zarr")
    for name, attributes in groups.items():
        zarr.open_group(store, path=name, mode="r+").attrs.update(attributes)
    root = zarr.open(store, mode="r+")
    root.attrs.update({HISTORY: "\n".join(history)})
    return notes
