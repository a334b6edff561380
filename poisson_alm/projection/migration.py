"""Checkpoints that the same call wrote when it stood for another problem.

Their image is a good start. Their multipliers, bounds, history and status do not carry over.
"""

from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..alm import checkpoint as files
from ..objectives.distance import WeightedDistance
from .identity import INFERRED, LATER, WEIGHTS, first_release_identity, identity
from .problem import Problem

_SAME_ESTIMATE = 1e-4  # mean squared difference in noise variances; CPUs differ by far less
_SAME_SCENE = 0.98  # correlation of block means
_SAME_UNITS = 0.1
_BLOCKS = 8


def resumption(path: Path, problem: Problem, solver: str) -> tuple[str, Tensor | None]:
    """The problem's name for the trainer, and the image in the file if it is such a checkpoint.

    Without an image the file is left to the trainer, which loads or refuses it.
    """
    name = identity(problem, solver)
    if not path.exists():
        return name, None
    stored = files.load(path, problem.observation.counts.device)
    files.check_format(stored)
    image, former = stored["state"]["x"], stored["problem"]
    unweighted = name.partition(WEIGHTS)[0]  # as release 0.2 wrote it
    if former in (name, unweighted) and not _has_other_estimate(stored["loss"], problem):
        return former, None
    if former.partition(WEIGHTS)[0] in (unweighted, first_release_identity(problem, solver)):
        return name, image
    # Release 0.2 may also have estimated a gain for what are now read as counts.
    unnamed = "gain" not in problem.config.detector.model_fields_set and former.startswith(LATER)
    earlier = not former.startswith(INFERRED) and WEIGHTS not in former
    regained = earlier and (problem.inferred or unnamed)
    return name, _in_present_units(image, problem) if regained else None


def _has_other_estimate(loss: dict[str, Any], problem: Problem) -> bool:
    """The shipped weights, or the planes that a linked estimate draws on, may have changed."""
    objective = problem.padded_objective
    if not problem.projects_estimate or not isinstance(objective, WeightedDistance):
        return False
    target = loss["objective.target"]
    return float(objective(target)) > _SAME_ESTIMATE * target.numel()


def _in_present_units(image: Tensor, problem: Problem) -> Tensor | None:
    """An earlier release inferred another detector, so its counts cannot be named again.

    Its image is recognised as a linear function of ours.
    """
    centre = problem.feasible.centre
    if image.shape != centre.shape:
        return None
    seen = ~problem.feasible.unseen
    old, new = F.adaptive_avg_pool2d(torch.stack([image, centre]) * seen, _BLOCKS).flatten(1)
    if not torch.corrcoef(torch.stack([old, new]))[0, 1] >= _SAME_SCENE:
        return None
    if not problem.inferred and abs(new.mean() / old.mean() - 1) < _SAME_UNITS:
        return None  # then it is another setting that differs
    return (image - old.mean()) * (new.std() / old.std()) + new.mean()
