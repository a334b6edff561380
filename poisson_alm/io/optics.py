"""A microscope's optics, from whatever a format calls them to the keys of `psf`."""

from typing import Any

from ..config.fields import as_number
from ..config.psf import IMMERSIONS

_RANGES = {
    "na": (0.01, 1.8),
    "immersion": (1, 2),
    "wavelength": (150, 3000),
    "excitation": (150, 3000),
    "pinhole": (0.05, 20),
}


def optics(mode: object = None, **given: Any) -> dict[str, Any]:
    """One channel's, without those that are absent or make no sense. Wavelengths are in nm."""
    given["immersion"] = IMMERSIONS.get(str(given.get("immersion")).lower(), given.get("immersion"))
    numbers = {key: as_number(value) or 0 for key, value in given.items()}
    found: dict[str, Any] = {
        k: n for k, n in numbers.items() if _RANGES[k][0] <= n <= _RANGES[k][1]
    }
    if "confocal" in (mode := str(mode).lower()):
        found["microscope"] = "confocal"
    elif "widefield" in mode or "camera" in mode:
        found["microscope"] = "widefield"
    return found


def with_optics(channels: list[dict[str, Any]]) -> Any:
    """The entry for an image's metadata, if any channel has optics."""
    return {"optics": channels} if any(channels) else {}
