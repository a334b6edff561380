"""Pixel sizes in one set of units, whatever a format calls them."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

_MICROMETRES = {
    1e-6: "pm picometer",
    1e-4: "å angstrom",
    1e-3: "nm nanometer",
    1.0: r"μm um micron microns micrometer \u00b5m",
    1e3: "mm millimeter",
    1e4: "cm centimeter",
    25400.0: "in inch",
    1e6: "m meter",
}
_SECONDS = {
    1e-12: "ps picosecond",
    1e-9: "ns nanosecond",
    1e-6: "μs us microsecond",
    1e-3: "ms msec millisecond",
    1.0: "s sec second",
    60.0: "min minute",
    3600.0: "h hr hour",
}
_DEGREES = {1.0: "deg degree", 1 / 60: "arcmin", 1 / 3600: "arcsec"}
_ENERGIES = {1.0: "ev", 1e3: "kev"}
_RECIPROCALS = {1.0: "1/nm", 10.0: "1/å", 1e-3: "1/μm 1/um"}
_UNITS = {
    name: (factor, unit)
    for unit, table in (
        ("µm", _MICROMETRES),
        ("s", _SECONDS),
        ("deg", _DEGREES),
        ("eV", _ENERGIES),
        ("1/nm", _RECIPROCALS),
    )
    for factor, names in table.items()
    for name in names.split()
}


class Step(NamedTuple):
    """From one pixel or plane to the next. `unit` is "µm", "s", "deg", "eV" or "1/nm"."""

    size: float
    unit: str


def pixel_steps(given: Mapping[str, tuple[Any, Any]]) -> dict[str, Step]:
    """From each axis's (size, unit) in a file, without those that are absent or make no sense."""
    found = {}
    for axis, (size, unit) in given.items():
        try:
            factor, common = _UNITS[unit.strip().casefold()]
            size = abs(float(size)) * factor
        except (AttributeError, KeyError, TypeError, ValueError):
            continue
        if 0 < size < math.inf:
            found[axis] = Step(float(f"{size:.12g}"), common)
    return found
