"""Setting a finished image beside its counts, for the pictures."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._progress import tracking
from ..detector import Reading, candidate_image
from ..detector.arrays import Array, Index
from ..multiscale.residuals import standardised_residual
from .loop import run
from .source import PlaneSource


class Comparison(NamedTuple):
    """`seen` is the image as the detector would record it, and `offset` the level of no light."""

    residual: np.ndarray
    seen: np.ndarray
    offset: float
    psf: np.ndarray | None


@dataclass(frozen=True)
class _Comparer:
    planes: Collection[Index]
    links: bool

    def __call__(self, readings: list[Reading], wanted: range, images: list[Any]) -> list[Any]:
        light = [candidate_image(*pair) for pair in zip(readings, images, strict=True)]
        if readings[0].psf is not None:
            from .deconvolving import blurred_candidate

            light = list(blurred_candidate(readings, wanted, light, None))
        found: list[Comparison | None] = []
        for reading, image in zip(readings[wanted.start : wanted.stop], light, strict=True):
            expected = reading.observation.expected(image)
            found.append(
                Comparison(
                    standardised_residual(reading.observation, expected),
                    reading.stored(expected).cpu().numpy(),
                    reading.camera["offset"],
                    None if reading.psf is None else reading.psf.cpu().numpy(),
                )
                if reading.index in self.planes
                else None
            )
        return found


def compare(
    source: PlaneSource, image: Callable[[Index], Array], planes: Collection[Index]
) -> dict[Index, Comparison]:
    """It reports no progress, and leaves the source's notes as they are."""
    with tracking(None, 1):
        found = run(source.afresh(), _Comparer(planes, bool(source.psfs)), image, only=planes)
        return {index: comparison for index, _, comparison in found if comparison}
