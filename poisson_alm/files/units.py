"""The unit of a result that is divided by an exposure."""

import numpy as np

from ..config import Config
from ..detector.reading import FLAT_FIELD
from ..io import Header, open_image


def per_exposure(header: Header, config: Config) -> Header:
    """The result's header, whose unit is the input's over the exposure's."""
    exposure, unit = config.detector.exposure, header.metadata.get("unit")
    if exposure is None or unit is None:
        return header
    divisor, level = "", exposure
    if isinstance(exposure, str):
        with open_image(exposure, None, config.limits) as source:
            divisor, frame = source.header.metadata.get("unit", ""), source.frames[0]
        level = float(np.median(frame[frame > 0])) if (frame > 0).any() else 1.0
    if divisor:
        counted = unit or ("count" if config.detector.gain == 1 else "adu")
        return header.with_metadata(unit=_quotient(counted, divisor))
    if not unit or 1 / FLAT_FIELD < float(level) < FLAT_FIELD:
        return header
    text = (
        f"the result is in {unit} for each unit of exposure, which has no name: BUNIT is left out"
    )
    return header.with_metadata(unit="").with_notes(text)


def _quotient(top: str, bottom: str) -> str:
    from astropy import units

    try:
        quotient = units.Unit(top, format="fits") / units.Unit(bottom, format="fits")
        return quotient.to_string("fits")
    except ValueError:  # a spelling of the instrument's own
        return f"{top}/({bottom})"
