"""Moving a scene as little as possible, until its blurred image passes every test."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._memory import release_freed_blocks
from .._progress import report
from ..alm import ALMSettings, ALMTrainer, Box, Multipliers, Solution, Status, Subproblem
from ..alm.loss import AugmentedLagrangianLoss, Review
from ..estimates.tiles import Window, grown
from ..multiscale import Observation, RegionSystem
from ..multiscale.blur import Blur, radii_of
from .constraints import BlurredConstraints, blurred, cores, failures

_AIM = 0.01  # inside the bounds, so that rounding the result and a neighbour's move fail no test
_ROUNDS = 8  # over all windows
_SETTINGS = ALMSettings(penalty=1e4, gamma=10.0, multiplier_bound=1e30, max_iterations=60)
_PATIENCE = 4  # outer iterations in which the worst violation must fall by a third
# A working set above this many rows, and above this share of the voxels, means a wrong PSF or noise
# model. The search would then take many minutes, and its scene would be noise.
_MANY_ROWS, _HOPELESS = 20_000, 0.1

# The regions that fit into a (height, width), and their thresholds.
Tests = Callable[[Sequence[int]], tuple[RegionSystem, np.ndarray]]


class Projection(NamedTuple):
    """`violated` has a count for each plane. `failed` is the window in which no scene passed."""

    scene: Tensor
    violated: list[int]
    distance: float = 0.0
    history: tuple[dict[str, float], ...] = ()
    failed: Window | None = None


class ProjectionLoss(AugmentedLagrangianLoss):
    """sum((u - target)^2 / variance) / 2 over u >= 0. A pixel with variance 0 stays as it is.

    The move u - target is a few deviations of the noise, so float32 holds it, whose FFTs take a
    third of the time. `blur` has that type. A move's unit is a photon: it includes the `exposure`.
    """

    inequalities: BlurredConstraints

    def __init__(self, constraints: BlurredConstraints, target: Tensor, variance: Tensor):
        exposure = max(plane.mean_exposure for plane in constraints.observations)
        in_photons = (variance * exposure**2).float()
        precision = torch.where(in_photons > 0, 1 / in_photons, 0.0)

        def distance(move: Tensor) -> Tensor:
            return move.square().mul_(precision).sum() / 2

        floor = Box(target.clamp(max=0))
        super().__init__(
            lambda u: distance((u - target).mul_(exposure)), constraints, projection=floor
        )
        self.target, self.variance, self.exposure = target, variance, exposure
        self.distance = distance
        self.blur = Blur(constraints.blur.psf.float(), constraints.blur.shape)
        self._in_photons, self._lowest = in_photons, (target.clamp(min=0) * -exposure).float()

    def move_for(self, weights: Tensor) -> Tensor:
        """The move at which the distance plus these multiples of the regions' sums is least."""
        pull = self.inequalities.spread(weights / -self.exposure, self.blur)
        return (self._in_photons * pull).clamp_(min=self._lowest)

    def first_multipliers(self, x: Tensor) -> Multipliers:
        g = self.inequalities(x)
        return Multipliers(self.inequalities.revise(x, torch.zeros_like(g), g)[0], x.new_zeros(0))

    def review(self, x: Tensor, value: float, g: Tensor, multipliers: Multipliers) -> Review:
        kept, failing = self.inequalities.revise(x, multipliers.inequality, g)
        figures = {"violated": float(failing), "working_set": float(len(kept))}
        return Review(multipliers._replace(inequality=kept), not failing, figures, solvable=True)


@dataclass(frozen=True)
class DualSolver:
    """L-BFGS-B on the subproblem's dual, which has one variable for each constraint.

    For multipliers m >= 0, the Lagrangian is least at u = max(target - variance * g'm, 0). The dual
    function is its value there, less |m - v|^2 / (2 rho).
    """

    steps: int = 60

    def solve(self, problem: Subproblem) -> Solution:
        from scipy.optimize import Bounds, minimize

        loss, (v, _), rho = problem.loss, problem.multipliers, problem.penalty
        assert isinstance(loss, ProjectionLoss)
        if not len(v):
            return Solution(problem.start, multipliers=problem.multipliers)
        rows, width = loss.inequalities, loss.inequalities.width
        # Scaled by about the Hessian's diagonal: a region smaller than the PSF moves less.
        share = (rows.pixels * rows.blur.psf.square().sum()).clamp(max=1)
        exposure, unmoved = loss.exposure, rows(loss.target)
        light = rows.sums(rows.blur.valid(loss.variance)).clamp(min=0) * exposure
        scale = (light * share / width.square() + 1e-4 + 1 / rho).rsqrt()

        def negative_dual(point: np.ndarray) -> tuple[float, np.ndarray]:
            report()
            multipliers = torch.from_numpy(point).to(v) * scale
            move, moved = loss.move_for(multipliers / width), multipliers - v
            g = unmoved + rows.sums(loss.blur.valid(move)) / (exposure * width)
            value = moved @ moved / (2 * rho) - loss.distance(move) - multipliers @ g
            return float(value), ((moved / rho - g) * scale).cpu().numpy()

        found = minimize(
            negative_dual,
            (v / scale).cpu().numpy(),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(0, np.inf),
            options={"maxiter": self.steps, "ftol": 0, "gtol": 0.2 * rows.aim * float(scale.min())},
        )
        multipliers = torch.from_numpy(found.x).to(v) * scale
        scene = loss.project(loss.target + loss.move_for(multipliers / width).double() / exposure)
        return Solution(scene, multipliers=Multipliers(multipliers, v[:0]))


