"""Newton's method on the multipliers, for a weighted projection with few active rows.

Regions that share a bright star differ only in a sky that weighs next to nothing, so their rows
are nearly parallel, and first-order steps take thousands of passes to choose between them.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..alm import Solution, Subproblem
from ..objectives.distance import WeightedDistance
from .loss import WorkingSetLoss
from .primal_dual import PrimalDualSolver

_STEPS = 20
_PAUSE = 12  # subproblems that first-order steps get before Newton's method has its turn
_ENTERING = 96  # the most violated rows that one step may take in, at 256 x 256
_MOST_BOXES = 384  # likewise: beyond this the dense algebra costs more than first-order steps
_LARGEST_GROWTH = 6  # of both, with the image's side: the matrix has a number for each pair
_DAMPING = 1e-9  # of the diagonal: above the rounding of a summed-area table
_BISECTIONS = 30


@dataclass(frozen=True)
class DualNewtonSolver:
    """Maximises the subproblem's dual, whose minimiser in u is a clamp:

        u(l) = clamp(target - slope(l) / (2 weights)),    gradient = g(u(l)) - (l - v) / rho

    Each step solves the quadratic model over l >= 0, then searches along that direction. Groups
    of rows that do not overlap do both on their own. Among many rows, `PrimalDualSolver` is
    quicker to find the active ones, so it takes the first subproblems, and any that Newton's
    method does not finish.

    Attributes:
        steps: the most steps for a subproblem; None leaves it to each method.
    """

    steps: int | None = None

    def solve(self, problem: Subproblem) -> Solution:
        loss = problem.loss
        assert isinstance(loss, WorkingSetLoss)
        if loss.converged:
            return Solution(problem.start, multipliers=problem.multipliers, state=problem.state)
        growth = min(max(math.sqrt(problem.start.numel()) / 256, 1.0), _LARGEST_GROWTH)
        few = len(loss.inequalities) <= _MOST_BOXES * growth
        turn = problem.state.get("newton_turn", 0 if few else _PAUSE)
        if problem.iteration >= turn:
            if solution := self._newton(problem, loss, growth):
                return solution
            turn = problem.iteration + _PAUSE
        solution = PrimalDualSolver(self.steps).solve(problem)
        return replace(solution, state={**solution.state, "newton_turn": turn})

    def _newton(self, problem: Subproblem, loss: WorkingSetLoss, growth: float) -> Solution | None:
        assert isinstance(loss.objective, WeightedDistance)
        rows, box, target = loss.inequalities, loss.feasible.box, loss.objective.target
        v, penalty = problem.multipliers.inequality, problem.penalty
        inverse_curvature, multipliers = 0.5 / loss.objective.weights, v
        precision = 0.1 * min(loss.margin, loss.tolerance)
        for _ in range(self.steps or _STEPS):
            free = torch.addcmul(target, inverse_curvature, rows.slope(multipliers), value=-1)
            image = box(free)
            ascent, active = rows(image) - (multipliers - v) / penalty, multipliers > 0
            if not bool((torch.where(active, ascent.abs(), ascent) > precision).any()):
                solved = problem.multipliers._replace(inequality=multipliers)
                return Solution(image, multipliers=solved, state={"newton_turn": 0})
            wanted = (active | (ascent > 0)).nonzero().flatten()
            priority = ascent.masked_fill(active, torch.inf)[wanted]
            order = priority.argsort(descending=True, stable=True)
            chosen = wanted[order[: int(active.sum() + _ENTERING * growth)]]
            if rows.starts.diff()[chosen].sum() > _MOST_BOXES * growth:
                break
            step = _step(loss, chosen, multipliers, ascent, free, inverse_curvature, penalty)
            multipliers = (multipliers + step).clamp_(min=0)
        return None


def _step(
    loss: WorkingSetLoss,
    chosen: Tensor,
    multipliers: Tensor,
    ascent: Tensor,
    free: Tensor,
    inverse_curvature: Tensor,
    penalty: float,
) -> Tensor:
    """One damped Newton step for the chosen rows. `free` is u(l) before its clamp."""
    from scipy.sparse.csgraph import connected_components

    rows, box = loss.inequalities, loss.feasible.box
    expose, image = rows.observation.expose, box(free)
    overlaps, touching = rows.overlaps(chosen, expose(expose(inverse_curvature * (image == free))))
    factors = (rows.sign / rows.width)[chosen]
    curvature = (factors[:, None] * overlaps * factors).cpu().numpy()
    _, groups = connected_components(touching.cpu().numpy(), directed=False)
    now, gradient = multipliers[chosen].cpu().numpy(), ascent[chosen].cpu().numpy()
    direction = np.empty_like(now)
    for group in range(groups.max() + 1):
        (members,) = np.nonzero(groups == group)
        block = curvature[np.ix_(members, members)]
        direction[members] = _model_step(block, now[members], gradient[members], penalty)
    # The counts have g = -1, so by duality the multipliers sum to no more than their objective.
    sizes = np.bincount(groups, np.abs(direction)) / max(loss.rough_value, now.sum(), 1e-300)
    direction /= np.maximum(sizes, 1.0)[groups]

    def on_rows(values: np.ndarray) -> Tensor:
        return torch.zeros_like(multipliers).index_put_(
            (chosen,), torch.from_numpy(values).to(free)
        )

    # Along the direction, the dual's slope is linear but for the pixels that meet or leave a wall.
    push = rows.slope(on_rows(direction))
    move = inverse_curvature * push
    end = free - move
    crossing = (end - box(end)).sign_() != (free - image).sign_()
    covered = rows.spread(on_rows(np.ones_like(now)))
    kinked = (crossing & (covered > 0)).nonzero(as_tuple=True)
    owner = (
        (rows.spread(on_rows(groups.astype(float)))[kinked] / covered[kinked]).long().cpu().numpy()
    )
    push_at, move_at, free_at, image_at, lower, upper = (
        plane[kinked].cpu().numpy() for plane in (push, move, free, image, box.lower, box.upper)
    )
    rise = np.bincount(groups, direction * gradient)
    bend = np.bincount(groups, direction * (curvature @ direction + direction / penalty))
    bend -= np.bincount(owner, push_at * move_at * (image_at == free_at), len(bend))

    def rising(length: np.ndarray) -> np.ndarray:
        moved = np.clip(free_at - length[owner] * move_at, lower, upper) - image_at
        return rise - length * bend + np.bincount(owner, push_at * moved, len(bend)) >= -1e-6 * rise

    short, long = np.zeros_like(rise), np.ones_like(rise)
    for _ in range(0 if rising(long).all() else _BISECTIONS):
        middle = (short + long) / 2
        rises = rising(middle)
        short, long = np.where(rises, middle, short), np.where(rises, long, middle)
    return on_rows(direction * long[groups])  # just past a kink, so that the next model sees it


def _model_step(
    curvature: np.ndarray, now: np.ndarray, gradient: np.ndarray, penalty: float
) -> np.ndarray:
    """The d >= -now that maximises <gradient, d> - <d, (curvature + 1 / penalty) d> / 2."""
    from scipy.linalg import solve_triangular
    from scipy.optimize import nnls

    # The floor gives a row whose pixels all rest on walls a step that the search can shorten.
    diagonal = np.maximum(curvature.diagonal(), 1e-3)
    damping = _DAMPING
    while True:
        try:
            root = np.linalg.cholesky(curvature + np.diag(damping * diagonal + 1 / penalty))
            goal = root.T @ now + solve_triangular(root, gradient, lower=True)
            return nnls(root.T, goal, maxiter=20 * len(now))[0] - now
        except (np.linalg.LinAlgError, RuntimeError):  # rounding has made it indefinite, or cycle
            damping *= 100
