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

# Takes one step for each relaxation, in place.
Iterate = Callable[[list[float]], None]


class Steps(NamedTuple):
    """One subproblem's updates of the image's move d and the regions' signed multipliers w:

    d <- clamp(d - pixel_step * (gradient + pull + stiffness * d + exposure * spread(w - w_first)))
    w <- row_keep * w + row_step * sums(exposure * (2 d_new - d)) + row_shift, or 0 if its sign
         is not the row's

    `gradient` and `row_shift` hold all that is constant, summed in double precision. So the planes
    may be in single precision: their rounding shrinks with the move. `rest` is `Metric`'s.
    """

    pixel_step: Tensor
    gradient: Tensor
    stiffness: Tensor
    lower: Tensor
    upper: Tensor
    row_keep: Tensor
    row_step: Tensor
    row_shift: Tensor
    rest: int


def plain_steps(rows: WorkingSet, steps: Steps, dual: Dual, d: Tensor, w: Tensor) -> Iterate:
    expose, first = rows.observation.expose, w.clone()

    def iterate(relaxations: list[float]) -> None:
        for index, relaxation in enumerate(relaxations):
            gradient = steps.gradient + steps.stiffness * d + expose(rows.spread(w - first)).to(d)
            if dual.ascend:
                gradient += dual.pull
            new = (d - steps.pixel_step * gradient).clamp(steps.lower, steps.upper)
            extrapolated = 2 * new - d
            d.lerp_(new, relaxation)
            sums = rows.sums(expose(extrapolated.double()))
            moved = steps.row_keep * w + steps.row_step * sums + steps.row_shift
            if index % (steps.rest + 1):
                moved *= w != 0
            w.lerp_(moved * (moved * rows.sign > 0), relaxation)
            if dual.ascend:
                dual.ascend(extrapolated, relaxation)

    return iterate


def kernel_steps(rows: WorkingSet, steps: Steps, dual: Dual, d: Tensor, w: Tensor) -> Iterate:
    """Each band has tables of its own, so threads can step its pixels and the rows within it.

    The rows that cross from one band into another follow, on one thread.
    """
    (height, width), tall, kind = d.shape, band_height(*d.shape), d.numpy().dtype
    tops, exposure = range(0, height, tall), rows.observation.exposure
    extrapolated = torch.empty_like(d)
    table, corners = np.zeros((2, height + len(tops), width + 1), kind)
    planes = (
        d,
        extrapolated if dual.ascend else 0.0,
        steps.gradient,
        dual.pull if dual.ascend else 0.0,
        steps.pixel_step,
        steps.stiffness if steps.stiffness.ndim else float(steps.stiffness),
        steps.lower,
        steps.upper,
        1.0 if exposure is None else exposure.to(d),
    )

    def pixel_arrays(band: int, top: int) -> list[np.ndarray]:
        """A number becomes one block, which the kernel uses again and again."""
        parts = [
            plane.numpy()[top : top + tall].ravel()
            if isinstance(plane, Tensor)
            else np.full(kernels.BLOCK * width, plane, kind)
            for plane in planes
        ]
        own = slice(top + band, top + band + tall + 1)
        return [*parts, table[own], corners[own], np.empty((2, kernels.BLOCK * width), kind)]

    bands = [pixel_arrays(band, top) for band, top in enumerate(tops)]
    starts, at, groups = _cut(rows, tall, len(bands))
    per_row = (w, w.clone(), rows.sign, steps.row_keep, steps.row_step, steps.row_shift)
    row_arrays: list[Any] = [t.numpy() for t in per_row]
    row_arrays += [starts, at.astype(np.uint32), table.ravel(), corners.ravel()]
    groups = [group.astype(np.uint32) for group in groups]  # unsigned: no check for wrapping
    awake, lists = list(groups), [np.empty_like(group) for group in groups]

    def step(relaxation: float, everyone: bool, group: int) -> None:
        if relaxation and group < len(bands):
            kernels.step_pixels(kind.type(relaxation - 1), *bands[group])
        chosen, out = (groups if everyone else awake)[group], lists[group]
        count = kernels.step_rows(relaxation, chosen, out, *row_arrays)
        awake[group] = out[:count]

    def step_all(relaxation: float, everyone: bool) -> None:
        if len(bands) > 1:
            in_threads(partial(step, relaxation, everyone), range(len(bands)))
        step(relaxation, everyone, len(groups) - 1)

    def iterate(relaxations: list[float]) -> None:
        step_all(0.0, True)  # moves nothing, and brings `corners` up to the caller's `w`
        for index, relaxation in enumerate(relaxations):
            step_all(relaxation, index % (steps.rest + 1) == 0)
            if dual.ascend:
                dual.ascend(extrapolated, relaxation)

    return iterate


def _cut(
    rows: WorkingSet, tall: int, bands: int
) -> tuple[np.ndarray | None, np.ndarray, list[np.ndarray]]:
    """`rows.starts` and `rows.corners` for boxes cut at the bands' edges, and groups of rows.

    The bands' tables are stacked, each with one more line than its band. There is a group for
    each band and, if there are several, one for the rows that cross.
    """
    starts, at = rows.starts.numpy(), rows.corners.numpy()
    if bands == 1:
        return None if len(at) == len(rows) else starts, at, [np.arange(len(rows))]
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
    return ends[starts], at, groups
