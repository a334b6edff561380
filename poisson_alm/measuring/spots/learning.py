"""The shape that most of an image's brightest spots share."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .ground import least_rise, tested
from .peaks import peaks, threshold
from .shape import NARROWEST, PARAMETERS, Shape
from .window import PLACED, STRETCHED, Fit, Volume, Window

_LATERAL = {0.9: 32, 1.7: 16, 3.2: 4}  # the widths that are searched, and how many peaks of each
_AXIAL = (0.9, 2.2)  # planes
_CHOICE = 8  # times as many peaks are looked at, and those that stand most alone are taken
_WIDEST = 5.0  # pixels; anything wider is extended
_LONGEST = 2.5  # a spot's length over its breadth
_ALIKE = 0.15  # a difference in log width that does not count
_FREE_WIDTHS = 0.8  # standard deviations that noise gains by having widths of its own
_PROVEN = 3.0  # the significance that a spot needs if a square has proven it already
_SURE = 20.0  # standard deviations; a more significant spot has no more say in the shape
_WINGS = 25.0  # the deviance that another Gaussian must explain


class _Example(NamedTuple):
    """A spot with widths of its own, their logarithms' variances, and those of its log total."""

    spot: np.ndarray
    widths: np.ndarray
    variances: np.ndarray
    doubt: float
    significance: float
    structured: bool


def learned_shape(
    volume: Volume, alpha: float, is_proven: Callable[[np.ndarray], np.ndarray]
) -> Shape | None:
    """None if no spot is significant, once the search among widths is allowed for."""
    needed, deep = threshold(volume.size, np.zeros(3), alpha), volume.size[0] > 1
    tried, finest = [], None
    for axial, lateral in product(_AXIAL if deep else (0,), _LATERAL):
        widths = np.array([axial, lateral, lateral])
        spots = peaks(volume, widths, needed + 0.5).spots
        shape, spots = Shape.gaussian(widths), spots[: _CHOICE * _LATERAL[lateral]]
        rises = np.array([least_rise(volume.window(s[1:4], shape.reach), shape, s) for s in spots])
        finest = spots[rises > needed / 2] if finest is None else finest
        best = np.argsort(-rises)[: _LATERAL[lateral]]
        tried += [(rises[at], spots[at], widths) for at in best if rises[at] > 1.5]
    assert finest is not None
    examples, taken = [], np.empty((0, 3))
    for _, spot, widths in sorted(tried, key=lambda one: -one[0]):
        if (np.linalg.norm((taken - spot[1:4]) / (widths + 0.5), axis=1) < 2).any():
            continue
        example = _example(volume, spot, widths, finest, needed)
        across = example.widths[1:]
        if across.max() > min(_WIDEST, _LONGEST * max(across.min(), 0.6)):
            continue
        if example.widths[0] > volume.size[0] / 2:
            continue
        taken = np.vstack([taken, spot[1:4]])
        if example.significance > (_PROVEN if is_proven(spot[None])[0] else needed + _FREE_WIDTHS):
            examples.append(example)
    return _shared(volume, _commonest(examples)) if examples else None


def _example(
    volume: Volume, spot: np.ndarray, widths: np.ndarray, finest: np.ndarray, needed: float
) -> _Example:
    """If the widths are far from the first guess, the fit is made again in a window that suits.

    Where some of the `finest` peaks together are plainly better, the brightest of them is taken.
    """
    for _ in range(2):
        shape = Shape.gaussian(widths)
        window = volume.window(spot[1:4], shape.reach)
        fit = window.fit(shape, spot[None], STRETCHED)
        stretch = fit.spots[0, 4:]
        widths, spot = widths * np.exp(stretch), np.r_[fit.spots[0, :4], 0, 0, 0]
        if abs(stretch).max() < 0.35 or widths[1:].max() > _WIDEST:
            break
    parts = finest[np.linalg.norm((finest - spot)[:, 1:4] / (widths + 0.5), axis=1) < 2][:3]
    if len(parts) > 1:
        fine = Shape.gaussian(np.minimum(widths, 1.3))
        several = window.fit(fine, parts, STRETCHED)
        if window.significance(several, fit) > needed * len(parts) ** 0.5:
            shape, fit = fine, several
    window, fit, significance, structured = tested(window, shape, fit, fit.spots[1:], _PROVEN)
    widths, spot = shape.widths[0] * np.exp(fit.spots[0, 4:]), np.r_[fit.spots[0, :4], 0, 0, 0]
    variances = fit.covariance.diagonal()
    fixed = window.at(shape, fit.spots, fit.levels, PLACED).covariance[0, 0]
    doubt = max(variances[0] - fixed, 0) / max(spot[0], 1e-300) ** 2
    return _Example(spot, widths, variances[4:PARAMETERS], doubt, significance, structured)


