"""The clips that `train` learns from: all of a user's counts, or an even sample of them."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..detector.arrays import Index
from ..estimates.learned.links import related_runs
from ..multiscale import Observation
from .thinning import Clip

MOST_VOXELS = 2**24
LEAST_VOXELS = 2**18  # from one image, however many there are
_LONGEST = 16


def clips_of(
    observation: Callable[[Index], Observation], shape: Sequence[int], axis: int | None, voxels: int
) -> Iterator[Clip]:
    """About this many voxels at most, from an image of shape (..., H, W) linked along `axis`."""
    random, leading = np.random.default_rng(0), list(shape[:-2])
    length = 1 if axis is None else leading[axis]
    runs = math.ceil(length / _LONGEST)
    if axis is not None:
        leading[axis] = runs
    depth = math.ceil(length / runs)
    side = math.isqrt(voxels // depth)
    height = min(shape[-2], max(side, voxels // depth // shape[-1]))
    width = min(shape[-1], max(side, voxels // depth // height))
    count = min(math.prod(leading), max(1, voxels // (depth * height * width)))

    for number in np.sort(random.choice(math.prod(leading), count, replace=False)):
        at = tuple(map(int, np.unravel_index(number, leading)))
        indices = [at]
        if axis is not None:
            places = range(at[axis] * length // runs, (at[axis] + 1) * length // runs)
            indices = [(*at[:axis], place, *at[axis + 1 :]) for place in places]
        top, left = random.integers([shape[-2] - height + 1, shape[-1] - width + 1])
        window = (slice(top, top + height), slice(left, left + width))
        planes = [observation(index).cropped(window) for index in indices]
        for run in related_runs(planes):
            if (clip := Clip.of([planes[place] for place in run])).counts.any():
                yield clip
