"""From a napari layer to an `Image`, and from a result to a layer in the same place."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..io import Image
from ..io.units import pixel_steps
from .reader import FILE, KEY

_LETTERS = {
    **{letter.lower(): letter for letter in "ZTCEHRSMAPVL"},
    **{"depth": "Z", "time": "T", "frame": "T", "channel": "C", "wavelength": "E", "energy": "E"},
}
_PLACE = ("affine", "axis_labels", "rotate", "scale", "shear", "translate", "units")
_LOOK = ("colormap", "contrast_limits", "gamma", "blending", "opacity", "rgb", "interpolation2d")


def is_rgb(layer: Any) -> bool:
    return bool(getattr(layer, "rgb", False))


def channels_of(viewer: Any, layer: Any) -> list[Any]:
    """The layers that were read as the channels of the same image."""
    image = layer.metadata.get(FILE)
    return [one for one in viewer.layers if image and one.metadata.get(FILE) == image] or [layer]


def axes_of(layer: Any) -> str:
    """The last two are Y and X. Another is named by its label, or is unnamed."""
    letters = ""
    for label in layer.axis_labels[:-2]:
        letter = _LETTERS.get(label.lower(), "Q")
        letters += "Q" if letter in letters else letter
    return letters + "YX" + "S" * is_rgb(layer)


def image_of(layer: Any) -> Image:
    """At full resolution. Data that are not in memory stay where they are."""
    data, axes = layer.data[0] if layer.multiscale else layer.data, axes_of(layer)
    if not isinstance(data, np.ndarray) and not hasattr(data, "dask"):
        import dask.array as da

        data = da.from_array(data, getattr(data, "chunks", "auto"), name=False)
    sizes = zip(axes, layer.scale, layer.units, strict=False)
    own = layer.metadata.get(KEY, {})
    kept = ("optics", "lossy", "detector", "along", "guessed_z", "result")
    metadata = {key: own[key] for key in kept if key in own}
    metadata["pixel_sizes"] = pixel_steps({axis: (size, str(unit)) for axis, size, unit in sizes})
    alpha = (3,) if is_rgb(layer) and data.shape[-1] == 4 else own.get("alpha", ())
    return Image(data, axes, metadata | {"alpha": alpha})


@dataclass(frozen=True)
class Visible:
    """The slice that the viewer shows, and its rows and columns that are on the screen."""

    index: tuple[int, ...]
    window: tuple[slice, slice]


def visible_part(viewer: Any, layer: Any) -> Visible:
    """The whole of the current plane, unless the viewer looks straight at it."""
    shape = np.array(layer.level_shapes[0][: layer.ndim])
    # The layer's own slice: the viewer's point may be in the units of another layer.
    point = np.nan_to_num(layer._data_slice.point).round().astype(int).clip(0, shape - 1)
    first, last = np.zeros(2, int), shape[-2:]
    if sorted(viewer.dims.displayed) == [viewer.dims.ndim - 2, viewer.dims.ndim - 1]:
        factor = layer.downsample_factors[layer.data_level][: layer.ndim][-2:]
        low, high = layer.corner_pixels[:, -2:]
        if (high > low).all():
            first, last = (
                (low * factor).astype(int),
                np.minimum((high + 1) * factor, last).astype(int),
            )
    rows, columns = (slice(int(a), int(b)) for a, b in zip(first, last, strict=True))
    return Visible(tuple(point[:-2].tolist()), (rows, columns))


def placed_like(layer: Any, origin: tuple[int, ...] | None = None) -> dict[str, Any]:
    """The keywords that put a new layer onto this one, from its pixel `origin` on."""
    place = {name: getattr(layer, name) for name in _PLACE} | {"affine": layer.affine.affine_matrix}
    if origin:
        moved = layer.data_to_world(origin) - np.array(layer.data_to_world((0,) * layer.ndim))
        place["translate"] = layer.translate + np.linalg.solve(layer.affine.linear_matrix, moved)
    return place


def shown_like(layer: Any) -> dict[str, Any]:
    """A layer of labels, as napari makes of 32-bit counts, has no look to pass on."""
    return {name: getattr(layer, name) for name in _LOOK} if hasattr(layer, "gamma") else {}


def levels_like(layer: Any, data: np.ndarray) -> Any:
    """A pyramid of views for a multiscale layer, so that the result is as quick to draw."""
    if not layer.multiscale:
        return data
    return [
        data[*(slice(None, None, round(step)) for step in factors[: layer.ndim])]
        for factors in layer.downsample_factors
    ]
