"""Binning an event list into an image that keeps its sky coordinates."""

import re
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from astropy.io import fits

from ...config import InputConfig
from ...errors import InputError
from ..source import Frames, Header, Metadata, Source, with_missing
from . import grids
from .field import unseen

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


def _energies(hdu: Any, edges: Sequence[float]) -> tuple[str, str, np.ndarray]:
    """The column's name and unit, and each event's band, which is -1 outside them all."""
    name = next((name for name in _ENERGIES if name in _names(hdu)), None)
    if name is None:
        raise InputError(f"input.energy_band needs one of the columns {', '.join(_ENERGIES)}")
    energy, unit = (
        _column(hdu, name).values,
        hdu.header.get(f"TUNIT{_names(hdu).index(name) + 1}", ""),
    )
    bands = np.where(energy < edges[-1], np.digitize(energy, edges) - 1, -1)
    if len(energy) and bands.max() < 0:
        raise InputError(
            f"no event is in input.energy_band: {name} runs from {np.nanmin(energy):g} to "
            f"{np.nanmax(energy):g} {unit}".strip()
        )
    return name, unit, bands


def _with_bands(cards: fits.Header, name: str, unit: str, edges: Sequence[float]) -> list[Any]:
    """Note the cut among the cards. A cube gets a table of its bands, as Gammapy reads it."""
    for key in [
        key
        for key, value in cards.items()
        if key.startswith("DSTYP") and str(value).upper() == name
    ]:
        ends = re.findall(r"[-+.\de]+", str(cards.get(f"DSVAL{key[5:]}")).lower())
        low, high = map(float, ends) if len(ends) == 2 else (-np.inf, np.inf)
        cards[f"DSVAL{key[5:]}"] = f"{max(low, edges[0]):.10g}:{min(high, edges[-1]):.10g}"
    cards.update(E_MIN=(edges[0], unit), E_MAX=(edges[-1], unit))
    if len(edges) == 2:
        return []
    cards["BANDSHDU"] = "BANDS"
    columns = [fits.Column("CHANNEL", "K", array=np.arange(len(edges) - 1))]
    columns += [
        fits.Column(n, "D", unit, array=e) for n, e in (("E_MIN", edges[:-1]), ("E_MAX", edges[1:]))
    ]
    return [
        fits.BinTableHDU.from_columns(
            columns, fits.Header({"AXCOLS1": "E_MIN,E_MAX"}), name="BANDS"
        )
    ]


def binned(hdu: Any, own: fits.Header, wanted: InputConfig, like: Header | None) -> Source:
    """The counts are made only when the frame is asked for, so after its size is checked."""
    names = position_columns(hdu, wanted)
    assert names is not None
    grid = _grid(hdu, own, names, wanted, like)
    (x, y), (width, height) = grid.positions, grid.sides
    inside, edges = (x >= 0) & (x <= width) & (y >= 0) & (y <= height), wanted.energy_band or ()
    if like and len(x) and not inside.any():
        raise InputError(
            "no event lies on the given image's grid: it shows another part of the sky"
        )
    column, unit, bands = _energies(hdu, edges) if edges else ("", "", np.zeros(len(x), int))

    def histogram(kept: np.ndarray) -> np.ndarray:
        counts = np.histogram2d(y[kept], x[kept], (height, width), ((0, height), (0, width)))[0]
        return counts.astype(np.int32)

    @cache
    def missing() -> np.ndarray:
        has_map = bool(like and like.metadata.get("is_exposure"))
        return np.zeros((), bool) if has_map else unseen(histogram(inside))

    def frame(number: int) -> np.ndarray:
        return with_missing(histogram(inside & (bands == number)), missing())

    cards = fits.Header(
        [c for c in own.copy(strip=True).cards if not _TABLE_CARDS.fullmatch(c.keyword)]
    )
    cards.update(grid.cards)
    if str(cards.get("CTYPE1")).startswith("GLON"):  # they are about the equatorial columns
        for key in ("RADESYS", "RADECSYS", "EQUINOX"):
            cards.remove(key, ignore_missing=True)
    cards["BUNIT"] = "count"
    tables = _with_bands(cards, column, unit, edges) if edges else []
    band = f", with {column} from {edges[0]:g} to {edges[-1]:g} {unit}".rstrip() if edges else ""
    note = (
        f"binned {np.count_nonzero(inside & (bands >= 0)):,} of {len(x):,} events by "
        f"{' and '.join(names)} into "
        f"{height:,} x {width:,} pixels of {grid.bin}{band}; "
        "input.columns, input.region, input.bin_size and input.energy_band change that"
    )
    metadata = Metadata(header=cards, notes=[note], detector="counts", tables=tables)
    shape, axes = ((len(edges) - 1, height, width), "EYX") if tables else ((height, width), "YX")
    header = Header(shape, axes, metadata, np.dtype(np.int32))
    return Source(header, Frames(header, frame))
