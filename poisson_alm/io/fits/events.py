"""Binning an event list into an image that keeps its sky coordinates."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from ...config import InputConfig
from ...errors import InputError
from ..source import Frames, Header, Source

_POSITIONS = (("X", "Y"), ("RA", "DEC"), ("L", "B"), ("GLON", "GLAT"), ("DETX", "DETY"))
_ENERGIES = ("ENERGY", "PI", "PHA")
_SKY_TYPES = {
    ("RA", "DEC"): ("RA--", "DEC-"),
    ("L", "B"): ("GLON", "GLAT"),
    ("GLON", "GLAT"): ("GLON", "GLAT"),
}
# Without `input.bin_size`, the image is at most about this wide.
_WIDEST_IN_PIXELS, _WIDEST_ON_SKY = 2048, 256
_ROUND_DEGREES = [factor * 10.0**power for power in range(-5, 1) for factor in (1, 2, 5)]
_TABLE_CARDS = re.compile(
    r"T[A-Z]{2,4}\d+(_\d+)?[A-Z]?|\d[A-Z]{4}\d+|M(TYPE|FORM)\d+|HDUCLAS\d|EXTNAME|HDUNAME"
)


class _Grid(NamedTuple):
    """Each event's position in bins from the image's corner, as (x, y), and the image's cards."""

    positions: list[np.ndarray]
    sides: list[int]
    cards: dict[str, Any]
    bin: str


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


def _column(hdu: Any, name: str) -> np.ndarray:
    """NaN where it is null."""
    number = _names(hdu).index(name)
    values = np.array(hdu.data.field(number), np.float64)
    if values.ndim != 1:
        raise InputError(f"its column {name} holds several numbers a row, and so no events")
    return np.where(values == hdu.header.get(f"TNULL{number + 1}", np.nan), np.nan, values)


def _limits(hdu: Any, name: str, values: np.ndarray) -> tuple[float, float]:
    """The outer edges of a column's first and last pixel."""
    number = _names(hdu).index(name) + 1
    low, high = hdu.header.get(f"TLMIN{number}"), hdu.header.get(f"TLMAX{number}")
    if low is None or high is None:
        finite = values[np.isfinite(values)]
        if not finite.size:
            raise InputError(f"its column {name} has neither events nor limits")
        return math.floor(finite.min() + 0.5) - 0.5, math.floor(finite.max() + 0.5) + 0.5
    margin = 0.5 if hdu.data.field(number - 1).dtype.kind in "iu" and low % 1 == 0 else 0.0
    return low - margin, high + margin


def _pixel_grid(hdu: Any, names: tuple[str, str], size: float | None) -> _Grid:
    columns = [_column(hdu, name) for name in names]
    limits = [_limits(hdu, name, values) for name, values in zip(names, columns, strict=True)]
    widest = max(high - low for low, high in limits)
    size = size or 2 ** math.ceil(math.log2(max(widest / _WIDEST_IN_PIXELS, 1)))
    cards: dict[str, Any] = {}
    for axis, (name, (low, _)) in enumerate(zip(names, limits, strict=True), start=1):
        number = _names(hdu).index(name) + 1
        own = {
            key: hdu.header.get(f"{key}{number}") for key in ("TCTYP", "TCUNI", "TCRVL", "TCROT")
        }
        cards |= {f"LTM{axis}_{axis}": 1 / size, f"LTV{axis}": 0.5 - low / size}
        if own["TCTYP"]:
            cards |= {
                f"CTYPE{axis}": own["TCTYP"],
                f"CUNIT{axis}": own["TCUNI"],
                f"CRVAL{axis}": own["TCRVL"],
                f"CROTA{axis}": own["TCROT"],
                f"CRPIX{axis}": (hdu.header.get(f"TCRPX{number}", 0) - low) / size + 0.5,
                f"CDELT{axis}": hdu.header.get(f"TCDLT{number}", 1) * size,
            }
    positions = [(values - low) / size for values, (low, _) in zip(columns, limits, strict=True)]
    sides = [math.ceil(round((high - low) / size, 9)) for low, high in limits]
    return _Grid(positions, sides, cards, f"{size:g}")


