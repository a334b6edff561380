"""Scaling a problem, so that the units of its objective and constraints do not matter."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .loss import AugmentedLagrangianLoss, Multipliers

_PROBES, _STEP = 6, 0.01
_FAR = 0.1  # of a constraint's value, which stands in for its slope where that vanishes


def sizes(x: Tensor) -> Tensor:
    """Steps and tolerances are relative for a variable above 1, and absolute below."""
    return x.abs().clamp(min=1)


class Scaled(NamedTuple):
    """A problem whose constraints were multiplied by `factors`.

    `unit` is the objective's typical change. That of each constraint is now the root of it, so a
    penalty of 1 weighs them alike. The objective and the solution are those of the original.
    """

    loss: AugmentedLagrangianLoss
    unit: float = 1.0
    factors: tuple[Tensor | float, Tensor | float] = (1.0, 1.0)

    @classmethod
    def at(cls, loss: AugmentedLagrangianLoss, x: Tensor) -> "Scaled":
        objective, *changes = _typical_changes(loss, x)
        unit = float(objective)
        of_g, of_h = (math.sqrt(unit) / change for change in changes)
        g, h = loss.inequalities, loss.equalities
        scaled = AugmentedLagrangianLoss(
            loss.objective,
            None if g is None else lambda point: of_g * g(point).reshape(-1),
            None if h is None else lambda point: of_h * h(point).reshape(-1),
            loss.projection,
        )
        return cls(scaled, unit, (of_g, of_h))

    def inward(self, original: Multipliers) -> Multipliers:
        return Multipliers(*(m / factor for m, factor in zip(original, self.factors, strict=True)))

    def outward(self, scaled: Multipliers) -> Multipliers:
        return Multipliers(*(m * factor for m, factor in zip(scaled, self.factors, strict=True)))


def _typical_changes(loss: AugmentedLagrangianLoss, x: Tensor) -> list[Tensor]:
    """Of f, each g and each h, over a step of `sizes`: the rms of a few random differences.

    That estimates the norms of the Jacobian's rows without forming it.
    """

    def values(point: Tensor) -> list[Tensor]:
        return [loss.objective(point), *loss.constraints(point)]

    generator, here = torch.Generator().manual_seed(0), values(x)
    squares = [torch.zeros_like(value, dtype=torch.float64) for value in here]
    for _ in range(_PROBES):
        step = _STEP * sizes(x) * torch.randn(x.shape, generator=generator).to(x)
        for total, before, after in zip(squares, here, values(loss.project(x + step)), strict=True):
            total += (after - before).nan_to_num(0, 0, 0).double().square()
    changes = [(total / _PROBES).sqrt().to(x) / _STEP for total in squares]
    for part in (1, 2):
        changes[part] = changes[part].maximum(_FAR * here[part].abs().nan_to_num(0, 0, 0))
    return [change.where(change > 0, 1.0) for change in changes]
