"""Each peak in turn, with its neighbours: is it noise, one spot, two, or something extended?"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .ground import least_rise, rise_significance, tested
from .peaks import peaks, threshold
from .shape import Shape
from .window import PLACED, STRETCHED, Fit, Volume, Window

_PROVEN = 3.0  # the significance that a spot needs if a square has proven it already
_MOST_FREE = 4  # neighbours that are fitted with a spot; the light of the others is taken as known
_MISFIT = 14.0  # the deviance that free widths explain, from which a spot is looked into
_STRETCH = np.log([2.0, 1.5, 1.5])  # real spots differ from the common shape by less
_AS_GOOD = 0.75  # of what free widths explain; a pair explains half of it in a round blob
_CLOSEST = 1.5  # widths between two spots
_WINGS, _FAINTEST = 4.0, 0.1  # within so many widths, a spot needs this share of its neighbour


class Spot(NamedTuple):
    """`values` and their standard `errors` are the total, z, y and x."""

    values: np.ndarray
    errors: np.ndarray
    ground: float
    ground_error: float
    significance: float


def fitted_spots(
    volume: Volume, shape: Shape, alpha: float, is_proven: Callable[[np.ndarray], np.ndarray]
) -> list[Spot]:
    """A spot on another's shoulder is no peak, so the residual is searched too."""
    needed = threshold(volume.size, shape.core, alpha)
    starts, scores = peaks(volume, shape.core, needed)
    least = np.where(is_proven(starts), _PROVEN, needed)
    # For each peak, the spots that its neighbours allow for: a guess, and later the fit.
    known = [
        start[None][: int(_is_likely(volume, shape, start, needed, score))]
        for start, score in zip(starts, scores, strict=True)
    ]
    found: dict[int, list[Spot]] = {}

    def fit(peak: int, near: list[int]) -> None:
        others = np.vstack([starts[:0], *(known[other] for other in near if other != peak)])
        distances = np.linalg.norm((others - starts[peak])[:, 1:4] / shape.core, axis=1)
        others = others[np.argsort(distances)]
        free = (abs(others - starts[peak])[:, 1:4] < shape.reach - shape.core / 2).all(axis=1)
        free &= free.cumsum() <= _MOST_FREE
        window = volume.window(starts[peak, 1:4], shape.reach).with_known(shape, others[~free])
        own = np.vstack([starts[peak], others[free]])
        found[peak] = [*_explained(window, shape, own, least[peak], needed)]
        known[peak] = np.reshape([np.r_[spot.values, 0, 0, 0] for spot in found[peak]], (-1, 7))

    for peak, near in enumerate(_neighbours(starts, shape)):
        fit(peak, near)
    if not any(found.values()):
        return []
    hidden = peaks(volume.with_known(shape, np.vstack(known)), shape.core, needed).spots
    if len(hidden):  # those that were peaks before have been judged
        hidden = hidden[
            KDTree(starts[:, 1:4] / shape.core).query(hidden[:, 1:4] / shape.core)[0] > 1
        ]
    first, starts = len(starts), np.vstack([starts, hidden])
    least, known = np.r_[least, [needed] * len(hidden)], known + [hidden[:0]] * len(hidden)
    neighbours, changed = _neighbours(starts, shape), set[int]()
    for peak in range(first, len(starts)):
        around = np.vstack([starts[peak], *(known[other] for other in neighbours[peak])])
        if _is_part(shape, around, far=True):
            continue
        fit(peak, neighbours[peak])
        changed.update(other for other in neighbours[peak] if found[peak] and other < first)
    for peak in sorted(changed):
        fit(peak, neighbours[peak])
    return [spot for spots in found.values() for spot in spots]


def _is_likely(volume: Volume, shape: Shape, peak: np.ndarray, needed: float, score: float) -> bool:
    return score > needed and least_rise(volume.window(peak[1:4], shape.reach), shape, peak) > 2.5


def _neighbours(spots: np.ndarray, shape: Shape) -> list[list[int]]:
    """For each spot, those whose light may reach its window."""
    places = spots[:, 1:4] / (2 * shape.reach)
    return list(KDTree(places).query_ball_point(places, 1, np.inf))


