"""The share of the light by which the model may be off: the least that passes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice

from torch import Tensor

from ..config import MOST_MODEL_ERROR
from ..estimates.learned.signal import blur
from ..multiscale import Observation
from .constraints import failures
from .projection import Projection, Tests

LADDER = (0.0, 0.0025, 0.005, 0.01, 0.015, 0.02, MOST_MODEL_ERROR)
_BEYOND = (0.04, 0.05, 0.07, 0.1, 0.15, 0.2, 0.3)
_FEW = 0.0005  # of the voxels; so many failing neighbourhoods can be mended without forcing
_DISTRUST = 0.5  # the noise that the estimate assumes, over the model error


def allowing(planes: Sequence[Observation], share: float) -> list[Observation]:
    return [replace(plane, model_error=share) for plane in planes]


def distrusted(seen: Observation) -> Observation:
    """For the estimate, the model's error is further noise."""
    if not seen.model_error:
        return seen
    error = _DISTRUST * min(seen.model_error, 0.1) * blur(seen.counts, 1).relu()
    read = 0 if seen.read_variance is None else seen.read_variance
    return replace(seen, read_variance=read + error.square() * (seen.expose(error + 1) > 0))


def failing(planes: Sequence[Observation], field: Tensor, tests: Tests, share: float) -> list[int]:
    """The number of neighbourhoods in each plane in which a region fails."""
    pairs = zip(allowing(planes, share), field, strict=True)
    whole = tests(field.shape[1:])
    return [len(failures(plane, image, *whole)[0].worst) for plane, image in pairs]


def nearly_passes(planes: Sequence[Observation], field: Tensor, tests: Tests, share: float) -> bool:
    return sum(failing(planes, field, tests, share)) <= _FEW * field.numel()


def least_passing(
    planes: Sequence[Observation],
    field: Tensor,
    tests: Tests,
    project: Callable[[list[Observation]], Projection],
) -> tuple[float, Projection]:
    """A model that the fit has shown to be off is never forced onto the tests.

    So it gets the least share of the `LADDER` at which the estimate nearly passes as it is.
    """
    if not planes[0].model_error and not (found := project(allowing(planes, 0.0))).failed:
        return 0.0, found
    few = (share for share in LADDER[1:-1] if nearly_passes(planes, field, tests, share))
    for share in islice(few, 1):
        if not (found := project(allowing(planes, share))).failed:
            return share, found
    return LADDER[-1], project(allowing(planes, LADDER[-1]))


def share_needed(planes: Sequence[Observation], field: Tensor, tests: Tests) -> float | None:
    """At which the estimate passes as it is."""
    return next((s for s in _BEYOND if not any(failing(planes, field, tests, s))), None)
