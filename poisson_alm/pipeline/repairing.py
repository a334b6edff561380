"""`repair`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Unpack

import torch
from torch import Tensor, nn

from .._kernels import lending_threads
from .._progress import Progress
from ..config import ConfigLike, Settings
from ..detector import arrays, candidate_image, check_same_shape
from ..detector.arrays import Array
from ..errors import naming
from ..objectives import Distance
from .executor import Chunk, PlaneResult
from .projecting import projected
from .result import ImageOperation, Result, result_of
from .stack import Stack


def repair(
    counts: Any,
    candidate: Any,
    config: ConfigLike = "default",
    *,
    weighted: bool = False,
    progress: Progress | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """Change another denoiser's image as little as possible, until it agrees with the counts.

    A candidate that passes every test, those on any padding too, comes back unchanged but for
    rounding to the result's dtype. If the truth passes the tests, the result is no farther from it
    than the candidate, in squared error.

    Args:
        counts: as for `denoise`.
        candidate: an image in the counts' shape and units, or a callable that makes one from
            them. An `nn.Module` gets a (B, C, H, W) tensor, with C = 1 unless the counts have
            four axes; another callable gets a floating-point copy of the counts.
        config: as for `denoise`. Its objective is not used.
        weighted: divide each pixel's squared error by its noise variance. A bright source's
            correction then stays off the sky around it.
        progress: as for `denoise`.
        **settings: as for `denoise`.

    Returns:
        The repaired image, with the verdict of the tests.

    Examples:
        >>> import numpy as np, poisson_alm as pa
        >>> counts, smooth = np.full((16, 16), 5), np.full((16, 16), 5.0)
        >>> counts[8, 8] = 100  # a star that the candidate has lost
        >>> bool(pa.repair(counts, smooth, gain=1).image[8, 8] > 50)
        True
    """
    stack = Stack.of_array(counts, config, settings)
    if callable(candidate):
        candidate = stack.layout.restored(_proposed(candidate, stack.array))
    return result_of(stack.with_candidate(candidate), Repair(stack.config, weighted), progress)


@dataclass(frozen=True)
class Repair(ImageOperation):
    weighted: bool = False

    @property
    def follows_raster(self) -> bool:
        return True

    def __call__(self, chunk: Chunk) -> list[PlaneResult]:
        [reading], [candidate] = chunk.readings, chunk.paired
        with naming(reading.name), lending_threads():
            distance = Distance(candidate_image(reading, candidate))
        return [projected(reading, self.config, objective=distance, weighted=self.weighted)]


@torch.no_grad()
def _proposed(estimator: Callable[[Any], Any], counts: Array) -> Array:
    values = arrays.plane(counts).to(arrays.result_dtype(counts))
    if not isinstance(estimator, nn.Module):
        return arrays.numeric(estimator(arrays.like(values, counts)), "the candidate")
    batch = values if values.ndim == 4 else values.reshape(-1, 1, *(1, *values.shape)[-2:])
    proposed: Tensor = estimator(batch.nan_to_num(0.0).to(next(estimator.parameters(), batch)))
    check_same_shape(batch.shape, proposed.shape)
    return proposed.reshape(values.shape)
