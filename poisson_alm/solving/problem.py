"""One plane's problem: the constraints, loss and subproblem solver that a config names."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._kernels import lending_threads
from ..alm import (
    ALMResult,
    ALMSettings,
    ALMTrainer,
    AugmentedLagrangianLoss,
    LBFGSSolver,
    NAdamSolver,
    Status,
    SubproblemSolver,
)
from ..alm.checkpoint import digest
from ..alm.loss import TensorMap, value_and_gradient
from ..alm.trainer import Callback
from ..certified.feasible_set import FeasibleSet
from ..certified.loss import WorkingSetLoss
from ..certified.primal_dual import PrimalDualSolver
from ..certified.restoration import restore
from ..certified.start import blurred_counts, feasible_constant
from ..config import Config, ConstraintsConfig, SolverConfig
from ..detector import Storage
from ..errors import ConfigError, InputError
from ..estimates import estimate
from ..multiscale import (
    MultiscaleConstraints,
    Observation,
    RegionSystem,
    StochasticLoss,
    calibrated_quantile,
)
from ..objectives import L2, Distance, Sobolev, TotalVariation, WaveletL1
from ..objectives.splitting import SplitObjective

_PAPER_SETTINGS = ALMSettings(penalty=4.0, tolerance=1e-2, max_iterations=30)
_SAMPLING_ERROR = 0.05  # a given quantile this close to the calibrated one keeps the guarantee


class Outcome(NamedTuple):
    """A plane's solution, with its padding."""

    image: Tensor
    status: Status
    objective: float
    gap: float | None
    violated: int
    history: list[dict[str, float]]
    notes: tuple[str, ...] = ()

    def gap_of(self, objective: float) -> float | None:
        """The gap of another feasible image, from this outcome's lower bound."""
        if self.gap is None:
            return None
        return max(0.0, 1 - self.objective * (1 - self.gap) / objective) if objective else 0.0


def calibrate(size: Sequence[int], config: ConstraintsConfig) -> tuple[RegionSystem, float, bool]:
    """The regions, the quantile in use, and whether that still covers the truth."""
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
    return regions, quantile, config.detail == 0 and quantile >= calibrated - _SAMPLING_ERROR


