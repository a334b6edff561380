"""Rules of thumb on what a proven square shows: a spot, or only a slope or the rim of something."""

import numpy as np

from .contrast import excess, noise, score
from .search import Search, Squares
from .sums import Sums

# In sides: the 16 squares that touch a square, as (dy or dx, which of two opposites, direction).
_HALF = np.array([(0, 1), (0.5, 1), (1, 1), (1, 0.5), (1, 0), (1, -0.5), (1, -1), (0.5, -1)]).T
_AROUND = np.stack([_HALF, -_HALF], axis=1)[..., None]
_CLEAR = 2.5  # standard deviations
_ROUNDNESS = 0.25  # a spot's least contrast in any direction, as a share of that against its ring
# At twice the side, a spot's best square keeps 0.35 of its contrast a pixel, a corner all of it,
# and the top of something broad has 4 times as much.
_FADING = 1.1


def are_spots(search: Search, squares: Squares) -> np.ndarray:
    """Which squares stand out in every direction, at about their own scale."""
    spots = _fade(search, squares, _FADING)
    spots[spots] = _stand_out(search, squares.take(spots))
    return spots


def are_slopes(search: Search, squares: Squares) -> np.ndarray:
    """Which squares pass only because the image ends on the bright side of a gradient."""
    top, left, side = squares.top, squares.left, search.side(squares)
    width, (rows, columns) = search.ring_width(squares), search.ladder.size
    # A ring that is cut as much on the opposite side has the same centre as the square.
    dy, dx = (
        np.minimum(start, length - side - start).clip(0, width)
        for start, length in ((top, rows), (left, columns))
    )
    centre = search.tables.boxes(top, left, side)
    balanced = search.tables.boxes(top - dy, left - dx, side + 2 * dy, side + 2 * dx)
    around = balanced.map(np.subtract, centre)
    with np.errstate(all="ignore"):
        clear = _present(search, around) & (score(centre, around) > search.threshold(squares) - 0.5)
    slopes = (np.minimum(dy, dx) < width) & ~clear
    cornered = slopes & (around.exposure < 4 * centre.exposure)  # too little is left to tell by
    slopes[cornered] = ~_fade(search, squares.take(cornered), 0.8)
    return slopes


def _present(search: Search, sums: Sums) -> np.ndarray:
    return sums.exposure > search.tables.least_exposure


def _stand_out(search: Search, squares: Squares) -> np.ndarray:
    """Whether each touching square is dimmer, after allowing for a gradient."""
    tables, side = search.tables, search.side(squares)
    dy, dx = np.rint(_AROUND * side * 1.001).astype(np.int64)  # halves round outwards
    centre, around = search.sums(squares)
    near, far = (tables.boxes(squares.top + k * dy, squares.left + k * dx, side) for k in (1, 3))
    present = _present(search, near)
    with np.errstate(all="ignore"):
        outwards = (far.signal / far.exposure - near.signal / near.exposure) / 2
        outwards = np.where(present & _present(search, far), outwards, 0)
        # A gradient goes on beyond both neighbours, and the step at a rim beyond neither.
        uphill = np.maximum(np.minimum(outwards, -outwards[::-1]), 0)
        dip = excess(centre, near) + uphill * centre.exposure
        least = np.maximum(
            _CLEAR * noise(centre, near, pooled=True), _ROUNDNESS * excess(centre, around)
        )
        return ((dip > least) | ~present).all(axis=(0, 1))


def _fade(search: Search, squares: Squares, share: float) -> np.ndarray:
    """Whether the squares of twice the side around each have less than `share` of its contrast."""
    side = search.side(squares)
    shifts = np.mgrid[:3, :3].reshape(2, -1, 1) * side // 2

    def contrast(top: np.ndarray, left: np.ndarray, side: np.ndarray) -> np.ndarray:
        centre = search.tables.boxes(top, left, side)
        around = search.tables.ring(centre, top, left, side, side)
        with np.errstate(all="ignore"):
            level = excess(centre, around) / centre.exposure
        return np.where(search.tables.testable(centre, around), level, np.inf)

    # Cut by the image's corner, a doubled square would be the square itself.
    top, left = (
        (start - shift).clip(0, np.maximum(length - 2 * side, 0))
        for start, shift, length in zip(
            (squares.top, squares.left), shifts, search.ladder.size, strict=True
        )
    )
    doubled = contrast(top, left, 2 * side)
    return doubled.max(axis=0) < share * contrast(squares.top, squares.left, side)
