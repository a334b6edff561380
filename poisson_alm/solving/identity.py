"""What a checkpoint must agree on. A change here refuses users' checkpoints."""

from torch import Tensor

from ..alm.checkpoint import digest
from ..alm.loss import TensorMap
from .problem import Problem


def identity(problem: Problem, objective: TensorMap, solver: str) -> str:
    config, observation, storage = problem.config, problem.observation, problem.storage
    constraints = config.constraints
    named = f"{config.objective.kind} {config.objective.theta}"
    if problem.objective is not None:
        value = float(objective(problem.feasible.centre))
        named = f"{type(problem.objective).__name__} {value:.8e}"
    maps = [part for part in (storage.gain, storage.offset) if isinstance(part, Tensor)]
    scalars = (
        "map" if isinstance(x, Tensor) else f"{x:.8e}" for x in (storage.gain, storage.offset)
    )
    noise = [] if observation.read_variance is None else [observation.read_variance]
    return digest(
        observation.counts,
        observation.exposure,
        observation.background,
        f"{config.padding} {solver} {named}",
        f"{constraints.form} {constraints.shape} {constraints.sides} {constraints.alpha}",
        f"{constraints.quantile} {constraints.detail}",
        " ".join([str(storage.dtype), *scalars]),
        *maps,
        *noise,
    )