def _named_objective(config: Config, observation: Observation) -> SplitObjective:
    if config.objective.is_estimate:
        return Distance(estimate(observation, config.objective))
    if config.objective.kind == "sobolev":
        return Sobolev(config.objective.theta)
    return {"tv": TotalVariation, "l2": L2, "wavelet": WaveletL1}[config.objective.kind]()


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise an objective over the images that one plane's photons allow.

    Attributes:
        observation: without padding.
        objective: replaces the config's. A `Distance` has a target without padding.
        read_variance: the part of the background that stands for read noise.
    """

    observation: Observation
    config: Config
    storage: Storage = Storage()
    objective: TensorMap | None = None
    read_variance: float = 0.0
    callbacks: Sequence[Callback] = ()
    checkpoint: Path | None = None

    @cached_property
    def calibration(self) -> tuple[RegionSystem, float, bool]:
        size = [length + 2 * self.config.padding for length in self.observation.counts.shape]
        return calibrate(size, self.config.constraints)

    @cached_property
    def feasible(self) -> FeasibleSet:
        regions, quantile, _ = self.calibration
        padded = self.observation.padded(self.config.padding)
        projects = type(self.objective) is Distance or (
            self.objective is None and self.config.objective.is_estimate
        )
        thresholds = regions.thresholds(quantile)
        return FeasibleSet(padded, regions, thresholds, self.storage, dithered=projects)

    def solve(self) -> Outcome:
        built_in = self.objective is None or isinstance(self.objective, SplitObjective)
        with lending_threads() if built_in else nullcontext():
            return self._solve()

    def _solve(self) -> Outcome:
        feasible, objective = self.feasible, self._objective()
        checkpoint = self.checkpoint
        if feasible.holds_centre or not self._outshone(torch.zeros_like(feasible.centre)):
            outcome = self._run(objective, feasible, checkpoint)
            unrestored = self.config.solver.kind == "nadam" and not self.config.solver.restore
            if not outcome.violated or feasible.holds_centre or unrestored:
                return outcome
            checkpoint = None  # it holds the run that has just failed
        return self._below_background(objective, checkpoint)

    def _outshone(self, darkest: Tensor) -> int:
        """The regions in which even the darkest image expects too many photons."""
        return self.feasible.scan(darkest, sign=+1).violated

    def unpadded(self, image: Tensor) -> Tensor:
        (height, width), padding = self.observation.counts.shape, self.config.padding
        return image[padding : padding + height, padding : padding + width]

    def _objective(self) -> TensorMap:
        objective = self.objective
        if objective is None:
            objective = _named_objective(self.config, self.observation)
        if type(objective) is Distance and objective.target.ndim == 2:
            target = self.storage.rounded(objective.target.to(self.observation.counts))
            return Distance(F.pad(target, (self.config.padding,) * 4))
        if isinstance(objective, SplitObjective):
            return objective
        return _UserObjective(objective, self.feasible.centre)

    def _below_background(self, objective: TensorMap, checkpoint: Path | None) -> Outcome:
        """No u >= 0 was found that fits, so let u go down to where nothing is expected at all.

        Read noise explains values below the offset. What lies lower still is clipped, and the
        regions that then fail are reported. NAdam has no other floor, so the working set does this.
        """
        feasible, observation = self.feasible, self.feasible.observation
        assert observation.background is not None
        lowest = observation.image_for(torch.zeros_like(observation.counts))
        outcome = self._on_working_set()._run(
            objective, replace(feasible, floor=lowest), checkpoint
        )
        floor = observation.image_for((observation.background - self.read_variance).clamp(min=0))
        floor = self.storage.rounded(floor.clamp(max=0), +1)
        image = outcome.image.clamp(min=floor)
        if torch.equal(image, outcome.image):
            note = "some areas are darker than detector.offset allows, so the result dips below it"
            return outcome._replace(notes=(note,) if image.min() < 0 else ())
        outshone = self._outshone(floor)
        if not outshone:
            restored, violated = restore(replace(feasible, floor=floor), image)
            if not violated:  # the bound for the lower floor holds for this one too
                value = float(objective(restored))
                gap = outcome.gap_of(value)
                return Outcome(restored, Status.ITERATION_LIMIT, value, gap, 0, outcome.history)
        cause = "the background leaves no room for an image that fits the counts"
        if outshone:
            cause = (
                f"the background alone is brighter than the counts allow in {outshone:,} regions"
            )
        note = f"{cause}: check detector.background and detector.offset; audit shows where"
        value, violated = float(objective(image)), feasible.scan(image).violated
        return Outcome(image, Status.INFEASIBLE, value, None, violated, outcome.history, (note,))

    def _on_working_set(self) -> "Problem":
        if self.config.solver.kind == "working_set":
            return self
        return replace(self, config=self.config.model_copy(update={"solver": SolverConfig()}))

    def _run(self, objective: TensorMap, feasible: FeasibleSet, checkpoint: Path | None) -> Outcome:
        if self.config.solver.kind == "nadam":
            outcome = self._run_nadam(objective, feasible, checkpoint)
        else:
            outcome = self._run_working_set(objective, feasible, checkpoint)
        if outcome.status is Status.INFEASIBLE and not outcome.violated:  # it had only stalled
            return outcome._replace(status=Status.ITERATION_LIMIT)
        return outcome

    def _run_working_set(
        self, objective: TensorMap, feasible: FeasibleSet, checkpoint: Path | None
    ) -> Outcome:
        chosen = self.config.solver
        start = None
        if type(objective) is Distance:
            start = objective.target
        elif isinstance(objective, TotalVariation):
            start = feasible_constant(feasible)
        start = blurred_counts(feasible) if start is None else start
        built_in = isinstance(objective, SplitObjective)
        tolerance = chosen.tolerance or getattr(objective, "gap_tolerance", 1e-3)
        loss = WorkingSetLoss(objective, feasible, start, tolerance)
        # The constraints have no units, so the penalty and the multipliers take the objective's.
        unit = loss.rough_value / start.numel() or 1.0
        settings = self._settings(ALMSettings(penalty=1e4 if built_in else 1.0, max_iterations=200))
        settings = replace(
            settings,
            penalty=settings.penalty * unit,
            multiplier_bound=settings.multiplier_bound * unit * start.numel(),
        )
        solver = PrimalDualSolver(chosen.steps) if built_in else LBFGSSolver(chosen.steps or 200)
        result = self._fit(loss, start, solver, settings, checkpoint)
        image, violated = loss.certify(result.x)
        value = float(objective(image))
        status = Status.CONVERGED if loss.converged else result.status
        gap = None if violated else loss.gap(value)
        return Outcome(image, status, value, gap, violated, result.history)

    def _run_nadam(
        self, objective: TensorMap, feasible: FeasibleSet, checkpoint: Path | None
    ) -> Outcome:
        regions, quantile, _ = self.calibration
        config, chosen = self.config, self.config.solver
        if len(regions) > config.limits.max_regions:
            raise InputError(
                f"solver.kind 'nadam' stores numbers for each of {len(regions):,} regions, above "
                f"limits.max_regions = {config.limits.max_regions:,}: use the preset 'sobolev'"
            )
        form = config.constraints.form
        constraints = MultiscaleConstraints(feasible.observation, regions, form, quantile)
        unit = 1 / feasible.observation.mean_exposure
        solver = NAdamSolver(
            chosen.steps or 300,
            chosen.first_steps,
            chosen.step_size * unit,
            chosen.step_decay,
            chosen.min_step_size * unit,
            anneal=1.0,
            wait_for_rest=False,
        )
        loss = StochasticLoss(objective, constraints, chosen.sampled_scales)
        result = self._fit(
            loss, feasible.centre, solver, self._settings(_PAPER_SETTINGS), checkpoint
        )
        if chosen.restore:
            image, violated = restore(feasible, result.x)
        else:
            image = self.storage.rounded(result.x)
            violated = feasible.scan(image).violated
        value, gap = float(objective(image)), None
        if chosen.restore and not violated and isinstance(objective, SplitObjective):
            # NAdam's multipliers are too noisy for a useful bound; the working set's cost little.
            quiet = replace(self._on_working_set(), callbacks=())
            gap = quiet._run(objective, feasible, None).gap_of(value)
        return Outcome(image, result.status, value, gap, violated, result.history)

    def _settings(self, defaults: ALMSettings) -> ALMSettings:
        given = self.config.solver.model_dump(include=set(vars(defaults)), exclude_none=True)
        return replace(defaults, **given)

    def _fit(
        self,
        loss: AugmentedLagrangianLoss,
        start: Tensor,
        solver: SubproblemSolver,
        settings: ALMSettings,
        checkpoint: Path | None,
    ) -> ALMResult:
        return ALMTrainer(
            loss,
            start,
            solver,
            settings,
            seed=self.config.seed,
            callbacks=self.callbacks,
            checkpoint=checkpoint,
            problem_id=self._identity(loss.objective) if checkpoint else "unnamed",
        ).fit()

    def _identity(self, objective: TensorMap) -> str:
        """What a checkpoint must agree on. A change here refuses users' checkpoints."""
        config, observation, storage = self.config, self.observation, self.storage
        constraints = config.constraints
        named = f"{config.objective.kind} {config.objective.theta}"
        if self.objective is not None:
            named = f"{type(self.objective).__name__} {float(objective(self.feasible.centre)):.8e}"
        return digest(
            observation.counts,
            observation.exposure,
            observation.background,
            f"{config.padding} {config.solver.kind} {named}",
            f"{constraints.form} {constraints.shape} {constraints.sides} {constraints.alpha}",
            f"{constraints.quantile} {constraints.detail}",
            f"{storage.dtype} {storage.gain:.8e} {storage.offset:.8e}",
        )


class _UserObjective:
    """A user's function, checked once, and fed the precision of its own parameters."""

    def __init__(self, function: TensorMap, example: Tensor):
        self.function, self.dtype = function, torch.float64
        try:
            value = function(example)
        except RuntimeError:
            self.dtype = torch.float32
            value = self(example)
        if not isinstance(value, Tensor) or value.numel() != 1:
            raise ConfigError("the objective must map an (H, W) tensor to a tensor with one value")
        if not value_and_gradient(self, example)[0].isfinite():
            raise ConfigError("the objective is not finite at the counts")

    def __call__(self, image: Tensor) -> Tensor:
        return self.function(image.to(self.dtype)).double().sum()