def _sky_grid(hdu: Any, names: tuple[str, str], size: float | None) -> _Grid:
    """Around the events' mean direction, with pixels of equal area however wide the field."""
    from astropy.wcs import WCS

    lon, lat = (_column(hdu, name) for name in names)
    if not np.isfinite(lon + lat).any():
        raise InputError("it holds no events")
    flat = np.nanmean(np.cos(np.radians(lat)) * np.exp(1j * np.radians(lon)))
    centre = (
        np.angle(flat) % (2 * np.pi),
        np.arctan2(np.nanmean(np.sin(np.radians(lat))), abs(flat)),
    )
    cards: dict[str, Any] = {}
    for axis, kind in enumerate(_SKY_TYPES[names], start=1):
        cards |= {f"CTYPE{axis}": f"{kind}-ZEA", f"CUNIT{axis}": "deg", f"CRPIX{axis}": 0.0}
        cards |= {
            f"CRVAL{axis}": round(math.degrees(centre[axis - 1]), 3),
            f"CDELT{axis}": (-1.0) ** axis,
        }
    degrees = WCS(cards).wcs_world2pix(lon, lat, 1)
    widest = max(np.nanmax(values) - np.nanmin(values) for values in degrees)
    size = size or next(step for step in _ROUND_DEGREES if widest / step <= _WIDEST_ON_SKY)
    positions = []
    for axis, values in enumerate(degrees, start=1):
        first = math.floor(np.nanmin(values) / size)
        positions.append(values / size - first)
        cards |= {f"CRPIX{axis}": 0.5 - first, f"CDELT{axis}": (-1) ** axis * size}
    sides = [math.floor(np.nanmax(values)) + 1 for values in positions]
    return _Grid(positions, sides, cards, f"{size:g} degrees")


def _in_band(hdu: Any, band: tuple[float, float]) -> tuple[np.ndarray, str]:
    name = next((name for name in _ENERGIES if name in _names(hdu)), None)
    if name is None:
        raise InputError(f"input.energy_band needs one of the columns {', '.join(_ENERGIES)}")
    energy, unit = _column(hdu, name), hdu.header.get(f"TUNIT{_names(hdu).index(name) + 1}", "")
    inside = (band[0] <= energy) & (energy < band[1])
    if len(energy) and not inside.any():
        raise InputError(
            f"no event is in input.energy_band: {name} runs from {np.nanmin(energy):g} to "
            f"{np.nanmax(energy):g} {unit}".strip()
        )
    return inside, f", with {name} from {band[0]:g} to {band[1]:g} {unit}".rstrip()


def binned(hdu: Any, own: fits.Header, wanted: InputConfig) -> Source:
    """The counts are made only when the frame is asked for, so after its size is checked."""
    names = position_columns(hdu, wanted)
    assert names is not None
    grid = (_sky_grid if names in _SKY_TYPES else _pixel_grid)(hdu, names, wanted.bin_size)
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
    cards.update({key: value for key, value in grid.cards.items() if value is not None})
    if str(cards.get("CTYPE1")).startswith("GLON"):  # they are about the equatorial columns
        for key in ("RADESYS", "RADECSYS", "EQUINOX"):
            cards.remove(key, ignore_missing=True)
    cards["BUNIT"] = "count"
    note = (
        f"binned {int(kept.sum()):,} of {len(x):,} events by {' and '.join(names)} into "
        f"{height:,} x {width:,} pixels of {grid.bin}{band}; "
        "input.columns, input.bin_size and input.energy_band change that"
    )
    header = Header((height, width), "YX", {"header": cards, "notes": [note]}, np.dtype(np.int32))
    return Source(header, Frames(header, frame))
