"""What a checkpoint must agree on. A change here refuses users' checkpoints.

A problem that the first release solved as we do has the name that it had then. Any other gets
a new one, which starts with `LATER`, and `first_release_identity` recognises the checkpoints
that the same call once wrote. With an inferred detector it starts with `INFERRED`.
The hash of the shipped weights, where they are used, follows the
name after `WEIGHTS`.
"""

import math
from pathlib import Path

import torch
from torch import Tensor

from ..alm.checkpoint import digest
from ..estimates.learned.models import model_hash
from ..multiscale import Observation
from .problem import Problem

LATER, INFERRED, WEIGHTS = "2:", "3:", " weights "


def identity(problem: Problem, solver: str) -> str:
    observation, storage = problem.observation, problem.storage
    later: list[Tensor | str] = [
        part
        for part in (storage.gain, storage.offset, observation.read_variance)
        if isinstance(part, Tensor)
    ]
    if problem.projects_estimate:
        later.append(_estimate_name(problem))
    if bool(problem.feasible.unseen.any()):
        later.append("no upper bound on unseen pixels")
    if observation.excess_noise != 1:
        later.append(f"excess noise {observation.excess_noise}")
    name = _digest(problem, observation, solver, problem.config.objective.kind, *later)
    objective = problem.config.objective
    if problem.projects_estimate and objective.kind == "learned" and not objective.model:
        name += WEIGHTS + model_hash(objective.model_file)
    return (INFERRED if problem.inferred else LATER * bool(later)) + name


def first_release_identity(problem: Problem, solver: str) -> str:
    """It added the read variance to counts and background, clipped, and rounded up to a grid."""
    observation = problem.observation
    counts, background = observation.counts, observation.background
    if (variance := observation.read_variance) is not None:
        counts = (counts + variance).clamp(min=0)
        background = variance if background is None else background + variance
    grid = min(1.0, 2.0 ** (math.frexp(float(counts.sum()) + 1)[1] - 51))
    shifted = Observation(torch.ceil(counts / grid) * grid, observation.exposure, background)
    kind = "nonlocal" if problem.projects_estimate else problem.config.objective.kind
    return _digest(problem, shifted, solver, kind)


def _estimate_name(problem: Problem) -> str:
    """By its settings and its model's bytes: its values differ in rounding between CPUs."""
    settings = problem.config.objective.model_dump(exclude_defaults=True, exclude={"kind", "theta"})
    if model := settings.get("model"):
        settings["model"] = model_hash(Path(model))
    return f"weighted {sorted(settings.items())} given={problem.linked}"


def _digest(
    problem: Problem, observation: Observation, solver: str, kind: str, *later: Tensor | str
) -> str:
    config, storage, constraints = problem.config, problem.storage, problem.config.constraints
    named = f"{kind} {config.objective.theta}"
    if problem.objective is not None:
        padded = observation.padded(config.padding)
        value = float(problem.padded_objective(padded.image_for(padded.counts)))
        named = f"{type(problem.objective).__name__} {value:.8e}"
    gain, offset = (
        "map" if isinstance(part, Tensor) else f"{part:.8e}"
        for part in (storage.gain, storage.offset)
    )
    return digest(
        observation.counts,
        observation.exposure,
        observation.background,
        f"{config.padding} {solver} {named}",
        f"{constraints.form} {constraints.shape} {constraints.sides} {constraints.alpha}",
        f"{constraints.quantile} {constraints.detail}",
        f"{storage.dtype} {gain} {offset}",
        *later,
    )
