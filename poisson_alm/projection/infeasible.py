"""Counts so far below their background, or their offset, that no u >= 0 fits."""

from dataclasses import replace

import torch
from torch import Tensor

from ..alm import Status
from ..multiscale import Observation
from ..notes import Note, Topic
from ..objectives.distance import WeightedDistance
from .attempt import Attempt, Outcome
from .feasible_set import FeasibleSet
from .restoration import restore
from .working_set import run_working_set


def _outshone(feasible: FeasibleSet, darkest: Tensor) -> int:
    """The regions in which even the darkest image expects too many photons."""
    return feasible.scan(darkest, sign=+1).violated


def may_be_feasible(attempt: Attempt) -> bool:
    """False where even u = 0 is too bright somewhere."""
    feasible, objective = attempt.feasible, attempt.objective
    if feasible.holds_centre:
        return True
    # An estimate is scanned anyway, and if it is nowhere too bright, 0 is not either.
    if isinstance(objective, WeightedDistance):
        signs = feasible.scan(objective.target).worst[:, 3]
        if objective.target.min() >= 0 and not bool((signs > 0).any()):
            return True
    return not _outshone(feasible, torch.zeros_like(feasible.centre))


def _dips_plainly(observation: Observation, image: Tensor) -> bool:
    """By two standard deviations in all. Under the right offset, chance calls for less."""
    if observation.read_variance is None:
        return False
    below = observation.expose(image).clamp(max=0)
    return float((below.square() / observation.read_variance).nansum()) > 4


def run_below_zero(attempt: Attempt) -> Outcome:
    """Let u go down to where nothing is expected at all.

    Read noise explains values below the offset. What lies lower still is clipped, and the
    regions that then fail are reported. NAdam has no other floor, so the working set does this.
    """
    feasible, objective = attempt.feasible, attempt.objective
    observation = feasible.observation
    least = observation.least_expected.expand_as(observation.counts)
    lowest = observation.image_for(least)
    outcome = run_working_set(
        replace(attempt.on_working_set(), feasible=replace(feasible, floor=lowest))
    )
    dips = "some areas are darker than detector.offset allows, so the result dips below it"
    notes = (Note(Topic.FEASIBILITY, dips),) if _dips_plainly(observation, outcome.image) else ()
    unclipped = replace(outcome, notes=notes)
    if observation.background is None:
        return unclipped
    floor = feasible.storage.rounded(observation.image_for(least + observation.background), +1)
    image = outcome.image.clamp(min=floor)
    if torch.equal(image, outcome.image):
        return unclipped
    too_bright = _outshone(feasible, floor)
    if not too_bright:
        restored, violated = restore(replace(feasible, floor=floor), image)
        if not violated:
            value = float(objective(restored))
            return Outcome(
                image=restored,
                status=Status.ITERATION_LIMIT,
                objective=value,
                gap=outcome.gap_of(value),  # the bound for the lower floor holds for this one too
                violated=0,
                history=outcome.history,
            )
    cause = "the background is too bright for any image to fit the counts"
    if too_bright:
        cause = f"the background alone is brighter than the counts allow in {too_bright:,} regions"
    advice = "check detector.background and detector.offset; audit shows where"
    return Outcome(
        image=image,
        status=Status.INFEASIBLE,
        objective=float(objective(image)),
        gap=None,
        violated=feasible.scan(image).violated,
        history=outcome.history,
        notes=(Note(Topic.FEASIBILITY, f"{cause}: {advice}"),),
    )
