"""The grid on which an event list is binned."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from ...errors import InputError
from .cards import COORDINATES, FRAME

SKY_TYPES = {
    ("RA", "DEC"): ("RA--", "DEC-"),
    ("L", "B"): ("GLON", "GLAT"),
    ("GLON", "GLAT"): ("GLON", "GLAT"),
}
# Without `input.bin_size`, the image is at most about this wide.
_WIDEST_IN_PIXELS, _WIDEST_ON_SKY = 2048, 256
_ROUND_DEGREES = [factor * 10.0**power for power in range(-5, 1) for factor in (1, 2, 5)]
_STRAYS = 0.01  # at either end, the share of the events that may lie far outside the field
_SMALL = 256  # pixels: limits that are no wider are kept, however little the events fill
_OWN_CARDS = {"TCTYP": "CTYPE", "TCUNI": "CUNIT", "TCRVL": "CRVAL", "TCROT": "CROTA"}
_MATRICES = {"TP": "PC", "TPC": "PC", "TC": "CD", "TCD": "CD"}

Span = tuple[float, float]


class Column(NamedTuple):
    """`number` counts from 1. `limits` are the outer edges of its first and last pixel."""

    number: int
    values: np.ndarray
    limits: Span | None


class Grid(NamedTuple):
    """Each event's position in bins from the image's corner, as (x, y), and the image's cards."""

    positions: Sequence[np.ndarray]
    sides: Sequence[int]
    cards: dict[str, Any]
    bin: str


def _field(values: np.ndarray, whole: bool) -> Span:
    """The range of the values. Unless `whole`, it leaves out those far beyond nearly all others."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        raise InputError("it holds no events, and its columns have no limits")
    if not whole:
        low = np.quantile(finite, _STRAYS, method="lower")
        high = np.quantile(finite, 1 - _STRAYS, method="higher")
        finite = (
            finite[abs(finite - (low + high) / 2) <= 0.7 * (high - low)] if high > low else finite
        )
    return float(finite.min()), float(finite.max())


def _filled(column: Column, whole: bool) -> Span:
    """Its limits, or the whole pixels that its events fill if that is far less."""
    values, limits = column.values, column.limits
    if limits:
        values = values[(limits[0] <= values) & (values <= limits[1])]
        if whole or limits[1] - limits[0] <= _SMALL or not values.size:
            return limits
    start, (low, high) = limits[0] if limits else 0.5, _field(values, whole)
    if limits and high - low > (limits[1] - limits[0]) / 2:
        return limits
    return start + math.floor(low - start), start + math.floor(high - start) + 1


def _pixel_cards(
    table: fits.Header, columns: list[Column], lows: list[float], size: float
) -> dict[str, Any]:
    """The columns' own coordinates (FITS 4.0, table 22), for pixels of this size from `lows` on."""
    cards: dict[str, Any] = {}
    axes = {column.number: axis for axis, column in enumerate(columns, start=1)}
    for (number, axis), low in zip(axes.items(), lows, strict=True):
        cards |= {f"LTM{axis}_{axis}": 1 / size, f"LTV{axis}": 0.5 - low / size}
        if table.get(f"TCTYP{number}"):
            cards |= {
                f"{new}{axis}": table.get(f"{old}{number}") for old, new in _OWN_CARDS.items()
            }
            cards[f"CRPIX{axis}"] = (table.get(f"TCRPX{number}", 0) - low) / size + 0.5
            cards[f"CDELT{axis}"] = table.get(f"TCDLT{number}", 1) * size
        for old, new in (
            ("LONP", "LONPOLE"),
            ("LATP", "LATPOLE"),
            ("RADE", "RADESYS"),
            ("EQUI", "EQUINOX"),
        ):
            cards |= {new: table[f"{old}{number}"]} if f"{old}{number}" in table else {}
    for key, value in table.items():
        found = re.fullmatch(r"(TPC?|TCD?|TP?V)(\d+)_(\d+)", key)
        if found and (axis := axes.get(int(found[2]), 0)):
            if not (kind := _MATRICES.get(found[1])):
                cards[f"PV{axis}_{found[3]}"] = value
            elif other := axes.get(int(found[3])):
                cards[f"{kind}{axis}_{other}"] = value * size if kind == "CD" else value
    if any(re.match(r"CD\d", key) for key in cards):
        cards |= {"CDELT1": None, "CDELT2": None}
    return {key: value for key, value in cards.items() if value is not None}


