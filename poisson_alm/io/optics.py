"""A microscope's optics, from whatever a format calls them to the keys of `psf`."""

import math
from typing import Any

from ..config.fields import as_number
from ..config.psf import IMMERSIONS

_COLOURS = {480: "0000FF", 500: "00FFFF", 560: "00FF00", 590: "FFFF00", 660: "FF0000"}
_RANGES = {
    "na": (0.01, 1.8),
    "immersion": (1, 2),
    "wavelength": (150, 3000),
    "excitation": (150, 3000),
    "pinhole": (0.05, 20),
    "pinhole_um": (0.05, 20),
}


def optics(mode: object = None, **given: Any) -> dict[str, Any]:
    """One channel's, without those that are absent or make no sense. Wavelengths are in nm."""
    medium = str(given.get("immersion")).lower().removesuffix("dipping")
    given["immersion"] = IMMERSIONS.get(medium, given.get("immersion"))
    numbers = {key: as_number(value) or 0 for key, value in given.items()}
    found: dict[str, Any] = {
        k: n for k, n in numbers.items() if _RANGES[k][0] <= n <= _RANGES[k][1]
    }
    if {"pinhole_um", "na", "wavelength"} <= found.keys():  # in the sample
        found["pinhole"] = round(
            found["pinhole_um"] * found["na"] / 1.22e-3 / found["wavelength"], 2
        )
    found.pop("pinhole_um", None)
    mode = str(mode).lower()
    if "multiphoton" in mode or "twophoton" in mode:
        found["microscope"] = "two-photon"
    elif "confocal" in mode:
        found["microscope"] = "confocal"
    elif "widefield" in mode or "camera" in mode:
        found["microscope"] = "widefield"
    return found


def in_sample(diameter: Any, magnification: Any) -> float:
    """A pinhole's size as the objective projects it, or 0 if either is unknown."""
    return (as_number(diameter) or 0) / (as_number(magnification) or math.inf)


def with_optics(channels: list[dict[str, Any]]) -> Any:
    """The entry for an image's metadata, if any channel has optics."""
    return {"optics": channels} if any(channels) else {}


def colour_of(wavelength: float) -> str:
    """As microscopists show light of this wavelength, in RRGGBB."""
    return next((rgb for below, rgb in _COLOURS.items() if wavelength < below), "FF00FF")
