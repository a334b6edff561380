"""One plane's way through the solver, for `denoise` and `repair`."""

from typing import Any

from ..alm import Status
from ..config import Config
from ..detector import Reading
from ..errors import naming
from ..notes import Topic
from ..projection import Problem, solve
from .executor import PlaneResult
from .result import plane_result


def projected(reading: Reading, config: Config, **parts: Any) -> PlaneResult:
    """`parts` are the fields of the `Problem` that say what is minimised, and who follows it."""
    inferred = reading.is_inferred or config.detector.gain == "auto"
    with naming(reading.name):
        problem = Problem(
            reading.tested, config, storage=reading.storage, inferred=inferred, **parts
        )
        outcome = solve(problem)
    reading.notes.extend(outcome.notes)
    status, violated = outcome.status, outcome.violated
    if status is not Status.CONVERGED and not (status is Status.INFEASIBLE and outcome.notes):
        gap = "" if outcome.gap is None else f" (duality gap {outcome.gap:.2g})"
        text = f"{status}; {violated:,} regions disagree with the data{gap}"
        reading.notes.add(Topic.STATUS, text)
    return plane_result(
        reading,
        problem.unpadded(outcome.image),
        problem.calibration,
        status,
        objective=outcome.objective,
        gap=outcome.gap,
        violated=violated,
        history=outcome.history,
    )
