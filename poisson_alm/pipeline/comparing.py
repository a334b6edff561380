"""Setting a finished image beside its counts, for the pictures."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from .._progress import tracking
from ..detector import candidate_image
from ..detector.arrays import Index
from ..multiscale.residuals import standardised_residual
from .executor import Chunk, Operation, PlaneResult, execute
from .stack import Stack


class Comparison(NamedTuple):
    """`seen` is the image as the detector would record it, and `offset` the level of no light."""

    residual: np.ndarray
    seen: np.ndarray
    offset: float
    psf: np.ndarray | None


class _Compare(Operation):
    def __call__(self, chunk: Chunk) -> list[PlaneResult]:
        readings = chunk.readings
        light = [candidate_image(*pair) for pair in zip(readings, chunk.paired, strict=True)]
        if readings[0].psf is not None:
            from .deconvolving import blurred_candidate

            light = list(blurred_candidate(readings, chunk.wanted, light, None))
        results = []
        for reading, image in zip(chunk.solved, light, strict=True):
            expected = reading.observation.expected(image)
            comparison = Comparison(
                standardised_residual(reading.observation, expected),
                reading.stored(expected).cpu().numpy(),
                reading.camera["offset"],
                None if reading.psf is None else reading.psf.cpu().numpy(),
            )
            results.append(PlaneResult({"comparison": comparison}))
        return results


def compare(stack: Stack, planes: Collection[Index]) -> list[Comparison]:
    """Of the stack's candidate. It reports no progress."""
    operation, sink = _Compare(), dict[tuple[str, Index], Comparison]()
    with tracking(None, 1):
        execute(stack, operation, sink, spans=operation.spans(stack, planes))
    return [sink["comparison", index] for index in planes]