def _commonest(examples: list[_Example]) -> list[_Example]:
    """Those with the widths that most have, and of equals the narrowest: pairs are wider."""
    logs = np.log(np.maximum([one.widths for one in examples], 2 * NARROWEST))
    variances = np.minimum([one.variances for one in examples], 0.04)
    allowed = _ALIKE + 2 * np.sqrt(variances[:, None] + variances)
    alike = (abs(logs[:, None] - logs) < allowed).all(axis=-1)
    votes = alike @ np.minimum([one.significance for one in examples], _SURE) ** 2
    middle = np.median(logs[alike[np.lexsort((logs.sum(axis=1), -votes))[0]]], axis=0)
    distances = (abs(logs - middle) / (_ALIKE + 3 * np.sqrt(variances))).max(axis=1)
    return [
        one for one, far in zip(examples, distances, strict=True) if far <= max(1, min(distances))
    ]


def _shared(volume: Volume, examples: list[_Example]) -> Shape:
    """One shape for all, by maximum likelihood, with wings where the counts prove them."""
    plain = [one for one in examples if not one.structured]
    examples = plain if 3 * len(plain) >= len(examples) else examples
    shape = Shape.gaussian(np.median([one.widths for one in examples], axis=0))
    spots = np.array([one.spot for one in examples])
    others = peaks(volume, shape.core, 7).spots
    tree, windows = KDTree(others[:, 1:4] / (shape.reach + 2 * shape.core)), []
    for spot in spots:
        near = others[tree.query_ball_point(spot[1:4] / (shape.reach + 2 * shape.core), 1, np.inf)]
        near = near[np.linalg.norm((near - spot)[:, 1:4] / (shape.core + 0.5), axis=1) > 1.5]
        windows.append((volume.window(spot[1:4], shape.reach), np.vstack([spot, near[:4]])))
    alone = [pair for pair in windows if len(pair[1]) == 1]
    windows = alone if 2 * len(alone) >= len(windows) else windows
    fits = [window.fit(shape, start) for window, start in windows]
    # Where the misfit is plain and above the usual one, there is something else in the window.
    misfits = np.array([window.misfit(fit) for (window, _), fit in zip(windows, fits, strict=True)])
    clean = np.flatnonzero(misfits <= max(2, np.median(misfits)))
    windows, fits = [windows[at] for at in clean], [fits[at] for at in clean]
    shape, fits = _refined(shape, [window for window, _ in windows], fits)
    for _ in range(2):
        widths = np.vstack([0.9 * shape.widths, 2 * shape.widths[-1]])
        winged = Shape(np.r_[0.8 * shape.shares, 0.2], widths)
        winged, better = _refined(winged, [window for window, _ in windows], fits)
        gains = [old.deviance - new.deviance for old, new in zip(fits, better, strict=True)]
        if len(gains) * np.quantile(gains, 0.3) < _WINGS:  # a few may lie on a rise of the ground
            break
        shape, fits = winged, better
    doubt = 1 / sum(1 / (one.doubt + 1e-12) for one in examples)
    return Shape(shape.shares, shape.widths, doubt)


def _refined(shape: Shape, windows: Sequence[Window], fits: list[Fit]) -> tuple[Shape, list[Fit]]:
    """Fisher scoring on the logarithms of the shape, with each window's own parameters profiled."""

    def refit(shape: Shape, fits: list[Fit]) -> list[Fit]:
        pairs = zip(windows, fits, strict=True)
        return [window.fit(shape, fit.spots, levels=fit.levels) for window, fit in pairs]

    fits, damping = refit(shape, fits), 1e-3
    widest = np.array(windows[0].size) / 4 + 1  # wider wings cannot be told from the ground
    for _ in range(8):
        count = 4 * len(shape.shares)
        information, gradient = np.zeros((count, count)), np.zeros(count)
        for window, fit in zip(windows, fits, strict=True):
            design = _by_shape(shape, window, fit)
            design -= (design * fit.weights) @ fit.design.T @ fit.covariance @ fit.design
            information += (design * fit.weights) @ design.T
            gradient += design @ window.residual(fit)
        information += np.diag(damping * information.diagonal() + 1)
        step = np.linalg.solve(information, gradient)
        if step @ gradient < 0.5:
            break
        factors = np.exp(step / max(1, 2 * abs(step).max())).reshape(-1, 4)
        shares = shape.shares * factors[:, 0]
        widths = np.minimum(shape.widths * factors[:, 1:], np.maximum(widest, shape.widths))
        tried = Shape(shares / shares.sum(), np.maximum(widths, NARROWEST) * (widths > 0))
        better = refit(tried, fits)
        if sum(fit.deviance for fit in better) < sum(fit.deviance for fit in fits):
            shape, fits = tried, better
        else:
            damping = max(30 * damping, 0.1)
    return shape, fits


def _by_shape(shape: Shape, window: Window, fit: Fit) -> np.ndarray:
    """The mean's derivatives by the logarithms of each Gaussian's share and three widths."""
    rows = []
    for share, widths in zip(shape.shares, shape.widths, strict=True):
        own = Shape.gaussian(widths).derivatives(window.local(fit.spots), window.size, STRETCHED)
        rows += [share * fit.spots[:, 0] @ own[:, 0], *(share * own[:, 4:].sum(axis=0))]
    return np.array(rows) * window.pixels.exposure
