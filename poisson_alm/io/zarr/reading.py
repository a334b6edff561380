"""Reading a store's images: OME-Zarr's, in plates and collections too, or else its arrays."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import zarr

from ...config import InputConfig, LimitsConfig
from .. import containers
from ..containers import HISTORY
from ..sliced import sliced
from ..source import Part, Source, is_result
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


def members(root: Any) -> list[str]:
    with warnings.catch_warnings(action="ignore"):  # of files that are no part of the store
        return [name for name, _ in root.members(None)] if isinstance(root, zarr.Group) else []


def _open(root: Any, node: Any) -> Source:
    if isinstance(array := node, zarr.Array):
        labels = getattr(array.metadata, "dimension_names", None) or ()
        axes, metadata = containers.described(array.attrs.asdict(), array.ndim, labels)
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
        "amended": containers.is_amended(root.attrs, partial(members, root)),
    }
    return sliced(array, axes, metadata)


@contextmanager
def read(path: Path, wanted: InputConfig, limits: LimitsConfig) -> Iterator[list[Part]]:
    store = zarr.storage.LocalStore(path, read_only=True)
    root = zarr.open(store, mode="r")
    with warnings.catch_warnings(action="ignore"):  # of files that are no part of the store
        nodes = {node.path: node for node in _images(root)}
    groups = {name for name, node in nodes.items() if isinstance(node, zarr.Group)}
    pictures = {name for name in groups if "labels" not in name.split("/")}
    main = pictures or groups or containers.main_arrays(nodes, root.attrs)
    yield [
        Part(
            partial(_open, root, node),
            (name, name.rpartition("/")[2]) if name else (),
            name in main,
        )
        for name, node in nodes.items()
        if name in groups or name in main or node.ndim > 1 or wanted.image is not None
    ]
