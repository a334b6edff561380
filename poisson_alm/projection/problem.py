"""One plane's problem: the constraints and the objective that a config names."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from ..alm.loss import TensorMap
from ..alm.trainer import Callback
from ..config import Config, ConstraintsConfig
from ..detector import Storage
from ..errors import InputError
from ..multiscale import Observation, RegionSystem, calibrated_quantile
from ..objectives import L2, Distance, Sobolev, TotalVariation, WaveletL1
from ..objectives.distance import WeightedDistance
from ..objectives.splitting import SplitObjective
from ..objectives.user import UserObjective
from ..objectives.weights import noise_weights
from .feasible_set import FeasibleSet

_SAMPLING_ERROR = 0.05  # a given quantile this close to the calibrated one keeps the guarantee


class CalibratedTests(NamedTuple):
    """The regions, the quantile in use, and whether that still covers the truth."""

    regions: RegionSystem
    quantile: float
    guaranteed: bool

    def within(self, size: Sequence[int], allowance: float = 0) -> tuple[RegionSystem, np.ndarray]:
        """The regions that fit into a part of the image, with their thresholds in the whole."""
        whole, fits = self.regions, (self.regions.extents <= size).all(axis=1)
        thresholds = whole.thresholds(self.quantile + allowance)[fits]
        return RegionSystem(size, whole.scales, whole.shape), thresholds


def calibrated_tests(size: Sequence[int], config: ConstraintsConfig) -> CalibratedTests:
    try:
        regions = RegionSystem(size, config.sides, config.shape)
    except ValueError as error:
        raise InputError(f"constraints.scales: {error}") from None
    calibrated = calibrated_quantile(regions, config.alpha)
    quantile = (calibrated if config.quantile == "auto" else config.quantile) - config.detail
    try:
        regions.thresholds(quantile)
    except ValueError as error:
        raise InputError(f"constraints.detail or constraints.quantile: {error}") from None
    guaranteed = config.detail == 0 and quantile >= calibrated - _SAMPLING_ERROR
    return CalibratedTests(regions, quantile, guaranteed)


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise an objective over the images that one plane's photons allow.

    Attributes:
        observation: without padding.
        objective: replaces the config's. A `Distance` has a target without padding.
        weighted: whether that `Distance` is weighted by the noise, as an estimate's always is.
        estimate: in photons and without padding, if the config names one.
        linked: whether the estimate draws on other planes too.
        inferred: whether the detector was inferred from the values, as each release does its way.
    """

    observation: Observation
    config: Config
    _: KW_ONLY
    storage: Storage = Storage()
    objective: TensorMap | None = None
    weighted: bool = False
    estimate: Tensor | None = None
    linked: bool = False
    inferred: bool = False
    callbacks: Sequence[Callback] = ()
    checkpoint: Path | None = None

    @cached_property
    def calibration(self) -> CalibratedTests:
        size = [length + 2 * self.config.padding for length in self.observation.counts.shape]
        return calibrated_tests(size, self.config.constraints)

    @property
    def projects_estimate(self) -> bool:
        return self.objective is None and self.config.objective.is_estimate

    @cached_property
    def feasible(self) -> FeasibleSet:
        regions, quantile, _ = self.calibration
        feasible = FeasibleSet(
            self._padded,
            regions,
            regions.thresholds(quantile),
            storage=self.storage.padded(self.config.padding),
            dithered=self.projects_estimate or type(self.objective) is Distance,
        )
        if isinstance(self.padded_objective, SplitObjective):
            return replace(feasible, ceiling=self.padded_objective.ceiling)
        return feasible

    def unpadded(self, image: Tensor) -> Tensor:
        (height, width), padding = self.observation.counts.shape, self.config.padding
        return image[padding : padding + height, padding : padding + width]

    @cached_property
    def padded_objective(self) -> TensorMap:
        """What is minimised."""
        objective = self._named_objective() if self.objective is None else self.objective
        if type(objective) is Distance and objective.target.ndim == 2:
            target = self.storage.rounded(objective.target.to(self.observation.counts))
            target = F.pad(target, (self.config.padding,) * 4)
            if not target.square().sum().isfinite():
                raise InputError("the candidate holds values too large to repair: clip them")
            if self.weighted or self.projects_estimate:
                return WeightedDistance(target, noise_weights(self._padded, target))
            return Distance(target)
        if isinstance(objective, SplitObjective):
            return objective
        return UserObjective(objective, self._padded.image_for(self._padded.counts))

    @cached_property
    def _padded(self) -> Observation:
        return self.observation.padded(self.config.padding)

    def _named_objective(self) -> SplitObjective:
        named = self.config.objective
        if named.is_estimate:
            assert self.estimate is not None
            return Distance(self.estimate)
        if named.kind == "sobolev":
            return Sobolev(named.theta)
        return {"tv": TotalVariation, "l2": L2, "wavelet": WaveletL1}[named.kind]()
