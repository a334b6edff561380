"""From many proven squares to one for each thing.

Everything here only chooses among proven squares, so no rule of thumb in it can make a row false.

Spots come first, smallest first, so that a pair is two and a spot on a nebula is its own. The other
squares follow, the whole before its parts, and stay if the rows so far do not explain their flux.
"""

import numpy as np
from scipy.spatial import KDTree

from .apertures import grown
from .claims import unexplained_boxes
from .contrast import excess, noise
from .search import Search, Squares
from .shapes import are_slopes, are_spots

_CRAMPED = 2.0  # a spot's flux over that in a square which a neighbour kept small


def one_for_each_thing(
    search: Search, squares: Squares, significance: np.ndarray
) -> tuple[Squares, np.ndarray, int]:
    """The squares to report, the highest significance that led to each, and how many are spots."""
    kept = ~search.in_pieces(are_slopes, squares)
    squares, significance = squares.take(kept), significance[kept]
    flux, side = excess(*search.sums(squares)), search.side(squares)

    order = np.lexsort((-significance, side))
    order = order[search.in_pieces(are_spots, squares)[order]]
    cores, ones = _boxes(search, squares.take(order)), np.ones(len(order))
    spots = order[unexplained_boxes(cores, ones, cores, ones)]
    seeds = squares.take(spots)
    room = _room(search, seeds)
    apertures = grown(search, seeds, room)

    cramped = room < 2 * search.side(apertures)
    most = _most_flux(search, apertures) * np.where(cramped, _CRAMPED, 1)
    # What a square proves beyond the spots in it. Its own low bound is 0 at the threshold.
    proven = flux * (1 - search.threshold(squares) / significance)
    unexplained = _held(search, squares, seeds, most)
    order = np.flatnonzero(proven > unexplained)
    order = order[np.argsort((unexplained - flux)[order] / side[order], kind="stable")]
    wholes = grown(search, squares.take(order))
    taken, outskirts = _boxes(search, apertures), search.side(wholes) // 8
    others = unexplained_boxes(
        np.vstack([taken, _boxes(search, squares.take(order))]),
        np.concatenate([np.full(len(spots), np.inf), proven[order]]),
        np.vstack([taken, _boxes(search, wholes, outskirts)]),
        np.concatenate([most, _most_flux(search, wholes)]),
    )[len(spots) :]

    chosen = np.hstack([apertures.columns(), wholes.take(others).columns()])
    highest = np.concatenate([significance[spots], significance[order[others]]])
    return Squares(*chosen), highest, len(spots)


def _room(search: Search, seeds: Squares) -> np.ndarray:
    """The side at which a spot's square would reach well into its neighbour's half of the gap."""
    centres, side = np.column_stack(search.centres(seeds)), search.side(seeds)
    distance, other = KDTree(centres).query(centres, range(2, 10), p=np.inf)
    peers = 3 * np.append(side, 0)[other] >= side[:, None]  # a far smaller spot is a part of it
    return 1.25 * np.where(peers, distance, np.inf).min(axis=1)


def _most_flux(search: Search, squares: Squares) -> np.ndarray:
    """About the upper bound, which also leaves room for the wings outside the square."""
    sums = search.sums(squares)
    return excess(*sums) + search.threshold(squares, upper=True) * noise(*sums)


def _held(search: Search, squares: Squares, spots: Squares, flux: np.ndarray) -> np.ndarray:
    """The flux of the spots whose centres lie in each square."""
    table = np.zeros([length + 1 for length in search.ladder.size])
    np.add.at(table, tuple(centre.astype(np.int64) + 1 for centre in search.centres(spots)), flux)
    table = table.cumsum(0).cumsum(1)
    top, left, side = squares.top, squares.left, search.side(squares)
    bottom, right = (
        np.minimum(top + side, len(table) - 1),
        np.minimum(left + side, len(table.T) - 1),
    )
    return table[bottom, right] - table[top, right] - table[bottom, left] + table[top, left]


def _boxes(search: Search, squares: Squares, margin: np.ndarray | int = 0) -> np.ndarray:
    """Rows of top, left, bottom and right, within the image."""
    top, left, side = squares.top - margin, squares.left - margin, search.side(squares) + 2 * margin
    return np.column_stack([top, left, top + side, left + side]).clip(0, search.ladder.size * 2)
