"""Reading a store's images: OME-Zarr's, in plates and collections too, or else its arrays."""

import base64
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import zarr

from ...config import InputConfig, LimitsConfig
from .. import containers
from ..containers import HISTORY
from ..plain_image import main_arrays
from ..sliced import Sliceable, sliced
from ..source import Metadata, Part, Source, is_result
from . import ngff


def _images(node: Any) -> Iterator[Any]:
    """Every array, and every group that is an OME-Zarr image, but not its levels."""
    if isinstance(node, zarr.Array):
        if node.shape and node.dtype.kind in "biuf":
            yield node
    elif ngff.levels(node.attrs):
        yield node
        yield from _images(node["labels"]) if "labels" in node else ()
    else:
        for _, member in sorted(node.members(), key=lambda pair: containers.natural(pair[0])):
            yield from _images(member)


def _described(array: Any) -> tuple[str, Metadata]:
    labels = getattr(array.metadata, "dimension_names", None) or ()
    axes, metadata = containers.described(array.attrs.asdict(), array.ndim, labels)
    metadata["attributes"].pop("_FillValue", None)
    return axes, metadata


def _fill_value(array: Any, is_plain: bool) -> Any:
    """xarray's mark for missing values: the array's own in Zarr 2, and an attribute in Zarr 3."""
    fill = array.attrs.get("_FillValue", ())
    if isinstance(fill, str):  # a float's eight bytes
        return np.frombuffer(base64.b64decode(fill), "<f8")
    is_xarrays = is_plain and "_ARRAY_DIMENSIONS" in array.attrs and array.metadata.zarr_format == 2
    return array.metadata.fill_value if is_xarrays and array.metadata.fill_value else fill


def _open(root: Any, node: Any, main: Any) -> Source:
    if isinstance(array := node, zarr.Array):
        axes, metadata = _described(array)
        if isinstance(main, zarr.Array):
            counts = _described(main)[0], main.shape
            axes = containers.axes_beside(axes, metadata, array.shape, *counts)
    else:
        first, *smaller = ngff.levels(node.attrs)
        array = node[first]
        axes, metadata = ngff.described(node.attrs.asdict(), array.ndim)
        if smaller:
            metadata["notes"] = [
                "read the full-size level of its pyramid, and left out the smaller ones"
            ]
    above = ["/".join(parent.parts) for parent in PurePosixPath(node.path).parents]
    metadata |= {
        "name": metadata.get("name") or node.path,
        "path": node.path,
        "groups": {name: (root[name] if name else root).attrs.asdict() for name in above},
        "zarr_format": array.metadata.zarr_format,
        "result": is_result(root.attrs.get(HISTORY)),
    }

    fill = {"_FillValue": _fill_value(array, is_plain=array is node)}

    def values(selection: tuple[slice, ...]) -> np.ndarray:
        return containers.without_fill(array[selection], fill)

    return sliced(Sliceable(values, array.shape, array.dtype, array.chunks), axes, metadata)


@contextmanager
def read(path: Path, wanted: InputConfig, limits: LimitsConfig) -> Iterator[list[Part]]:
    store = zarr.storage.LocalStore(path, read_only=True)
    root = zarr.open(store, mode="r")
    with warnings.catch_warnings(action="ignore"):  # of files that are no part of the store
        nodes = {node.path: node for node in _images(root)}
    groups = {name for name, node in nodes.items() if isinstance(node, zarr.Group)}
    pictures = {name for name in groups if "labels" not in name.split("/")}
    shapes = {name: node.shape for name, node in nodes.items() if name not in groups}
    main = (
        pictures
        or groups
        or set(shapes if HISTORY in root.attrs else main_arrays(shapes, nodes.__getitem__))
    )
    first = next((nodes[name] for name in nodes if name in main), None)
    yield [
        Part(
            partial(_open, root, node, first),
            (name, name.rpartition("/")[2]) if name else (),
            name in main,
            shown=name in groups or name in main or node.ndim > 1,
        )
        for name, node in nodes.items()
    ]
