"""L-BFGS with the weak Wolfe line search of Lewis and Overton, which steps across kinks.

SciPy's line search wants the slope to vanish, so it stalls where the slope jumps instead.
"""

import math
from collections import deque
from typing import NamedTuple

from torch import Tensor

from .subproblem import Subproblem

_MEMORY, _TRIALS = 100, 40


class _Pair(NamedTuple):
    """A step, its change of the gradient, their product, and the inverse Hessian along it."""

    step: Tensor
    change: Tensor
    curvature: float
    scale: float


def quasi_newton_descent(problem: Subproblem, steps: int) -> Tensor:
    """For a problem with no set C. It ends when no step lowers the loss."""
    x = problem.start
    value, gradient = problem.value_and_gradient(x)
    pairs = deque[_Pair](maxlen=_MEMORY)
    for _ in range(steps):
        move = -_inverse_hessian_times(gradient, pairs)
        if not (slope := _dot(gradient, move)) < 0 or problem.has_run_away(x):
            break
        short, long, length = 0.0, math.inf, 1.0
        for _ in range(_TRIALS):
            lower, later = problem.value_and_gradient(x + length * move)
            if not lower < value + 1e-4 * length * slope:
                long = length
            elif _dot(later, move) < slope / 2:
                short = length
            else:
                break
            length = min((short + long) / 2, 2 * length)
        else:
            return x + short * move
        step, change = length * move, later - gradient
        if (curvature := _dot(step, change)) > 0:
            pairs.append(_Pair(step, change, curvature, _dot(step, step) / curvature))
        x, value, gradient = x + step, lower, later
    return x


def _inverse_hessian_times(vector: Tensor, pairs: deque[_Pair]) -> Tensor:
    """Nocedal's two loops."""
    if not pairs:
        return vector / vector.abs().max().clamp(min=1)
    vector, weights = vector.clone(), []
    for step, change, curvature, _ in reversed(pairs):
        weights.append(_dot(step, vector) / curvature)
        vector.sub_(change, alpha=weights[-1])
    # The usual scale, that of the last step, would shrink to nothing at a kink.
    vector *= max(pair.scale for pair in pairs)
    for (step, change, curvature, _), weight in zip(pairs, reversed(weights), strict=True):
        vector.add_(step, alpha=weight - _dot(change, vector) / curvature)
    return vector


def _dot(a: Tensor, b: Tensor) -> float:
    return float(a.flatten() @ b.flatten())
