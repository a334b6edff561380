"""The spectral projected gradient method of Birgin, Martínez and Raydan, for any convex set."""

from collections import deque

from torch import Tensor

from .subproblem import Subproblem

_MEMORY, _HALVINGS = 10, 40


def spectral_descent(problem: Subproblem, steps: int) -> Tensor:
    """The best point seen. Steps have Barzilai and Borwein's length, and may rise for a while."""
    x = best = problem.start
    value, gradient = problem.value_and_gradient(x)
    recent, least = deque([value], _MEMORY), value
    length = 1 / max(float(gradient.abs().max()), 1e-30)
    for _ in range(steps):
        move = problem.loss.project(x - length * gradient) - x
        if not (slope := float((gradient * move).sum())) < 0 or problem.has_run_away(x):
            break
        for share in (0.5**halvings for halvings in range(_HALVINGS)):
            value, later = problem.value_and_gradient(x + share * move)
            if value <= max(recent) + 1e-4 * share * slope:
                break
        else:
            break
        curvature = float((move * (later - gradient)).sum())
        length = share * float(move.square().sum()) / curvature if curvature > 0 else 10 * length
        x, gradient = x + share * move, later
        recent.append(value)
        if value <= least:
            best, least = x, value
    return best
