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
from .identity import LATER, first_release_identity, has_estimated_gain
from .problem import Problem

_SAME_ESTIMATE = 1e-4  # mean squared difference in noise variances; CPUs differ by far less
_SAME_SCENE = 0.98  # correlation of block means
_BLOCKS = 8


def outdated_iterate(path: Path, problem: Problem, solver: str, name: str) -> Tensor | None:
    """The image in such a checkpoint. None leaves the file to the trainer, to load or refuse."""
    if not path.exists():
        return None
    stored = files.load(path, problem.observation.counts.device)
    files.check_format(stored)
    image: Tensor = stored["state"]["x"]
    if stored["problem"] == name:
        return image if _has_other_estimate(stored["loss"], problem) else None
    if stored["problem"].startswith(LATER):
        return None
    if stored["problem"] == first_release_identity(problem, solver):
        return image
    return _in_present_units(image, problem) if has_estimated_gain(problem) else None


def _has_other_estimate(loss: dict[str, Any], problem: Problem) -> bool:
    """The shipped weights, or the planes that a linked estimate draws on, may have changed."""
    objective = problem.padded_objective
    if not problem.projects_estimate or not isinstance(objective, WeightedDistance):
        return False
    target = loss["objective.target"]
    return float(objective(target)) > _SAME_ESTIMATE * target.numel()


def _in_present_units(image: Tensor, problem: Problem) -> Tensor | None:
    """The first release estimated another gain, or none, so its counts cannot be named again.

    Its image is recognised as a linear function of ours.
    """
    centre = problem.feasible.centre
    if image.shape != centre.shape:
        return None
    seen = ~problem.feasible.unseen
    old, new = F.adaptive_avg_pool2d(torch.stack([image, centre]) * seen, _BLOCKS).flatten(1)
    if not torch.corrcoef(torch.stack([old, new]))[0, 1] >= _SAME_SCENE:
        return None
    return (image - old.mean()) * (new.std() / old.std()) + new.mean()
