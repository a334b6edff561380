"""From many proven squares to one for each thing.

Everything here only chooses among proven squares, so no rule of thumb in it can make a row false.

Spots come first, smallest first, so that a pair is two and a spot on a nebula is its own. The other
squares follow, the whole before its parts, and stay if the rows so far do not explain their flux.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from .apertures import grown
from .contrast import excess, noise
from .search import Search, Squares
from .shapes import are_slopes, are_spots

_CELL = 32
_CRAMPED = 2.0  # a spot's flux over that in a square which a neighbour kept small


def one_for_each_thing(
    search: Search, squares: Squares, significance: np.ndarray
) -> tuple[Squares, np.ndarray]:
    """The squares to report, and the highest significance of a square that led to each."""
    kept = ~are_slopes(search, squares)
    squares, significance = squares.take(kept), significance[kept]
    flux, side = excess(*search.sums(squares)), search.side(squares)

    order = np.lexsort((-significance, side))
    order = order[are_spots(search, squares)[order]]
    cores = _Claims()
    spots = []
    for row, box in zip(order.tolist(), _boxes(search, squares.take(order)), strict=True):
        if not cores.reach(box, 1):
            cores.add(box, 1)
            spots.append(row)
    seeds = squares.take(spots)
    room = _room(search, seeds)
    apertures = grown(search, seeds, room)

    claims, cramped = _Claims(), room < 2 * search.side(apertures)
    most = _most_flux(search, apertures) * np.where(cramped, _CRAMPED, 1)
    for box, high in zip(_boxes(search, apertures), most.tolist(), strict=True):
        claims.add(box, high)
    # What a square proves beyond the spots in it. Its own low bound is 0 at the threshold.
    proven = flux * (1 - search.threshold(squares) / significance)
    unexplained = _held(search, squares, seeds, most)
    order = np.flatnonzero(proven > unexplained)
    order = order[np.argsort((unexplained - flux)[order] / side[order], kind="stable")]
    wholes = grown(search, squares.take(order))
    others = []
    candidates = zip(
        _boxes(search, squares.take(order)),
        proven[order].tolist(),
        _boxes(search, wholes, search.side(wholes) // 8),  # with their outskirts
        _most_flux(search, wholes).tolist(),
        strict=True,
    )
    for place, (box, least, whole, high) in enumerate(candidates):
        if not claims.reach(box, least):
            claims.add(whole, high)
            others.append(place)

    chosen = np.hstack([apertures.columns(), wholes.take(others).columns()])
    return Squares(*chosen), np.concatenate([significance[spots], significance[order[others]]])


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


Box = list[int]  # top, left, bottom, right


def _boxes(search: Search, squares: Squares, margin: np.ndarray | int = 0) -> list[Box]:
    top, left, side = squares.top - margin, squares.left - margin, search.side(squares) + 2 * margin
    ends = np.minimum(np.column_stack([top + side, left + side]), search.ladder.size)
    return np.column_stack([top, left, ends]).tolist()


class _Claims:
    """Boxes that each account for some flux, filed by the cells of a coarse grid."""

    def __init__(self) -> None:
        self.cells: dict[tuple[int, int], list[tuple[int, Box, float]]] = defaultdict(list)
        self.count = 0

    @staticmethod
    def _under(box: Box) -> Iterator[tuple[int, int]]:
        for y in range(box[0] // _CELL, (box[2] - 1) // _CELL + 1):
            for x in range(box[1] // _CELL, (box[3] - 1) // _CELL + 1):
                yield y, x

    def add(self, box: Box, flux: float) -> None:
        self.count += 1
        for cell in self._under(box):
            self.cells[cell].append((self.count, box, flux))

    def reach(self, box: Box, flux: float) -> bool:
        """Whether the boxes that overlap this one account for so much."""
        top, left, bottom, right = box
        seen, total = set(), 0.0
        for cell in self._under(box):
            for number, other, held in self.cells.get(cell, ()):
                overlaps = other[0] < bottom and other[1] < right
                if overlaps and top < other[2] and left < other[3] and number not in seen:
                    seen.add(number)
                    total += held
                    if total >= flux:
                        return True
        return False
