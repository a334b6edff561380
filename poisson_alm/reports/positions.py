"""Rows in the file's own coordinates: on the sky, in micrometres, in seconds."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from ..io import Header
from ..measuring.rows import Row
from ..notes import Notes, Topic
from .table import Record

_OWN = [field.name for field in fields(Row)]
_SUFFIXES = {"µm": "um", "s": "s"}
_DS9_EQUINOXES = {"FK5": 2000, "FK4": 1950}


class Sky(NamedTuple):
    """`names` are the longitude's and the latitude's; `frame` is DS9's name, if it has one."""

    wcs: Any
    names: tuple[str, str]
    frame: str | None
    arcseconds: float  # a pixel

    def degrees(self, rows: Sequence[Any]) -> np.ndarray:
        """(rows, 2), of things with an `x` and a `y`; NaN beyond the projection's edge."""
        pixels = np.array([(row.x, row.y) for row in rows]).reshape(-1, 2)
        world = self.wcs.all_pix2world(pixels, 0)
        return np.column_stack([world[:, self.wcs.wcs.lng] % 360, world[:, self.wcs.wcs.lat]])


def sky_of(header: Header, notes: Notes) -> Sky | None:
    """A FITS image's sky coordinates, or a note on why they cannot be used."""
    if not header.metadata.get("sky") or header.axes[-2:] != "YX":
        return None
    from astropy.io import fits
    from astropy.wcs import WCS
    from astropy.wcs.utils import proj_plane_pixel_area

    from ..io.fits.cards import quietly

    tables = fits.HDUList([fits.PrimaryHDU(), *header.metadata.get("tables", ())])
    try:
        with quietly():
            wcs = WCS(header.metadata["header"], tables, naxis=2)
            if not wcs.is_celestial:
                return None
            arcseconds = 3600 * float(np.sqrt(proj_plane_pixel_area(wcs)))
    except (KeyError, MemoryError, ValueError) as error:  # wcslib's errors are of these types
        cause = str(error).strip().rpartition("\n")[2]
        text = f"its sky coordinates cannot be read, so positions are in pixels: {cause}"
        notes.add(Topic.FILE, text)
        return None
    own, frame = wcs.wcs, None
    if own.lngtyp == "GLON":
        frame = "galactic"
    elif own.lngtyp == "RA" and (
        own.radesys == "ICRS" or _DS9_EQUINOXES.get(own.radesys) == own.equinox
    ):
        frame = own.radesys.lower()
    return Sky(wcs, (own.lngtyp.lower(), own.lattyp.lower()), frame, arcseconds)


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