def pixel_grid(
    table: fits.Header,
    columns: list[Column],
    size: float | None,
    region: Sequence[float] | None,
    whole: bool,
) -> Grid:
    spans = (
        [_filled(c, whole) for c in columns]
        if not region
        else [sorted(region[:2]), sorted(region[2:])]
    )
    widest = max(high - low for low, high in spans)
    size = size or 2 ** math.ceil(math.log2(max(widest / _WIDEST_IN_PIXELS, 1)))
    lows = [low for low, _ in spans]
    if not region:  # on the bins that the limits would give, as a mission's own images are
        starts = [
            column.limits[0] if column.limits else low
            for column, low in zip(columns, lows, strict=True)
        ]
        lows = [
            start + (low - start) // size * size for start, low in zip(starts, lows, strict=True)
        ]
    return Grid(
        [(column.values - low) / size for column, low in zip(columns, lows, strict=True)],
        [
            math.ceil(round((span[1] - low) / size, 9))
            for span, low in zip(spans, lows, strict=True)
        ],
        _pixel_cards(table, columns, lows, size),
        f"{size:g}",
    )


def _outline(region: Sequence[float]) -> list[np.ndarray]:
    """Points all over a box of longitudes and latitudes, which may span longitude 0."""
    across = (region[1] - region[0]) % 360 or 360
    lon, lat = np.meshgrid(
        region[0] + np.linspace(0, across, 33), np.linspace(region[2], region[3], 33)
    )
    return [lon.ravel(), lat.ravel()]


def sky_grid(
    names: tuple[str, str],
    columns: list[Column],
    size: float | None,
    region: Sequence[float] | None,
    whole: bool,
) -> Grid:
    """Around the mean direction, with pixels of equal area however wide the field."""
    from astropy.wcs import WCS

    events = [column.values for column in columns]
    inside = _outline(region) if region else events
    lon, lat = np.radians(inside)
    if not np.isfinite(lon + lat).any():
        raise InputError("it holds no events")
    flat = np.nanmean(np.cos(lat) * np.exp(1j * lon))
    centre = np.angle(flat) % (2 * np.pi), np.arctan2(np.nanmean(np.sin(lat)), abs(flat))
    cards: dict[str, Any] = {}
    for axis, kind in enumerate(SKY_TYPES[names], start=1):
        cards |= {f"CTYPE{axis}": f"{kind}-ZEA", f"CUNIT{axis}": "deg", f"CRPIX{axis}": 0.0}
        cards[f"CRVAL{axis}"] = round(math.degrees(centre[axis - 1]), 3)
        cards[f"CDELT{axis}"] = (-1.0) ** axis
    plane = WCS(cards).wcs_world2pix
    spans = [_field(values, whole or bool(region)) for values in plane(*inside, 1)]
    widest = max(high - low for low, high in spans)
    size = size or next(step for step in _ROUND_DEGREES if widest / step <= _WIDEST_ON_SKY)
    firsts = [math.floor(low / size) for low, _ in spans]
    for axis, first in enumerate(firsts, start=1):
        cards |= {f"CRPIX{axis}": 0.5 - first, f"CDELT{axis}": (-1) ** axis * size}
    return Grid(
        [values / size - first for values, first in zip(plane(*events, 1), firsts, strict=True)],
        [math.floor(span[1] / size) - first + 1 for span, first in zip(spans, firsts, strict=True)],
        cards,
        f"{size:g} degrees",
    )


def grid_of_image(
    own: Grid, table: fits.Header, image: fits.Header, shape: Sequence[int]
) -> Grid | None:
    """The events of a grid on an image's pixels: by the sky, or else by physical coordinates."""
    from astropy.wcs import WCS
    from astropy.wcs.utils import pixel_to_pixel

    cards = {k: v for k, v in image.items() if COORDINATES.fullmatch(k) or FRAME.fullmatch(k)}
    cards = {k: v for k, v in cards.items() if not re.search(r"^WCSAXES|[A-Z_][3-9](_\d)?$", k)}
    frame = {key: value for key, value in table.items() if FRAME.fullmatch(key)}
    source, target = WCS(frame | own.cards), WCS(frame | cards)
    if source.has_celestial and target.has_celestial:
        moved = pixel_to_pixel(source, target, *(at - 0.5 for at in own.positions))
        positions = [np.round(at + 0.5, 7) for at in moved]
    elif "LTV1" in own.cards and ("LTV1" in cards or "LTM1_1" in cards):
        positions = []
        for axis, at in enumerate(own.positions, start=1):
            start, scale = f"LTV{axis}", f"LTM{axis}_{axis}"
            physical = (at + 0.5 - own.cards[start]) / own.cards[scale]
            positions.append(physical * cards.get(scale, 1) + cards.get(start, 0) - 0.5)
    else:
        return None
    return Grid(positions, shape[::-1], cards, "the given image's grid")
