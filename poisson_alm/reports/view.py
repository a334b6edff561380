"""One plane of a finished run, with all that a picture of it shows."""

from dataclasses import dataclass

import numpy as np

from ..detector.arrays import Index
from ..io import Header
from ..measuring.rows import Row
from .display import GreyScale, grey_scale


@dataclass
class View:
    """`seen` is the result as the detector would record it, and `offset` the level of no light.

    `unit` is the result's, which under an exposure is not that of the counts.
    """

    header: Header
    index: Index
    counts: np.ndarray
    result: np.ndarray
    residual: np.ndarray
    seen: np.ndarray
    offset: float
    psf: np.ndarray | None = None
    unit: str | None = None
    error: np.ndarray | None = None
    features: list[Row] | None = None

    @property
    def scales(self) -> tuple[GreyScale, GreyScale]:
        """For the counts and for the result. They are one if both have about the same range."""
        before, after = (grey_scale(image, self.offset) for image in (self.seen, self.result))
        alike = (
            self.psf is not None and 0.2 < (after.high - after.low) / (before.high - before.low) < 5
        )
        return after if alike else before, after
