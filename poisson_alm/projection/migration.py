"""Checkpoints that the same call wrote when it stood for another problem.

Their image is a good start, if it is in the same units. Their multipliers, bounds, history and
status do not carry over.
"""

from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from ..alm import checkpoint as files
from ..objectives.distance import Distance, WeightedDistance
from .identity import INFERRED, LATER, WEIGHTS, first_release_identity, identity
from .problem import Problem

_SAME_ESTIMATE = 1e-4  # mean squared difference in noise variances; CPUs differ by far less


class Resumption(NamedTuple):
    """The problem's name for the trainer, an image to start from, and what the user should hear."""

    name: str
    start: Tensor | None = None
    note: str | None = None


def resumption(path: Path, problem: Problem, solver: str) -> Resumption:
    """Any other checkpoint is left to the trainer, which loads or refuses it."""
    name = identity(problem, solver)
    if not path.exists():
        return Resumption(name)
    stored = files.load(path, problem.observation.counts.device)
    files.check_format(stored)
    former = stored["problem"]
    unweighted = name.partition(WEIGHTS)[0]  # as release 0.2 wrote it
    if former in (name, unweighted) and not _has_other_estimate(stored["loss"], problem):
        return Resumption(former)
    if former.partition(WEIGHTS)[0] in (unweighted, first_release_identity(problem, solver)):
        note = (
            "the checkpoint was written with an earlier estimate or noise model: the run went on "
            "from its image, and the result and its certificate are for the present one"
        )
        return Resumption(name, stored["state"]["x"], note)
    # An earlier release estimated another gain, so its counts cannot be recognised.
    unnamed = "gain" not in problem.config.detector.model_fields_set and former.startswith(LATER)
    earlier = not former.startswith(INFERRED) and WEIGHTS not in former
    alike = ("objective.target" in stored["loss"]) == isinstance(problem.padded_objective, Distance)
    if not (earlier and alike and (problem.inferred or unnamed)):
        return Resumption(name)
    names = (path.with_stem(f"{path.stem}.earlier{number}") for number in count(1))
    kept = path.rename(next(free for free in names if not free.exists()))
    note = (
        "the checkpoint is from other data, or from an earlier estimate of the noise model: the "
        f"run started afresh, and that file is kept as {kept.name}"
    )
    return Resumption(name, None, note)


def _has_other_estimate(loss: dict[str, Any], problem: Problem) -> bool:
    """The shipped weights, or the planes that a linked estimate draws on, may have changed."""
    objective = problem.padded_objective
    if not problem.projects_estimate or not isinstance(objective, WeightedDistance):
        return False
    target = loss["objective.target"]
    return float(objective(target)) > _SAME_ESTIMATE * target.numel()
