"""From a nearly feasible image to a feasible one, changing it only where it fails."""

import numpy as np
import torch
from torch import Tensor

from .._kernels import has_kernels, lean_fast_kernel
from ..multiscale.working_set import WorkingSet
from .feasible_set import FeasibleSet

_OVERSHOOT = 1.5
_SWEEPS = 12
_ROUNDS = 20


def restore(
    feasible: FeasibleSet, image: Tensor, known: WorkingSet | None = None
) -> tuple[Tensor, int]:
    """A storable image near this one, and the number of regions that it still violates.

    Violated regions are brightened or dimmed in turn, and all regions scanned again. What is
    left is removed by a blend towards the counts. Only a background can make that impossible.
    """
    rows = feasible.working_set()
    if known is not None:
        rows.set_extra_state(known.get_extra_state())
    for attempt in range(_ROUNDS if feasible.holds_centre else 3 * _ROUNDS):
        image = settle(feasible, image, rows, clearance=min(1e-6 * 2.0**attempt, 0.02))
        found = feasible.scan(image)
        if not found.violated:
            return image, 0
        rows.revise(found.worst, keep=rows.violation(image) > -0.2)
    share = 0.0
    blended = image
    while found.violated and feasible.holds_centre and share < 1:
        rows.revise(found.worst)
        worst = float(rows.violation(image).max())
        share = min(1.0, max(1.01 * worst / (1 + worst), 1.5 * share, 1e-7))
        blended = feasible.storable(image.lerp(feasible.centre, share))
        found = feasible.scan(blended)
    return blended, found.violated


def settle(
    feasible: FeasibleSet, image: Tensor, rows: WorkingSet, clearance: float = 1e-6
) -> Tensor:
    """Sweep over the violated rows, aiming `clearance` times their width inside the bounds."""
    image = feasible.storable(image)
    for sweep in range(_SWEEPS):
        violation = rows.violation(image)
        violated = (violation > -1e-9).nonzero().flatten()
        if len(violated) == 0:
            break
        violated = violated[violation[violated].argsort(descending=True, stable=True)]
        _sweep(feasible, image, rows, violated, clearance * 1.5**sweep)
        image = feasible.storable(image)
    return image


def _sweep(
    feasible: FeasibleSet, image: Tensor, rows: WorkingSet, chosen: Tensor, clearance: float
) -> None:
    """Move each chosen region's sum past its bound, in place.

    Pixels move in proportion to their brightness, so a dark area beside a bright one, whose own
    tests leave far less room, is spared.
    """
    observation, box, regions = feasible.observation, feasible.box, feasible.regions
    exposure = torch.ones_like(image) if observation.exposure is None else observation.exposure
    goal = rows.bound
    if observation.background is not None:
        goal = goal - rows.sums(observation.background)
    # A dim region has photons, so these weights cannot all vanish.
    base = box.lower - 1e-3 * observation.counts.clamp(min=0) / observation.mean_exposure
    each = (rows.rows[chosen], goal[chosen], clearance * rows.width[chosen])
    planes = (image, exposure, base, box.lower, box.upper)
    if has_kernels(image):
        arrays = [t.numpy() for t in (*each, *planes)] + [regions.boxes, regions.box_starts]
        _sweep_kernel(_OVERSHOOT, *arrays)
        return
    for (scale, top, left, sign), bound, extra in zip(*(t.tolist() for t in each), strict=True):
        footprint = regions.footprints[scale]
        window = (slice(top, top + footprint.height), slice(left, left + footprint.width))
        u, e, origin, lower, upper = (plane[window] for plane in planes)
        mask = torch.from_numpy(footprint.mask()).to(u)
        excess = sign * (float((mask * e * u).sum()) - bound)
        weights = mask * (u - lower if sign > 0 else (u - origin) * (u < upper))
        total = float((e * weights).sum())
        if excess > -extra and total > 0:
            move = (_OVERSHOOT * max(excess, 0.0) + extra) / total
            u.sub_(sign * move * weights).clamp_(lower, upper)


@lean_fast_kernel
def _sweep_kernel(
    overshoot: float,
    rows: np.ndarray,
    goals: np.ndarray,
    extras: np.ndarray,
    image: np.ndarray,
    exposure: np.ndarray,
    base: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    boxes: np.ndarray,
    box_starts: np.ndarray,
) -> None:
    for i in range(len(rows)):
        scale, top, left, sign = rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3]
        origin = lower if sign > 0 else base
        total, expected, move = 0.0, 0.0, 0.0
        for moving in (False, True):
            for b in range(box_starts[scale], box_starts[scale + 1]):
                first = left + boxes[b, 1]
                for y in range(top + boxes[b, 0], top + boxes[b, 0] + boxes[b, 2]):
                    u, e, o = image[y, first:], exposure[y, first:], origin[y, first:]
                    low, high = lower[y, first:], upper[y, first:]
                    if moving:
                        for x in range(boxes[b, 3]):
                            u[x] = min(max(u[x] - move * (u[x] - o[x]), low[x]), high[x])
                    else:
                        for x in range(boxes[b, 3]):
                            expected += e[x] * u[x]
                            total += e[x] * (u[x] - o[x]) * ((sign > 0) | (u[x] < high[x]))
            excess = sign * (expected - goals[i])
            if excess <= -extras[i] or total <= 0:
                break
            move = sign * (overshoot * max(excess, 0.0) + extras[i]) / total
