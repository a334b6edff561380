"""The square in which a feature is measured.

The most significant square holds only 70% of a Gaussian spot. So it grows for as long as that
adds flux. The intervals hold for all squares at once, and so for any choice among them.
"""

from typing import NamedTuple

import numpy as np

from .contrast import excess, noise
from .search import Search, Squares

_PATIENCE = 2  # scales without a gain, since one may sit badly on the grid
_SETTLED_SIDE = 6  # below it, the growth swings with how the squares sit on the pixels
# The flux of one thing grows ever more slowly: a rise of this much in the slope of log flux
# against log side is the start of something else.
_NEW_GROWTH = 0.5
_STEEPEST = 2.5  # the slope is 2 inside a flat thing, and 4 on top of a broad one


class _Measured(NamedTuple):
    """`flux` and `error` are against the narrow ring, whichever ring the square has."""

    columns: np.ndarray
    flux: np.ndarray
    error: np.ndarray
    promising: np.ndarray


def grown(search: Search, seeds: Squares, largest: np.ndarray | float = np.inf) -> Squares:
    """For each proven seed, a proven square around it whose side is below `largest`."""
    sides, (y, x) = search.ladder.sides, search.centres(seeds)
    largest = np.broadcast_to(largest, y.shape)
    best, best_flux, best_error, _ = _measured(search, seeds)
    gentlest, best_at_gentlest = np.full(len(y), _STEEPEST), best.copy()
    rows, scale, flux = np.arange(len(y)), seeds.scale, best_flux.copy()
    while True:
        scale = scale + 1
        fits = np.append(sides, np.inf)[scale] < largest[rows]
        fits &= scale - best[0, rows] <= _PATIENCE
        rows, scale, flux = rows[fits], scale[fits], flux[fits]
        if not len(rows):
            break
        # Near a neighbour, the brightest square would be the one that leans towards it.
        leeway = np.where(2 * sides[scale] < largest[rows], search.ladder.strides[scale] / 2, 0)
        larger = _measured(search, _brightest_near(search, scale, y[rows], x[rows], leeway))
        with np.errstate(all="ignore"):
            added_error = np.sqrt(np.maximum(larger.error**2 - best_error[rows] ** 2, 0))
            step = np.log(sides[scale] / sides[scale - 1])
            slope = np.log(larger.flux / flux) / step
            rise = np.minimum(_NEW_GROWTH, gentlest[rows] + 3 * added_error / flux / step)
        settled = sides[scale] >= _SETTLED_SIDE
        other = settled & (slope > gentlest[rows] + rise)
        # A gain must stand out of the added noise, and matter beside the whole error.
        gain = larger.flux - best_flux[rows]
        better = larger.promising & (gain > np.maximum(1.5 * added_error, larger.error / 2))
        better &= ~other
        best[:, rows[better]] = larger.columns[:, better]
        best_flux[rows[better]], best_error[rows[better]] = (
            larger.flux[better],
            larger.error[better],
        )
        best[:, rows[other]] = best_at_gentlest[:, rows[other]]
        gentler = settled & (slope < gentlest[rows])
        gentlest[rows[gentler]] = np.maximum(slope[gentler], 0)
        best_at_gentlest[:, rows[gentler | ~settled]] = best[:, rows[gentler | ~settled]]
        rows, scale, flux = rows[~other], scale[~other], larger.flux[~other]
    proven = search.significance(Squares(*best)) > search.threshold(Squares(*best))
    return Squares(*np.where(proven, best, seeds.columns()))


def _brightest_near(
    search: Search, scale: np.ndarray, y: np.ndarray, x: np.ndarray, leeway: np.ndarray
) -> Squares:
    """Of the four squares of each scale around a point, the one with the most flux."""
    half = leeway * np.array([[-1], [1]])
    top, left = search.ladder.nearest(scale, y + half, 0), search.ladder.nearest(scale, x + half, 1)
    near = Squares(scale, np.zeros_like(scale), top[[0, 0, 1, 1]], left[[0, 1, 0, 1]])
    with np.errstate(all="ignore"):
        flux = np.nan_to_num(excess(*search.sums(near)), nan=-np.inf)
    return near.take((flux.argmax(axis=0), np.arange(len(scale))))


def _measured(search: Search, squares: Squares) -> _Measured:
    """With the ring that gives about the higher lower bound."""
    both = Squares(squares.scale, np.array([[0], [1]]), squares.top, squares.left)
    centre, around = search.sums(both)
    with np.errstate(all="ignore"):
        flux, error = excess(centre, around), noise(centre, around)
        # At few photons the likelihood ratio lies between the two Gaussian forms.
        middle = (2 * noise(centre, around, pooled=True) + error) / 3
        low = flux - search.threshold(both) * np.minimum(error, middle)
        low[~search.tables.testable(centre, around)] = -np.inf
        # A wide ring that is plainly darker lies beyond whatever the square sits on.
        wide = (low[1] > low[0]) & ((low[0] <= 0) | (flux[1] - flux[0] < error[0]))
    columns = np.stack([squares.scale, wide, squares.top, squares.left])
    return _Measured(columns, flux[0], error[0], low.max(axis=0) > 0)
