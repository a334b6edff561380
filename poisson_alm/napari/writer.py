"""Saving layers with their axes and units. Several layers become the channels of one image."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..errors import InputError
from ..io import Image, write_image
from .layers import image_of
from .reader import KEY


def write_layer(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    return write_layers(path, [(data, attributes, "image")])


def write_layers(path: str, layers: list[tuple[Any, dict[str, Any], str]]) -> list[str]:
    images = [image_of(SimpleNamespace(**own | {"data": data})) for data, own, _ in layers]
    image, own = images[0], layers[0][1]["metadata"].get(KEY, {})
    metadata = {
        **own,
        **image.metadata,
        "channels": [] if "C" in image.axes else [layer["name"] for _, layer, _ in layers],
    }
    if own.get("format") not in ("fits", "mrc") or len(images) > 1:  # those keep their headers
        metadata = {"format": "napari"} | {
            key: metadata[key] for key in ("pixel_sizes", "channels")
        }
    if len(images) > 1:
        if len({(one.axes, one.data.shape) for one in images}) > 1 or {"C", "S"} & {*image.axes}:
            raise InputError("these layers are not the channels of one image: save each alone")
        image = Image(np.stack([one.data for one in images], -3), image.axes[:-2] + "CYX")
    write_image(Path(path), np.asarray(image.data), like=replace(image, metadata=metadata))
    return [path]
