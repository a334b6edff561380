"""Runs of primal-dual steps: in plain torch, and by kernels on bands of the image."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._kernels import band_height, in_threads
from ..multiscale.working_set import WorkingSet
from ..objectives.splitting import Dual
from . import primal_dual_kernels as kernels
from .loss import WorkingSetLoss

# Takes one step for each relaxation, in place.
Iterate = Callable[[list[float]], None]


class Steps(NamedTuple):
    """One subproblem's updates, with w the signed multiplier of a region's sum:

    u <- clamp(u - pixel_step * (2 curvature * u + pull + exposure * spread(w)))
    w <- row_keep * w + row_step * sums(exposure * (2 u_new - u)) + row_shift, or 0 if its sign
         is not the row's

    Only the speed depends on `pixel_step`, so it is in single precision. `rest` is `Metric`'s.
    """

    pixel_step: Tensor
    curvature: Tensor
    row_keep: Tensor
    row_step: Tensor
    row_shift: Tensor
    rest: int


def plain_steps(loss: WorkingSetLoss, steps: Steps, dual: Dual, u: Tensor, w: Tensor) -> Iterate:
    rows, expose = loss.inequalities, loss.feasible.observation.expose

    def iterate(relaxations: list[float]) -> None:
        for index, relaxation in enumerate(relaxations):
            gradient = 2 * steps.curvature * u + dual.pull + expose(rows.spread(w))
            new = loss.project(u - steps.pixel_step * gradient)
            extrapolated = 2 * new - u
            u.lerp_(new, relaxation)
            sums = rows.sums(expose(extrapolated))
            moved = steps.row_keep * w + steps.row_step * sums + steps.row_shift
            if index % (steps.rest + 1):
                moved *= w != 0
            w.lerp_(moved * (moved * rows.sign > 0), relaxation)
            if dual.ascend:
                dual.ascend(extrapolated, relaxation)

    return iterate


def kernel_steps(loss: WorkingSetLoss, steps: Steps, dual: Dual, u: Tensor, w: Tensor) -> Iterate:
    """Each band has tables of its own, so threads can step its pixels and the rows within it.

    The rows that cross from one band into another follow, on one thread.
    """
    rows, box, exposure = loss.inequalities, loss.feasible.box, loss.feasible.observation.exposure
    (height, width), tall = u.shape, band_height(*u.shape)
    tops = range(0, height, tall)
    extrapolated = torch.empty_like(u) if dual.ascend else None
    table, corners = np.zeros((2, height + len(tops), width + 1))
    curvature = steps.curvature if steps.curvature.ndim else None
    planes = (
        u,
        extrapolated,
        dual.pull,
        steps.pixel_step,
        curvature,
        box.lower,
        box.upper,
        exposure,
    )
    constant = 0.0 if steps.curvature.ndim else float(steps.curvature)

    def pixel_arrays(band: int, top: int) -> list[np.ndarray]:
        """A missing plane becomes one row, which the kernel uses again and again."""
        parts = [
            np.full((1, width), fill) if plane is None else plane.numpy()[top : top + tall]
            for plane, fill in zip(
                planes, (0.0, 0.0, 0.0, 0.0, constant, 0.0, 0.0, 1.0), strict=True
            )
        ]
        own = slice(top + band, top + band + tall + 1)
        return [*parts, table[own], corners[own], np.empty((3, width))]

    bands = [pixel_arrays(band, top) for band, top in enumerate(tops)]
    starts, at, groups = _cut(rows, tall, len(bands))
    per_row = (w, rows.sign, steps.row_keep, steps.row_step, steps.row_shift)
    row_arrays: list[Any] = [t.numpy() for t in per_row]
    row_arrays += [starts, at, table.ravel(), corners.ravel()]
    awake, lists = list(groups), [np.empty_like(group) for group in groups]

    def step(relaxation: float, everyone: bool, group: int) -> None:
        if relaxation and group < len(bands):
            kernels.step_pixels(relaxation, *bands[group])
        chosen, out = (groups if everyone else awake)[group], lists[group]
        count = kernels.step_rows(relaxation, chosen, out, *row_arrays)
        awake[group] = out[:count]

    def step_all(relaxation: float, everyone: bool) -> None:
        if len(bands) > 1:
            in_threads(partial(step, relaxation, everyone), range(len(bands)))
        step(relaxation, everyone, len(groups) - 1)

    def iterate(relaxations: list[float]) -> None:
        corners.fill(0.0)
        step_all(0.0, True)  # moves nothing, and fills `corners`
        for index, relaxation in enumerate(relaxations):
            step_all(relaxation, index % (steps.rest + 1) == 0)
            if dual.ascend and extrapolated is not None:
                dual.ascend(extrapolated, relaxation)

    return iterate


def _cut(
    rows: WorkingSet, tall: int, bands: int
) -> tuple[np.ndarray | None, np.ndarray, list[np.ndarray]]:
    """`rows.starts` and `rows.corners` for boxes cut at the bands' edges, and groups of rows.

    The bands' tables are stacked, each with one more line than its band. There is a group for
    each band and, if there are several, one for the rows that cross. Unsigned indices need no
    check for wrapping around.
    """
    starts, at = rows.starts.numpy(), rows.corners.numpy()
    if bands == 1:
        return None if len(at) == len(rows) else starts, at.view(np.uint64), [np.arange(len(rows))]
    stride = rows.regions.size[1] + 1
    top, bottom = at[:, 0] // stride, at[:, 2] // stride
    first, last = top // tall, (bottom - 1) // tall
    pieces = last - first + 1
    ends = np.concatenate([[0], pieces.cumsum()])
    box = np.repeat(np.arange(len(at)), pieces)
    band = np.arange(len(box)) + (first - ends[:-1])[box]
    at = at.take(box, axis=0)
    at[:, :2] += ((band + np.maximum(band * tall - top[box], 0)) * stride)[:, None]
    at[:, 2:] += ((band + np.minimum((band + 1) * tall - bottom[box], 0)) * stride)[:, None]
    home = np.minimum.reduceat(first, starts[:-1])
    home[home != np.maximum.reduceat(last, starts[:-1])] = bands
    groups = [np.flatnonzero(home == group) for group in range(bands + 1)]
    return ends[starts], at.view(np.uint64), groups
