"""Finding the squares that are proven brighter than their surroundings."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._kernels import in_threads
from .contrast import Contrast, score
from .squares import RING_WIDTHS, Ladder, Tables
from .sums import Sums

_BAND = 1 << 15  # positions in one piece of work, whose arrays stay in the cache
_PIECE = 1 << 12  # squares, likewise


@dataclass(frozen=True)
class Squares:
    """Tests of a ladder, as arrays that broadcast. `scale` and `ring` are indices."""

    scale: np.ndarray
    ring: np.ndarray
    top: np.ndarray
    left: np.ndarray

    def columns(self) -> list[np.ndarray]:
        return list(np.broadcast_arrays(self.scale, self.ring, self.top, self.left))

    def take(self, index: Any) -> "Squares":
        return Squares(*(column[index] for column in self.columns()))


@dataclass(frozen=True)
class Search:
    """One plane, and the tests that may be made on it."""

    tables: Tables
    ladder: Ladder

    def side(self, squares: Squares) -> np.ndarray:
        return self.ladder.sides[squares.scale]

    def ring_width(self, squares: Squares) -> np.ndarray:
        return self.tables.ring_width(self.side(squares), squares.ring)

    def centres(self, squares: Squares) -> tuple[np.ndarray, np.ndarray]:
        """(y, x), measured from the image's edge."""
        height, width = (np.minimum(self.side(squares), length) for length in self.ladder.size)
        return squares.top + height / 2, squares.left + width / 2

    def sums(self, squares: Squares) -> tuple[Sums, Sums]:
        """Of the squares and of their rings."""
        box = (squares.top, squares.left, self.side(squares))
        centre = self.tables.boxes(*box)
        around = self.tables.ring(centre, *box, self.ring_width(squares))
        return self.tables.cleaned(centre), self.tables.cleaned(around)

    def in_pieces(
        self, work: Callable[["Search", Squares], np.ndarray], squares: Squares
    ) -> np.ndarray:
        """`work` gives a value for each square, and may look at dozens of boxes for it."""
        pieces = (slice(at, at + _PIECE) for at in range(0, max(len(squares.top), 1), _PIECE))
        return np.concatenate(in_threads(lambda piece: work(self, squares.take(piece)), pieces))

    def significance(self, squares: Squares) -> np.ndarray:
        return self.in_pieces(
            lambda _, some: Contrast(*self.sums(some), self.tables.skew).significance(), squares
        )

    def threshold(self, squares: Squares, upper: bool = False) -> np.ndarray:
        thresholds = self.ladder.upper_thresholds if upper else self.ladder.thresholds
        return thresholds[squares.scale, squares.ring]

    def proven(self) -> tuple[Squares, np.ndarray]:
        """The squares that pass and stand out most among their neighbours, with significances."""
        bands = []
        for scale in range(len(self.ladder.sides)):
            step = max(_BAND * self.ladder.strides[scale] // self.ladder.size[1], 8)
            rows = len(self.ladder.starts(scale, 0))
            bands += [(scale, first, first + step) for first in range(0, rows, step)]
        squares = Squares(*np.hstack(in_threads(lambda band: self._promising(*band), bands)))
        significance = self.significance(squares) if len(squares.top) else np.zeros(0)
        passed = significance > self.threshold(squares)
        return squares.take(passed), significance[passed]

    def _promising(self, scale: int, first: int, last: int) -> np.ndarray:
        """`Squares` as four rows: the local maxima of the score that exceed the threshold."""
        side, halo = self.ladder.sides[scale], min(first, 1)
        tops, lefts = (self.ladder.starts(scale, axis) for axis in (0, 1))
        tops = tops[first - halo : last + 1]
        centre, found = self.tables.boxes(tops, lefts, side, grid=True), []
        for ring in range(len(RING_WIDTHS)):
            width = self.tables.ring_width(side, ring)
            around = self.tables.ring(centre, tops, lefts, side, width, grid=True)
            scores = np.zeros((len(tops) + 2, len(lefts) + 2))
            with np.errstate(all="ignore"):
                testable = self.tables.testable(centre, around)
                np.copyto(scores[1:-1, 1:-1], score(centre, around), where=testable)
            own = scores[1 + halo : 1 + halo + last - first]
            places = np.flatnonzero(own > max(self.ladder.thresholds[scale, ring], 0))
            pitch = scores.shape[1]
            places += (1 + halo) * pitch
            for offset in (1, pitch, pitch - 1, pitch + 1):
                value = scores.take(places)
                after, before = scores.take(places + offset), scores.take(places - offset)
                places = places[(value >= after) & (value >= before)]
            y, x = np.divmod(places, pitch)
            found.append(np.stack(np.broadcast_arrays(scale, ring, tops[y - 1], lefts[x - 1])))
        return np.hstack(found)
