"""The PSF nearest to the stated one that the counts accept.

The misfit falls on towards no blur at all, so the best fit would be useless. A PSF takes one step
at a time, as long as it is contradicted and a step helps plainly.
"""

import math
from typing import NamedTuple

from .._progress import report
from ..optics.families import Family
from .trial import Misfit, Trial

_CONTRADICTED = 1.0  # a `Misfit.excess`
_LEAST_COST, _ACCEPTED = 0.5, 0.7
_RISING, _USUAL_RISE = 1.1, 0.75
_STEP = {False: 0.97, True: 0.9}  # what a step must leave of the cost; a volume's are longer
_WORTH = 0.7  # and all steps together, unless the PSF then fits


class Refined(NamedTuple):
    changes: dict[str, float]
    misfit: Misfit
    rise: float

    @property
    def cost(self) -> float:
        return _LEAST_COST + self.misfit.excess + math.log(max(self.rise / _USUAL_RISE, 1))

    @property
    def is_contradicted(self) -> bool:
        return self.misfit.excess > _CONTRADICTED or self.rise > _RISING


def tried(trial: Trial, family: Family, changes: dict[str, float]) -> Refined:
    report()
    psf = family.kernel(changes)
    return Refined(changes, trial.misfit(psf), trial.rise(psf))


def refined(trial: Trial, family: Family, stated: Refined) -> Refined:
    best, ladders = stated, family.ladders if stated.is_contradicted else []
    while ladders and best.cost > _ACCEPTED:
        steps = [tried(trial, family, best.changes | {name: left[0]}) for name, left in ladders]
        most = _STEP[len(family.stated) > 1] * best.cost
        taken = min(steps, key=lambda step: step.cost)
        if taken.cost > most:
            break
        ladders = [
            (name, left[1:] if step is taken else left)
            for (name, left), step in zip(ladders, steps, strict=True)
            if step.cost < best.cost and (step is not taken or left[1:])
        ]
        best = taken
        if stated.rise > _RISING and best.rise < _USUAL_RISE:  # the spectrum has shown the width
            ladders = [ladder for ladder in ladders if ladder[0] != "width"]
    return best if best.cost < _WORTH * stated.cost or not best.is_contradicted else stated
