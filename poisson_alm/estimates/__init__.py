"""What proposes a picture, for the tests to accept or to correct."""

from torch import Tensor

from ..config import ObjectiveConfig
from ..multiscale import Observation


def estimate(observation: Observation, config: ObjectiveConfig) -> Tensor:
    """The non-negative float64 image that the config's estimate sees in one plane."""
    from .nonlocal_estimate import nonlocal_estimate

    return nonlocal_estimate(observation)
