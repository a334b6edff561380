"""How far a point is from a stationary one of the Lagrangian, whether that is smooth or not."""

import numpy as np
import scipy
import torch
from torch import Tensor

from .loss import AugmentedLagrangianLoss, Multipliers, value_and_gradient
from .scaling import sizes

_MOST_SAMPLES = 200
_FLAT = 1e-8  # of the objective's unit: a slope that counts as none
_KINK = 0.05  # of that unit: a jump of the gradient


def stationarity(
    loss: AugmentedLagrangianLoss,
    x: Tensor,
    multipliers: Multipliers,
    unit: float,
    tolerance: float,
) -> float:
    """The norm of the Lagrangian's projected gradient, over that of the objective's.

    Gradient methods find a kink only to about the root of the accuracy that they reach elsewhere.
    So at one, this is the square of the norm that is found within the root of the tolerance.
    """
    norm, jump = _goldstein(loss, x, multipliers, unit, tolerance)
    if norm <= tolerance or jump < _KINK * unit:
        return norm
    return _goldstein(loss, x, multipliers, unit, tolerance**0.5)[0] ** 2


def _goldstein(
    loss: AugmentedLagrangianLoss,
    x: Tensor,
    multipliers: Multipliers,
    unit: float,
    tolerance: float,
) -> tuple[float, float]:
    """The shortest convex combination of the gradients within `tolerance`, and their spread.

    At a kink no single gradient vanishes, but such a combination does. Wolfe's method finds it:
    each gradient is taken a step downhill of the last combination.
    """
    size, slope = sizes(x), _FLAT * unit
    bundle = x.new_empty((0, x.numel()), dtype=torch.float64)
    gram, point = np.empty((0, 0)), x

    def weighted(point: Tensor) -> Tensor:
        g, h = loss.constraints(point)
        return (g * multipliers.inequality).sum() + (h * multipliers.equality).sum()

    for count in range(_MOST_SAMPLES):
        of_objective = value_and_gradient(loss.objective, point)[1]
        if not count and not of_objective.any():  # then multipliers of 0 would do
            return 0.0, 0.0
        gradient = of_objective + value_and_gradient(weighted, point)[1]
        if not gradient.isfinite().all():
            return torch.inf, 0.0
        slope = max(slope, float((size * of_objective).abs().max()))
        new = (size * _projected(loss, point, gradient, tolerance)).flatten().double()
        if not count:
            shortest = new
        elif new @ shortest > 0.9 * shortest @ shortest:  # the way downhill goes on
            break
        bundle = torch.cat([bundle, new[None]])
        gram = np.pad(gram, (0, 1))
        gram[-1] = gram[:, -1] = (bundle @ new).cpu().numpy()
        shortest = torch.from_numpy(_shortest_mixture(gram)).to(bundle) @ bundle
        if shortest.abs().max() <= tolerance * slope:
            break
        downhill = (shortest / -shortest.abs().max()).to(x).view_as(x)
        point = loss.project(x + tolerance * size * downhill)
    return float(shortest.abs().max()) / slope, float((bundle - bundle[0]).norm(dim=1).max())


def _projected(loss: AugmentedLagrangianLoss, x: Tensor, gradient: Tensor, step: float) -> Tensor:
    """The part of the gradient that the set lets a short step follow."""
    steepest = float((gradient / sizes(x)).abs().max())
    if loss.projection is None or not steepest:
        return gradient
    length = step / steepest
    target = x - length * gradient
    return gradient + (target - loss.project(target)) / length


def _shortest_mixture(gram: np.ndarray) -> np.ndarray:
    """The weights of the convex hull's point that is nearest to 0, from the vectors' products."""
    values, vectors = np.linalg.eigh(gram / max(gram.max(), 1e-300))
    system = np.vstack([(vectors * np.sqrt(values.clip(0))).T, np.ones(len(gram))])
    weights = scipy.optimize.nnls(system, np.eye(len(system))[-1], maxiter=100 * len(gram))[0]
    return np.asarray(weights / weights.sum())
