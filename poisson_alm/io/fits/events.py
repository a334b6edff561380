"""Binning an event list into an image that keeps its sky coordinates."""

import re
from typing import Any

import numpy as np
from astropy.io import fits

from ...config import InputConfig
from ...errors import InputError
from ..source import Frames, Header, Metadata, Source
from . import grids

_POSITIONS = (("X", "Y"), ("RA", "DEC"), ("L", "B"), ("GLON", "GLAT"), ("DETX", "DETY"))
_ENERGIES = ("ENERGY", "PI", "PHA")
_TABLE_CARDS = re.compile(
    r"T[A-Z]{2,4}\d+(_\d+)?[A-Z]?|T[PCV]\d+_\d+[A-Z]?|(LONP|LATP|RADE|EQUI)\d+"
    r"|\d[A-Z]{4}\d+|M(TYPE|FORM)\d+|HDUCLAS\d|EXTNAME|HDUNAME"
)


def is_table(hdu: Any) -> bool:
    return isinstance(hdu, fits.BinTableHDU | fits.TableHDU) and not hdu.is_image


def _names(hdu: Any) -> list[str]:
    fields = range(1, hdu.header.get("TFIELDS", 0) + 1)
    return [str(hdu.header.get(f"TTYPE{number}")).upper() for number in fields]


def position_columns(hdu: Any, wanted: InputConfig) -> tuple[str, str] | None:
    names = set(_names(hdu)) if is_table(hdu) else set()
    if hdu.name == "REGION":  # shapes, which have an X and a Y too
        return None
    pairs = (
        [(wanted.columns[0].upper(), wanted.columns[1].upper())] if wanted.columns else _POSITIONS
    )
    return next((pair for pair in pairs if names.issuperset(pair)), None)


def _column(hdu: Any, name: str) -> grids.Column:
    """Its values are NaN where they are null. Limits in the wrong order are undefined."""
    number = _names(hdu).index(name) + 1
    stored, card = (
        hdu.data.field(number - 1),
        lambda key, default=None: hdu.header.get(f"{key}{number}", default),
    )
    values = np.array(stored, np.float64)
    if values.ndim != 1:
        raise InputError(f"its column {name} holds several numbers a row, and so no events")
    if card("TNULL") is not None:  # it is a stored value, before any scaling
        raw = (values - card("TZERO", 0)) / card("TSCAL", 1)
        values[abs(raw - card("TNULL")) < 0.5] = np.nan
    low, high = card("TLMIN"), card("TLMAX")
    if not (isinstance(low, int | float) and isinstance(high, int | float)):
        return grids.Column(number, values, None)
    margin = 0.5 if stored.dtype.kind in "iu" and low % 1 == 0 else 0.0
    return grids.Column(
        number, values, (low - margin, high + margin) if low - margin < high + margin else None
    )


def _grid(
    hdu: Any, own: fits.Header, names: tuple[str, str], wanted: InputConfig, like: Header | None
) -> grids.Grid:
    """An image that goes with the events decides, unless the user has chosen a region."""
    columns = [_column(hdu, name) for name in names]

    def grid(whole: bool) -> grids.Grid:
        choices = (columns, wanted.bin_size, wanted.region, whole)
        return (
            grids.sky_grid(names, *choices)
            if names in grids.SKY_TYPES
            else grids.pixel_grid(own, *choices)
        )

    filled = grid(whole=False)
    if like is None or wanted.region or len(like.shape) < 2:
        return filled
    shape, cards = like.planes_shape[-2:], like.metadata.get("header")
    if isinstance(cards, fits.Header) and (
        placed := grids.grid_of_image(filled, own, cards, shape)
    ):
        return placed
    # An image without coordinates may have been made for the grid of all events or of the limits.
    return next((g for g in (filled, grid(whole=True)) if (*g.sides[::-1],) == shape), filled)


def _in_band(hdu: Any, band: tuple[float, float]) -> tuple[np.ndarray, str]:
    name = next((name for name in _ENERGIES if name in _names(hdu)), None)
    if name is None:
        raise InputError(f"input.energy_band needs one of the columns {', '.join(_ENERGIES)}")
    energy, unit = (
        _column(hdu, name).values,
        hdu.header.get(f"TUNIT{_names(hdu).index(name) + 1}", ""),
    )
    inside = (band[0] <= energy) & (energy < band[1])
    if len(energy) and not inside.any():
        raise InputError(
            f"no event is in input.energy_band: {name} runs from {np.nanmin(energy):g} to "
            f"{np.nanmax(energy):g} {unit}".strip()
        )
    return inside, f", with {name} from {band[0]:g} to {band[1]:g} {unit}".rstrip()


def binned(hdu: Any, own: fits.Header, wanted: InputConfig, like: Header | None) -> Source:
    """The counts are made only when the frame is asked for, so after its size is checked."""
    names = position_columns(hdu, wanted)
    assert names is not None
    grid = _grid(hdu, own, names, wanted, like)
    (x, y), (width, height) = grid.positions, grid.sides
    kept, band = (x >= 0) & (x <= width) & (y >= 0) & (y <= height), ""
    if wanted.energy_band:
        inside, band = _in_band(hdu, wanted.energy_band)
        kept &= inside

    def frame(_: int) -> np.ndarray:
        counts = np.histogram2d(y[kept], x[kept], (height, width), ((0, height), (0, width)))[0]
        return counts.astype(np.int32)

    cards = fits.Header(
        [c for c in own.copy(strip=True).cards if not _TABLE_CARDS.fullmatch(c.keyword)]
    )
    cards.update(grid.cards)
    if str(cards.get("CTYPE1")).startswith("GLON"):  # they are about the equatorial columns
        for key in ("RADESYS", "RADECSYS", "EQUINOX"):
            cards.remove(key, ignore_missing=True)
    cards["BUNIT"] = "count"
    note = (
        f"binned {int(kept.sum()):,} of {len(x):,} events by {' and '.join(names)} into "
        f"{height:,} x {width:,} pixels of {grid.bin}{band}; "
        "input.columns, input.region, input.bin_size and input.energy_band change that"
    )
    metadata = Metadata(header=cards, notes=[note], detector="counts")
    header = Header((height, width), "YX", metadata, np.dtype(np.int32))
    return Source(header, Frames(header, frame))
