"""The rows of a plane or a z-stack: its fitted spots, and the proven squares that they leave.

The squares' tests and the spots' get half of alpha each.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..config import Config
from ..multiscale import Observation
from .features import proven_rows, rows_at, search_of
from .rows import Row
from .spots.fitting import Spot, fitted_spots
from .spots.learning import learned_shape
from .spots.shape import Shape
from .spots.window import Volume

_SIDE = 4  # of a spot's square, in standard deviations
_HAZE = 5  # axial standard deviations, within which a compact square is a spot's own blur
_EXPLAINED = 0.7  # of a square's least flux


def listed(
    planes: Sequence[Observation],
    volume: Volume,
    psf: np.ndarray | None,
    config: Config,
    alpha: float,
) -> list[list[Row]]:
    """Each plane's rows, in no order and with depths from the first. `alpha` is for each plane."""
    squares = [proven_rows(search_of(replace(seen), config, alpha / 2), seen) for seen in planes]
    is_proven = partial(_first_in_a_square, [compact for compact, _ in squares])
    shape = (
        None if psf is None else Shape.of_psf(psf if len(planes) > 1 else psf[None, len(psf) // 2])
    )
    if shape is None or (len(planes) > 1 and not shape.widths[0, 0]):
        learned = learned_shape(volume, alpha / 2 * len(planes), is_proven)
        if shape and learned:  # a PSF of one plane says nothing of the depth
            learned = replace(shape, widths=shape.widths + (learned.core[0], 0, 0))
        shape = learned
    spots = fitted_spots(volume, shape, alpha / 2 * len(planes), is_proven) if shape else []
    if not shape or not spots:
        return [compact + others for compact, others in squares]

    values = np.array([spot.values for spot in spots])
    nearest = np.rint(values[:, 1]).clip(0, len(planes) - 1)
    found, side = [], _SIDE * shape.core[1:].mean()
    for depth, (seen, (compact, others)) in enumerate(zip(planes, squares, strict=True)):
        own = np.flatnonzero(nearest == depth)
        frames = (
            rows_at(search_of(replace(seen), config, alpha / 2), seen, values[own, 2:], side)
            if len(own)
            else []
        )
        for row in compact:  # a square that holds one spot alone suits it best
            if len(inside := np.flatnonzero(_inside(row, values[own]))) == 1:
                frames[inside[0]] = row
        unit = seen.excess_noise**2
        rows = [_spot_row(frames[n], spots[at], unit, len(planes) > 1) for n, at in enumerate(own)]
        near = values[abs(values[:, 1] - depth) <= _HAZE * shape.core[0] + 1]
        for row in compact + others:
            if (row in compact or row.size <= side) and _inside(row, near, 0.5).any():
                continue
            if unit * _light_in(row, depth, shape, near) < _EXPLAINED * max(row.low, row.flux / 2):
                rows.append(row)
        found.append(rows)
    return found


def _inside(row: Row, spots: np.ndarray, margin: float = 0.0) -> np.ndarray:
    centre = np.array([row.top, row.left], float) + (row.size - 1) / 2
    return (abs(spots[:, 2:4] - centre) <= row.size / 2 + margin).all(axis=1)


def _first_in_a_square(squares: list[list[Row]], spots: np.ndarray) -> np.ndarray:
    first = np.zeros(len(spots), bool)
    for depth, rows in enumerate(squares):
        own = np.flatnonzero(spots[:, 1] == depth)
        for row in rows if len(own) else ():
            first[own[_inside(row, spots[own])][:1]] = True
    return first


def _light_in(row: Row, depth: int, shape: Shape, spots: np.ndarray) -> float:
    """Of the spots, in a row's square: a window of one pixel, in units of the side."""
    spots = spots[_inside(row, spots, shape.reach[1:].max())]
    scale = np.array([1, row.size, row.size])
    centre = np.array([depth, row.top, row.left], float) + (scale - 1) / 2
    moved = np.column_stack([spots[:, 0], (spots[:, 1:] - centre) / scale, 0 * spots[:, 1:]])
    return float(Shape(shape.shares, shape.widths / scale).light(moved, (1, 1, 1))[0])


def _spot_row(square: Row, spot: Spot, unit: float, deep: bool) -> Row:
    total, z, y, x = spot.values.tolist()
    total_error, z_error, y_error, x_error = spot.errors.tolist()
    return replace(
        square,
        y=y,
        x=x,
        significance=max(spot.significance, square.significance * (square.low > 0)),
        kind="spot",
        z=z if deep else None,
        total=unit * total,
        total_error=unit * total_error,
        z_error=z_error if deep else None,
        y_error=y_error,
        x_error=x_error,
        ground=unit * float(spot.ground),
        ground_error=unit * spot.ground_error,
    )
