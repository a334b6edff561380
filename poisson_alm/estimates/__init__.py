"""What proposes a picture, for the tests to accept or to correct."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # a first run compiles the kernels below while torch is still loading
    import torch
    from torch import Tensor

    from ..config import ObjectiveConfig
    from ..multiscale import Observation


def estimate(observation: Observation, config: ObjectiveConfig) -> Tensor:
    """The non-negative float64 image that the config's estimate sees in one plane."""
    if config.kind == "nonlocal":
        from .nonlocal_estimate.estimate import nonlocal_estimate

        return nonlocal_estimate(observation)
    return linked_estimates([observation], range(1), config)[0]


def linked_estimates(
    observations: Sequence[Observation],
    wanted: range,
    config: ObjectiveConfig,
    device: torch.device | None = None,
) -> list[Tensor]:
    """The trained estimates of the wanted planes, each of which draws on its neighbours.

    The network runs on `device`, or else where the observations are.
    """
    from .learned.estimate import learned_estimates

    return learned_estimates(observations, wanted, config, device or observations[0].counts.device)
