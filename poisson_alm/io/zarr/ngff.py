"""OME-Zarr's attributes, in versions 0.1 to 0.6."""

import copy
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from ..containers import axis_names, letters_of
from ..sliced import stored
from ..source import Header, Metadata
from ..units import pixel_steps

_TYPES = {"T": "time", "C": "channel", "S": "channel", "Z": "space", "Y": "space", "X": "space"}
_UNITS = {("space", "µm"): "micrometer", ("time", "s"): "second"}
_COLOURS = ("00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF")


def _own(attributes: Mapping[str, Any]) -> Any:
    """Since 0.5 they have a key of their own."""
    return attributes["ome"] if isinstance(attributes.get("ome"), dict) else attributes


def levels(attributes: Mapping[str, Any]) -> list[str]:
    """The paths of an image's pyramid, largest first; none if this group is no image."""
    pyramids = _own(attributes).get("multiscales")
    return [level["path"] for level in pyramids[0]["datasets"]] if pyramids else []


def _axes(pyramid: Mapping[str, Any]) -> Any:
    """Since 0.6 they belong to the coordinate system to which the levels lead."""
    systems = {
        system.get("name"): system["axes"] for system in pyramid.get("coordinateSystems", ())
    }
    if not systems:
        return pyramid.get("axes") or ()
    steps = pyramid["datasets"][0].get("coordinateTransformations") or [{}]
    output = steps[0].get("output")
    return systems.get(
        output.get("name") if isinstance(output, dict) else output, [*systems.values()][0]
    )


def axis_names_in(attributes: Mapping[str, Any]) -> list[str]:
    axes = _axes(_own(attributes)["multiscales"][0])
    return [axis["name"] if isinstance(axis, dict) else axis for axis in axes]


def described(attributes: Mapping[str, Any], ndim: int) -> tuple[str, Metadata]:
    own = _own(attributes)
    pyramid = own["multiscales"][0]
    listed = _axes(pyramid) or "tczyx"[-ndim:]
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in listed]
    if len(axes) != ndim:
        raise ValueError(f"it names {len(axes)} axes for an array that has {ndim}")
    by_type = [a["type"] if a.get("type") in ("time", "channel") else a["name"] for a in axes]
    letters, sizes, channels = letters_of(by_type), {}, []
    with suppress(IndexError, KeyError, TypeError):
        scales = [
            step["scale"]
            for holder in (pyramid["datasets"][0], pyramid)
            for outer in holder.get("coordinateTransformations", ())
            for step in outer.get("transformations", [outer])
            if step["type"] == "scale"
        ]
        for at, letter in enumerate(letters if scales else ""):
            sizes[letter] = math.prod(scale[at] for scale in scales), axes[at].get("unit")
    with suppress(AttributeError, KeyError, TypeError):
        channels = [str(channel.get("label") or "") for channel in own["omero"]["channels"]]
    return letters, {
        "pixel_sizes": pixel_steps(sizes),
        "channels": channels if any(channels) else [],
        "name": str(pyramid.get("name") or ""),
        "ngff": (letters, dict(attributes)),
    }


def kept(header: Header, order: Sequence[int]) -> dict[str, Any] | None:
    """The input's attributes without the smaller levels, unless its axes were named anew."""
    letters, attributes = header.metadata.get("ngff", ("", {}))
    if letters != "".join(stored(header.axes, order)):
        return None
    attributes = copy.deepcopy(attributes)
    pyramids = _own(attributes)["multiscales"]
    del pyramids[1:], pyramids[0]["datasets"][1:]
    return attributes


def order_for(header: Header) -> list[int] | None:
    """The place of each axis: time, one channel or other axis, then space. None if it has none."""
    if len(header.axes) < 2 or sum(letter not in "TZYX" for letter in header.axes) > 1:
        return None
    ranks = ["T.ZYX".find(letter if letter in "TZYX" else ".") for letter in header.axes]
    return [sorted(ranks).index(rank) for rank in ranks]


def made(header: Header, order: Sequence[int], zarr_format: int) -> dict[str, Any]:
    """Attributes for an image at the path "0": version 0.4 in Zarr 2, and 0.5 in Zarr 3."""
    axes, scale = [], []
    names = axis_names(header.with_metadata(guessed_z=False), order)
    for letter, name in zip(stored(header.axes, order), names, strict=True):
        step, kind = header.pixel_sizes.get(letter), _TYPES.get(letter, "")
        unit = step and _UNITS.get((kind, step.unit))
        entries = {"name": name, "type": kind, "unit": unit}
        axes.append({key: value for key, value in entries.items() if value})
        scale.append(step.size if step and unit else 1.0)
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": scale}]}
    pyramid = {"name": header.metadata.get("name") or "", "axes": axes, "datasets": [level]}
    own: dict[str, Any] = {"multiscales": [pyramid]}
    if labels := header.metadata.get("channels"):
        colours = header.metadata.get("colours") or _COLOURS * len(labels)
        own["omero"] = {
            "channels": [
                {"label": label, "color": colour}
                for label, colour in zip(labels, colours, strict=False)
            ]
        }
    if zarr_format == 3:
        return {"ome": {"version": "0.5", **own}}
    pyramid["version"] = "0.4"
    return own


def with_windows(attributes: dict[str, Any], low: float, high: float) -> dict[str, Any]:
    """Each channel must have a display range, which is known only once the values are."""
    window = {"min": low, "max": high, "start": low, "end": high}
    for channel in _own(attributes).get("omero", {}).get("channels", ()):
        channel.setdefault("window", window)
    return attributes
