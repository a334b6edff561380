"""Features that the photons prove, and the fluxes of labels."""

from .api import measure
from .rows import Measurement, Row

__all__ = ["Measurement", "Row", "measure"]