def _explained(
    window: Window, shape: Shape, start: np.ndarray, least: float, needed: float
) -> Iterator[Spot]:
    """The spots at the first of `start`. The others are its neighbours."""
    window, fit, significance, structured = tested(
        window, shape, window.fit(shape, start), start[1:], least
    )
    least = needed if structured else least  # a square may have proven no more than an edge
    if (
        significance < least
        or not _is_seen(window, shape, fit.spots[0])
        or _is_part(shape, fit.spots)
    ):
        return
    count = 1
    if _misfit(window, shape, fit) > _MISFIT:
        alone = window.with_known(shape, fit.spots[1:])
        stretched = alone.fit(shape, fit.spots[:1], STRETCHED, fit.levels)
        pair = _pair(window, shape, fit)
        second = window.significance(pair, fit)
        fainter = np.vstack([pair.spots[1::-1], pair.spots[2:]])
        second = min(second, rise_significance(window, shape, fainter) if structured else second)
        are_two = _is_seen(window, shape, fainter[0]) and not _is_part(shape, fainter)
        suffices = fit.deviance - pair.deviance > _AS_GOOD * (fit.deviance - stretched.deviance)
        if second > needed and suffices and are_two:
            fit, count = pair, 2
        elif (stretched.spots[0, 4:] > _STRETCH).any():
            return
    errors = np.sqrt(fit.covariance.diagonal())
    for number, spot in enumerate(fit.spots[:count]):
        own = errors[PLACED * number : PLACED * (number + 1)].copy()
        own[0] = math.sqrt(own[0] ** 2 + shape.total_variance * spot[0] ** 2)
        pixel = np.rint(spot[1:4] - window.start).astype(int)
        terms = window.ground[:, np.ravel_multi_index(tuple(pixel), window.size, mode="clip")]
        doubt = terms @ fit.covariance[-len(terms) :, -len(terms) :] @ terms
        level = second if number else significance
        yield Spot(spot[:PLACED], own, fit.levels @ terms, math.sqrt(max(doubt, 0)), level)


def _is_seen(window: Window, shape: Shape, spot: np.ndarray) -> bool:
    """Whether a spot lies amid its light that was measured, and not behind a border."""
    own = window.local(spot[None])
    light = shape.light(own, window.size) * (window.pixels.exposure > 0)
    offsets = np.indices(window.size).reshape(3, -1).T - own[0, 1:4]
    return bool(np.linalg.norm((light @ offsets / (shape.core + 0.5))[1:]) < light.sum())


def _misfit(window: Window, shape: Shape, fit: Fit) -> float:
    """About the deviance that the first spot's own widths would explain: Rao's score test."""
    by_widths = shape.derivatives(window.local(fit.spots[:1]), window.size, STRETCHED)[0, PLACED:]
    wider = fit._replace(design=np.vstack([by_widths * window.pixels.exposure, fit.design]))
    gradient = wider.design[:3] @ window.residual(fit)
    return float(gradient @ wider.covariance[:3, :3] @ gradient)


def _pair(window: Window, shape: Shape, fit: Fit) -> Fit:
    """The first spot as two, which start along the direction in which the residual is longest."""
    offsets = np.indices(window.size).reshape(3, -1).T + window.start - fit.spots[0, 1:4]
    offsets = offsets / shape.core
    excess = window.residual(fit) * fit.mean * np.exp(-(offsets**2).sum(axis=1) / 8)
    moments = (offsets.T * excess) @ offsets
    moments -= 3 * abs(moments).max() * np.diag(np.equal(window.size, 1))
    halves = np.repeat(fit.spots[:1], 2, axis=0)
    halves[:, 0] /= 2
    halves[:, 1:4] += np.outer((1, -1), np.linalg.eigh(moments)[1][:, -1] * shape.core)
    pair = window.fit(shape, np.vstack([halves, fit.spots[1:]]), levels=fit.levels)
    if pair.spots[1, 0] <= pair.spots[0, 0]:
        return pair
    return window.at(shape, np.vstack([pair.spots[1::-1], pair.spots[2:]]), pair.levels, PLACED)


def _is_part(shape: Shape, spots: np.ndarray, far: bool = False) -> bool:
    """Whether the first spot may be no more than an error in the shape of a brighter one.

    `far` allows for wings that fall with the third power of the distance, as Airy's rings do.
    """
    apart = np.linalg.norm((spots[1:] - spots[0])[:, 1:4] / shape.core, axis=1)
    least = np.where(apart < _WINGS, _FAINTEST, far * _FAINTEST * (_WINGS / (apart + 1e-9)) ** 3)
    return bool((spots[0, 0] < np.where(apart < _CLOSEST, 1, least) * spots[1:, 0]).any())
