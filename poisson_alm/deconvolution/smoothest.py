"""The scene of least total variation that passes the tests (Frick, Marnitz and Munk, 2012)."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from .._progress import report
from ..alm import ALMSettings, ALMTrainer, Box, Multipliers, Solution, Subproblem
from ..alm.loss import AugmentedLagrangianLoss, Review
from ..config import SolverConfig
from ..estimates.learned.signal import blur, pairs
from ..multiscale import Observation
from ..multiscale.blur import padding_of
from .constraints import BlurredConstraints
from .projection import Tests

TOLERANCE = 1e-2
_MOVE, _PULL = 0.04, 0.6  # balance the steps of the pixels and of the multipliers
_SETTLED = 3  # outer iterations over which the total variation must hold still


def _gradient(scene: Tensor) -> Tensor:
    """Forward differences that are zero across the border, along each axis that has any."""
    axes = [axis for axis in range(3) if scene.shape[axis] > 1] or [0]
    result = scene.new_zeros((len(axes), *scene.shape))
    for part, axis in zip(result, axes, strict=True):
        torch.sub(*pairs(scene, axis, 1)[::-1], out=pairs(part, axis, 1)[0])
    return result


def _gradient_adjoint(flow: Tensor) -> Tensor:
    result, axes = torch.zeros_like(flow[0]), [a for a in range(3) if flow.shape[a + 1] > 1] or [0]
    for part, axis in zip(flow, axes, strict=True):
        (first, second), along = pairs(result, axis, 1), pairs(part, axis, 1)[0]
        first.sub_(along)
        second.add_(along)
    return result


def total_variation(scene: Tensor) -> Tensor:
    return _gradient(scene).square_().sum(0).sqrt_().sum()


class _Loss(AugmentedLagrangianLoss):
    """It has converged when the violations are small, and the objective has settled."""

    inequalities: BlurredConstraints

    def __init__(self, constraints: BlurredConstraints, start: Tensor, tolerance: float):
        super().__init__(total_variation, constraints, projection=Box(0.0))
        self.tolerance, self.values = tolerance, [float(total_variation(start))]

    def review(self, x: Tensor, value: float, g: Tensor, multipliers: Multipliers) -> Review:
        kept, failing = self.inequalities.revise(x, multipliers.inequality, g)
        self.values.append(value)
        recent, size = self.values[-_SETTLED - 1 :], max(value, 0.01 * self.values[0])
        settled = len(recent) > _SETTLED and max(recent) - min(recent) <= self.tolerance * size / 2
        done = settled and not (self.inequalities(x) > 3 * self.tolerance).any()
        figures = {"violated": float(failing), "working_set": float(len(kept))}
        return Review(multipliers._replace(inequality=kept), bool(done), figures)


@dataclass(frozen=True)
class _PrimalDualSolver:
    """Chambolle and Pock's steps, with diagonal step sizes. `scale` is a pixel's usual move."""

    scale: Tensor
    steps: int

    def solve(self, problem: Subproblem) -> Solution:
        rows, (v, _), rho = problem.loss.inequalities, problem.multipliers, problem.penalty
        assert isinstance(rows, BlurredConstraints)
        x, width = problem.start.clone(), rows.width
        flow = problem.state.get("flow", 0 * _gradient(x)).clone()
        exposure = max(plane.mean_exposure for plane in rows.observations)
        # A region's multiplier balances the pull of its outline, so it falls with its side.
        weight = (
            _PULL
            * (rows.pixels + 1 / rows.blur.psf.square().sum()).sqrt()
            / (rows.pixels * exposure)
        )
        pixel_step = self.scale / (2 * len(flow) + rows.spread(weight).clamp(min=0))
        flow_step = 1 / (2 * self.scale + _gradient(self.scale).amax(0).clamp(min=0))
        row_step = weight * width.square() / rows.sums(rows.blur.valid(self.scale)).clamp(min=1e-12)
        multipliers = v.clone()
        for _ in range(self.steps):
            report()
            pull = _gradient_adjoint(flow).add_(rows.spread(multipliers / width))
            new = torch.addcmul(x, pixel_step, pull, value=-1).clamp_(min=0)
            ahead = 2 * new - x
            moved = torch.addcmul(flow, flow_step, _gradient(ahead))
            moved /= moved.square().sum(0).sqrt_().clamp_(min=1)
            raised = (multipliers + row_step * (rows(ahead) + v / rho)) / (1 + row_step / rho)
            for old, fresh in ((x, new), (flow, moved), (multipliers, raised.clamp_(min=0))):
                old.lerp_(fresh, 1.8)
        found = Multipliers(multipliers.clamp(min=0), v[:0])
        return Solution(x.clamp(min=0), multipliers=found, state={"flow": flow})


def smoothest_scene(
    observations: Sequence[Observation], psf: Tensor, tests: Tests, config: SolverConfig
) -> ALMTrainer:
    """The finished trainer. Its scene may fail some tests by a little, which a projection mends."""
    rows = BlurredConstraints(observations, psf, *tests(observations[0].counts.shape), aim=0.0)
    exposure = max(plane.mean_exposure for plane in observations)
    light, seen = (
        blur(torch.stack([plane.expose(image(plane)) for plane in observations]), 1, 2, 4)
        for image in (lambda p: p.image_for(p.counts), lambda p: torch.ones_like(p.counts))
    )
    room = padding_of(psf)
    start = F.pad((light / seen).nan_to_num(0, 0, 0).clamp(min=0)[None], room, "replicate")[0]
    scale = _MOVE * (start.std(correction=0) + start + 0.01 / exposure)
    loss = _Loss(rows, start, config.tolerance or TOLERANCE)
    settings = ALMSettings(
        penalty=1e4 * float(scale.sum()) / scale.numel() ** 0.5,
        multiplier_bound=1e30,
        max_iterations=config.max_iterations or 200,
    )
    solver = _PrimalDualSolver(scale, config.steps or 100)
    trainer = ALMTrainer(loss, start, solver, settings, problem_id="smoothest")
    trainer.fit()
    return trainer
