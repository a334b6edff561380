"""One plane's squares as rows."""

from dataclasses import replace

import numpy as np

from ..config import Config
from ..multiscale import Observation
from .contrast import Contrast, excess
from .grouping import one_for_each_thing
from .rows import Row
from .search import Search, Squares
from .squares import Tables, ladder
from .sums import planes_of

_WIDEST_COMPACT = 23  # pixels on a side


def search_of(observation: Observation, config: Config, alpha: float) -> Search:
    """`alpha` is this plane's."""
    height, width = observation.counts.shape
    return Search(Tables(observation), ladder((height, width), config.constraints.scales, alpha))


def proven_rows(search: Search, observation: Observation) -> tuple[list[Row], list[Row]]:
    """The squares that are proven and fall off on all sides, and the other proven ones."""
    squares, significance = search.proven()
    if not len(significance):
        return [], []
    squares, significance, count = one_for_each_thing(search, squares, significance)
    rows = _rows(search, observation, squares, significance)
    compact = [row for row in rows[:count] if row.size <= _WIDEST_COMPACT]
    return compact, [row for row in rows[:count] if row.size > _WIDEST_COMPACT] + rows[count:]


def rows_at(search: Search, observation: Observation, places: np.ndarray, side: float) -> list[Row]:
    """The squares of about this side at (y, x). Their intervals hold, whether or not they pass."""
    scale = np.full(len(places), abs(np.log(search.ladder.sides / side)).argmin())
    top, left = (search.ladder.nearest(scale, places[:, axis] + 0.5, axis) for axis in (0, 1))
    with np.errstate(all="ignore"):
        return _rows(search, observation, Squares(scale, 0 * scale, top, left), np.zeros(len(top)))


def _rows(
    search: Search, observation: Observation, squares: Squares, significance: np.ndarray
) -> list[Row]:
    """They have no plane and no label yet."""
    centre, around = search.sums(squares)
    contrast = Contrast(centre, around, observation.skew)
    significance = np.maximum(significance, contrast.significance())
    low = contrast.bound(search.threshold(squares), upper=False)
    high = contrast.bound(search.threshold(squares, upper=True), upper=True)

    side = search.side(squares)
    boxes = np.column_stack([squares.top, squares.left, side]).tolist()
    y, x, pixels = _centroids(observation, boxes, around.signal / around.exposure)
    fluxes = np.array([excess(centre, around), low, high]) * pixels / centre.exposure
    fluxes *= observation.excess_noise**2
    columns = [y, x, side.astype(np.float64), *fluxes, significance, pixels]
    columns += [squares.top, squares.left, search.ring_width(squares)]
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return [replace(Row((), 0, *row), kind="extended") for row in rows]


def _centroids(
    observation: Observation, boxes: list[list[int]], levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centre of each square's excess, and how many of its pixels are present.

    Smaller features are left out of a larger one, so that a star does not place its nebula.
    """
    counts, exposure, background, _ = (
        None if plane is None else plane.cpu().numpy() for plane in planes_of(observation)
    )
    assert counts is not None
    signal = counts if background is None else counts - background
    exposure = np.broadcast_to(1.0, counts.shape) if exposure is None else exposure
    smallest = np.full(counts.shape, np.inf, np.float32)  # the least side of a square on a pixel
    centres, pixels = np.empty((2, len(boxes))), np.empty(len(boxes), np.int64)
    for row in sorted(range(len(boxes)), key=lambda row: boxes[row][2]):
        top, left, side = boxes[row]
        window = np.s_[top : top + side, left : left + side]
        pixels[row] = np.count_nonzero(exposure[window])
        weights = signal[window] - levels[row] * exposure[window]
        own = smallest[window] > side / 2
        if not own.all() and (rest := weights[own]).sum() > 0:
            weights = np.where(own, weights, np.minimum(weights, np.percentile(rest, 90)))
        np.minimum(smallest[window], side, out=smallest[window])
        for axis, start in enumerate((top, left)):
            profile = weights.sum(axis=1 - axis)
            offset = profile @ np.arange(len(profile)) / max(profile.sum(), 1e-300)
            centres[axis, row] = start + min(max(offset, 0), len(profile) - 1)
    return centres[0], centres[1], pixels
