"""Writing HDF5, with the input's paths, attributes and NeXus axes."""

from collections.abc import Sequence
from pathlib import Path
from posixpath import dirname
from typing import Any

import h5py
import numpy as np

from .. import containers
from ..containers import text
from ..sliced import fill, frame_chunks, stored
from ..source import Stream


def write(path: Path, images: Sequence[Stream], history: Sequence[str]) -> None:
    # Through a Python file, so that a full disk is an OSError and leaves the library sound. The
    # layout of HDF5 1.8 is the first to hold large attributes.
    with path.open("w+b") as raw, h5py.File(raw, "w", libver=("v108", "v108")) as file:
        paths, groups = [], dict[str, Any]()
        for number, image in enumerate(images):
            header, metadata = image.header, image.header.metadata
            order = metadata.get("order", range(len(header.shape)))
            paths.append(metadata.get("path", "data" if len(images) == 1 else f"data_{number}"))
            shape, chunks = stored(header.shape, order), frame_chunks(header, order)
            dataset = file.create_dataset(paths[-1], shape, header.dtype, chunks=chunks)
            dataset.attrs.update(containers.attributes_of(header))
            for axis, name in enumerate(containers.axis_names(header, order)):
                dataset.dims[axis].label = name
            groups |= metadata.get("groups", {})
            fill(dataset, image, order)
        for image in images:
            for name, (values, attributes) in image.header.metadata.get("coordinates", {}).items():
                if name not in file and dirname(name) in map(dirname, paths):
                    file.create_dataset(name, data=values).attrs.update(attributes)
        for name, attributes in groups.items():
            file[name].attrs.update(attributes)
            _drop_dangling(file[name])
        file.attrs[containers.IMAGES] = paths
        file.attrs[containers.HISTORY] = "\n".join(history)


def _drop_dangling(group: h5py.Group) -> None:
    """NeXus readers fail on an attribute that names a member which the result does not hold."""
    if "NX_class" not in group.attrs and group.name != "/":
        return
    for key in ("default", "signal", "auxiliary_signals", "axes"):
        names = [text(name) for name in np.ravel(group.attrs.get(key, ()))]
        if not all(part in group for name in names for part in name.split(":")):
            del group.attrs[key]
    for key in [key for key in group.attrs if key.endswith("_indices")]:
        if key.removesuffix("_indices") not in group:
            del group.attrs[key]
