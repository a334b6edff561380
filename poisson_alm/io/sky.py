"""A FITS image's sky coordinates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..notes import Notes, Topic
from .source import Header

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

    from .fits.cards import quietly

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
