"""What HDF5 and Zarr share: what their arrays' names and attributes say."""

import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .sliced import stored
from .source import Header, Metadata, stack_axes, with_missing
from .units import pixel_steps

# The root's attribute that holds the program and its settings.
HISTORY = "poisson_alm"
IMAGES = "poisson_alm_images"  # and the one that lists the results

# The first name is the one that is written.
_AXES = {
    "X": "x col cols column columns width",
    "Y": "y row rows height",
    "Z": "z depth slice slices",
    "T": "t time frame frames",
    "C": "c ch channel channels",
    "S": "s rgb color colour",
    "E": "wavelength energy lambda spectrum e",
    "H": "lifetime tcspc h",
    "R": "position positions tile r",
}
_LETTERS = {name: letter for letter, names in _AXES.items() for name in names.split()}
_NO_COUNTS = re.compile(
    r"(?i)(?<![a-z])(mask|label|dark|flat|exposure|background|error|variance|thumbnail|preview)"
)
_OVERVIEW = re.compile(r"(?i)(^|/)(thumbnails?|previews?)/")


def is_map(name: str) -> bool:
    """Whether an array's path says that it goes with the counts, and holds none."""
    return bool(_NO_COUNTS.search(name.rpartition("/")[2]) or _OVERVIEW.search(name))


def without_fill(values: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """With NaN at the `_FillValue`, by which netCDF and xarray mark what is missing."""
    fill = np.ravel(attributes.get("_FillValue", ()))
    return with_missing(values, np.isin(values, fill)) if fill.dtype.kind in "iuf" else values


def axes_beside(
    axes: str, metadata: Metadata, shape: Sequence[int], counts: str, counts_shape: Sequence[int]
) -> str:
    """A map that names no axes is stored as the counts in its file are, whole or as one plane."""
    plane = {axis: n for axis, n in zip(counts, counts_shape, strict=True) if axis in "YX"}
    if metadata["guessed_z"] and (*shape,) == (*counts_shape,):
        return counts
    return "".join(plane) if metadata["guessed_z"] and (*shape,) == (*plane.values(),) else axes


def natural(name: str) -> list[Any]:
    """Sorts "2" before "10"."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]+)", name))]


def text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def letters_of(names: Sequence[Any]) -> str:
    letters = ""
    for name in names:
        # A name such as sample_x or photon_energy is known by a word of its own.
        words = [text(name).lower(), *re.split("[_ ]", text(name).lower())[::-1]]
        letter = next((_LETTERS[word] for word in words if word in _LETTERS), "Q")
        letters += "Q" if letter in letters else letter
    return letters


def _named_axes(attributes: Mapping[str, Any], ndim: int, own: Sequence[Any]) -> list[str]:
    """By the format's own labels, or as xarray, NeXus and ilastik name them."""
    ways = [own, *(attributes.get(key, ()) for key in ("_ARRAY_DIMENSIONS", "axes"))]
    with suppress(KeyError, TypeError, ValueError):
        ways.append([axis["key"] for axis in json.loads(attributes["axistags"])["axes"]])
    for way in ways:
        with suppress(TypeError):
            names = [text(name) for name in (text(way) if isinstance(way, bytes) else way)]
            if len(names) == ndim and letters_of(names).strip("Q"):
                return names
    return []


def described(
    attributes: Mapping[str, Any], ndim: int, labels: Sequence[Any] = ()
) -> tuple[str, Metadata]:
    """An array's axes and metadata. Attributes that make no sense are passed over."""
    names = _named_axes(attributes, ndim, labels)
    axes = letters_of(names) if names else stack_axes(ndim)
    sizes, channels = {}, []
    with suppress(KeyError, TypeError):  # as Fiji and ilastik write it
        given = zip("XYZ", attributes["element_size_um"][::-1], strict=False)
        sizes = pixel_steps({axis: (size, "um") for axis, size in given if axis in axes})
    with suppress(AttributeError, KeyError, TypeError, ValueError):
        sizes |= pixel_steps(json.loads(attributes["pixel_sizes"]))
    with suppress(KeyError, TypeError, ValueError):
        channels = [text(name) for name in attributes["channel_names"]]
        channels = channels if "C" in axes else []
    metadata: Metadata = {"pixel_sizes": sizes, "channels": channels, "guessed_z": not names}
    return axes, {**metadata, "axis_names": names, "attributes": dict(attributes)}


def axis_names(header: Header, order: Sequence[int]) -> list[str]:
    """In the stored order; none where the input had none."""
    if header.metadata.get("guessed_z"):
        return []
    letters, given = "".join(stored(header.axes, order)), header.metadata.get("axis_names", [])
    if letters_of(given) == letters:
        return given
    return [_AXES.get(letter, f"axis{at}").split()[0] for at, letter in enumerate(letters)]


def attributes_of(header: Header) -> dict[str, Any]:
    """For a result's array: the input's attributes, and the metadata that all formats have."""
    attributes = dict(header.metadata.get("attributes", {}))
    if sizes := header.pixel_sizes:
        attributes["pixel_sizes"] = json.dumps(sizes)
        space = [sizes.get(axis) for axis in "ZYX" if axis in header.axes]
        if all(step and step.unit == "µm" for step in space):
            attributes.setdefault("element_size_um", [step.size for step in space if step])
    if channels := header.metadata.get("channels"):
        attributes["channel_names"] = list(channels)
    return attributes