def _fitted(loss: ProjectionLoss) -> ALMTrainer:
    """It gives up once a growing penalty no longer lowers the violation."""
    trainer = ALMTrainer(loss, loss.target, DualSolver(), _SETTINGS, problem_id="blurred")
    most = max(_MANY_ROWS, _HOPELESS * math.prod(loss.inequalities.blur.shape))
    while sum(map(len, loss.inequalities.sets)) <= most and trainer.step().status is Status.RUNNING:
        worst = [record["violation"] for record in trainer.state.history]
        before, lately = worst[:-_PATIENCE], min(worst[-_PATIENCE:])
        if before and lately > max(2 / 3 * before[-1], loss.inequalities.aim):
            break
    return trainer


def _violations(
    observations: Sequence[Observation],
    field: Tensor,
    regions: RegionSystem,
    thresholds: np.ndarray,
) -> tuple[list[int], list[Tensor]]:
    """For each plane, the number of failing regions, and the first corners of the worst."""
    violated, corners = [], []
    for plane, image in zip(observations, field, strict=True):
        report()
        found, low = failures(plane, image, regions, thresholds)
        violated.append(found.violated + int(low.sum()))
        corners.append(torch.cat([found.worst[:, 1:3], low.nonzero()]))
    return violated, corners


def project(
    observations: Sequence[Observation],
    psf: Tensor,
    scene: Tensor,
    tests: Tests,
    free: Tensor | None = None,
    rounded: Callable[[Tensor], Tensor] = lambda scene: scene,
    aim: float = _AIM,
) -> Projection:
    """A scene that passes, or else this one. Only `free` pixels move; by default all do.

    Each pixel moves in proportion to its light, as in a Richardson-Lucy step. A failing region
    moves only the pixels whose light reaches it, so large images are mended window by window.

    Args:
        rounded: gives the nearest scene that can be stored.
        aim: how far inside its bound a region is moved, as a share of the room in its test.
    """
    shape, radii = (len(observations), *observations[0].counts.shape), radii_of(psf)
    exposure = max(plane.mean_exposure for plane in observations)
    regions, thresholds = tests(shape[1:])
    reach = (0, *(regions.extents.max(0) - 1).tolist())
    moved, history, distance, first = rounded(scene), list[dict[str, float]](), 0.0, None
    for _ in range(_ROUNDS):
        violated, corners = _violations(observations, blurred(moved, psf), regions, thresholds)
        if not any(violated):
            return Projection(moved, violated, distance, tuple(history))
        if first is None:
            first, moved = Projection(moved, violated), moved.clone()
        for core in cores(shape):
            top, left = torch.cat(corners[core[0]]).T
            inside = (core[1].start <= top) & (top < core[1].stop)
            if not (inside & (core[2].start <= left) & (left < core[2].stop)).any():
                continue
            window = tuple(
                slice(part.start, min(part.stop + more, length))
                for part, more, length in zip(core, reach, shape, strict=True)
            )
            planes = [plane.cropped(window[1:]) for plane in observations[window[0]]]
            owned = [part.stop - part.start for part in core[1:]]
            rows = BlurredConstraints(planes, psf, *tests(planes[0].counts.shape), aim, owned)
            place = grown(window, radii)
            target = moved[place]
            variance = (target.clamp(min=0) + 0.02 / exposure) / exposure
            variance = variance if free is None else variance * free[place]
            release_freed_blocks(target.numel())
            state = _fitted(ProjectionLoss(rows, target, variance)).state
            history += state.history
            if state.status is not Status.CONVERGED:
                return first._replace(history=tuple(history), failed=window)
            target.copy_(state.x)
            distance += state.history[-1]["objective"]
            del state  # its two scenes would add to the next window's memory
        moved = rounded(moved)
    assert first is not None
    return first._replace(history=tuple(history), failed=tuple(slice(0, n) for n in shape))
