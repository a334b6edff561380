"""Rows in the file's own coordinates: on the sky, in micrometres, in seconds."""

from collections.abc import Sequence
from dataclasses import fields

from ..io import Header
from ..io.sky import Sky
from ..measuring.rows import Row
from .table import Record

_OWN = [field.name for field in fields(Row)]
_SUFFIXES = {"µm": "um", "s": "s"}


def records(rows: Sequence[Row], header: Header, sky: Sky | None) -> list[Record]:
    """One plane's rows, with every position that the file allows."""
    if not rows:
        return []
    shared, steps = _of_plane(rows[0].plane, header), header.pixel_sizes
    lengths = {a.lower(): steps[a].size for a in "ZYX" if a in steps and steps[a].unit == "µm"}
    lengths |= {f"{axis}_error": step for axis, step in lengths.items()}
    if "y" in lengths and "x" in lengths:
        lengths["size"] = (lengths["y"] * lengths["x"]) ** 0.5
    found = []
    for row in rows:
        own = {name: value for name in _OWN if (value := getattr(row, name)) is not None}
        scaled = {f"{name}_um": own[name] * step for name, step in lengths.items() if name in own}
        found.append(own | shared | scaled)
    if sky:
        for record, place in zip(found, sky.degrees(rows).tolist(), strict=True):
            record.update(zip(sky.names, place, strict=True))
            for name in ("size", "y_error", "x_error"):
                if name in record:
                    record[f"{name}_arcsec"] = record[name] * sky.arcseconds
    return found


def _of_plane(index: tuple[int, ...], header: Header) -> Record:
    record: Record = {"plane": " ".join(map(str, index))}
    axes, channels = header.plane_axes, header.metadata.get("channels", ())
    for letter, at in zip(axes, index, strict=True):
        if axes.count(letter) > 1:
            continue
        if len(axes) > 1:
            record[letter] = at
        if (step := header.pixel_sizes.get(letter)) and step.unit in _SUFFIXES:
            record[f"{letter.lower()}_{_SUFFIXES[step.unit]}"] = at * step.size
        if letter == "C" and at < len(channels):
            record["channel"] = channels[at]
    return record
