"""Features that the photons prove, and the fluxes of labels."""

from .api import measure
from .features import plane_features
from .rows import Measurement, Row

__all__ = ["Measurement", "Row", "measure", "plane_features"]
