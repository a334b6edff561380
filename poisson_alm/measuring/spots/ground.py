"""Telling a spot from the edges, ridges and domes of the ground on which it lies."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from .shape import PARAMETERS, Shape
from .window import Fit, Window

_STRUCTURE = 5.0  # standard deviations at which an edge or a ridge joins the ground
_RIVAL = 0.85  # of a spot's significance, from which a structure explains as much
_SIDES = 2.8  # widths from a spot's centre
_BEND = 0.15  # of an edge's height: the rise that its bend may feign
_EFFICIENCY = 0.6  # a spot's rise above two sides, over its significance


class Tested(NamedTuple):
    """The first spot's `significance`, in a window whose ground may have become `structured`."""

    window: Window
    fit: Fit
    significance: float
    structured: bool


def tested(window: Window, shape: Shape, fit: Fit, others: np.ndarray, least: float) -> Tested:
    """No few terms describe a structured ground. So there, a spot must also rise on all sides."""
    free, without = (len(fit.design) - len(fit.levels)) // len(fit.spots), window.fit(shape, others)
    significance, terms = window.significance(fit, without), len(window.ground)
    for _ in range(2):
        if significance < least:
            break
        structured = _with_structure(window, shape, fit, _STRUCTURE)
        structured = structured or _with_structure(window, shape, without, _RIVAL * significance)
        if not structured:
            break
        window = structured
        fit = window.fit(shape, fit.spots, free, fit.levels)
        without = window.fit(shape, without.spots, levels=without.levels)
        significance = window.significance(fit, without)
    if len(window.ground) > terms:
        significance = min(significance, rise_significance(window, shape, fit.spots))
    return Tested(window, fit, significance, len(window.ground) > terms)


def rise_significance(window: Window, shape: Shape, spots: np.ndarray) -> float:
    """About the significance that the first spot's least rise stands for."""
    return least_rise(window.with_known(shape, spots[1:]), shape, spots[0]) / _EFFICIENCY


def least_rise(window: Window, shape: Shape, spot: np.ndarray) -> float:
    """In standard deviations: the centre less the mean of two opposite sides, where that is least.

    Along an edge or a ridge it is 0. A side that was not measured gives way to the other.
    """
    counts, exposure, background, variance = window.pixels
    centre = np.rint(spot[1:4] - window.start).astype(int).tolist()
    weights = _centre_and_sides(window.size, tuple(centre), tuple(shape.core.round(1).tolist()))
    exposed = weights @ exposure
    weights = weights / (exposed[:, None] + 1e-300)
    seen = (exposed[1:] > 0.1 * exposed[0]).reshape(2, -1)
    sides = (weights[1:].reshape(*seen.shape, -1) * seen[..., None]).sum(axis=0)
    filters = (weights[0] - sides / seen.sum(axis=0).clip(1)[:, None])[seen.any(axis=0)]
    noise = filters**2 @ np.maximum(counts + variance, 0) + 1e-300
    levels = (weights[1:] @ (counts - background)).reshape(seen.shape)
    step = np.max(abs(levels[0] - levels[1]), where=seen.all(axis=0), initial=0)
    rises = filters @ (counts - background) - _BEND * step
    return float(np.min(rises / np.sqrt(noise), initial=np.inf))


@lru_cache(maxsize=256)
def _centre_and_sides(
    size: tuple[int, ...], centre: tuple[int, ...], widths: tuple[float, ...]
) -> np.ndarray:
    """Gaussian weights: the centre's, those of nine sides, and those of the opposite ones."""
    angles, steps = np.arange(8) * np.pi / 8, np.maximum(widths, 0.7)
    ways = np.vstack([np.column_stack([0 * angles, np.sin(angles), np.cos(angles)]), (1, 0, 0)])
    spots = np.zeros((1 + 2 * len(ways), PARAMETERS))
    spots[:, 1:4] = centre + _SIDES * steps * np.vstack([(0, 0, 0), ways, -ways])
    return Shape.gaussian(0.9 * np.array(widths)).derivatives(spots, size, 1)[:, 0]


def _with_structure(window: Window, shape: Shape, fit: Fit, least: float) -> Window | None:
    """With the edge, ridge or dome that best explains the residual, if it is so significant."""
    if len(window.ground) == 1:
        return None
    lateral = _structures(window.size[1:], 2 ** (round(3 * math.log2(shape.core[1:].mean())) / 3))
    depths = np.arange(window.size[0]) - (window.size[0] - 1) / 2
    profiles = [np.ones(len(depths)), np.exp(-((depths / shape.core[0]) ** 2) / 4)]
    exposure, covariance = window.pixels.exposure, fit.covariance
    parts = np.vstack([window.residual(fit), fit.design * fit.weights]) * exposure
    parts = parts.reshape(len(parts), len(depths), -1)
    weights = (fit.weights * exposure**2).reshape(len(depths), -1)
    best, term = least**2, None
    for profile in profiles[: len(depths)]:
        sums = (profile @ parts) @ lateral.T
        whole = lateral**2 @ (profile**2 @ weights)
        own = whole - (sums[1:] * (covariance @ sums[1:])).sum(axis=0)
        scores = sums[0] ** 2 / (np.maximum(own, 0) + 1e-3 * whole + 1e-300)
        if scores.max() > best:
            best, term = scores.max(), np.outer(profile, lateral[scores.argmax()]).ravel()
    return None if term is None else replace(window, ground=np.vstack([window.ground, term]))


@lru_cache(maxsize=64)
def _structures(size: tuple[int, ...], width: float) -> np.ndarray:
    """(n, pixels): sharp and blurred edges and ridges of every direction and place, and a dome."""
    y, x = (grid.ravel() - grid.mean() for grid in np.indices(size))
    angles, offsets = np.arange(12) * np.pi / 12, np.linspace(-0.4, 0.4, 13) * max(size)
    across = np.outer(np.sin(angles), y) + np.outer(np.cos(angles), x)
    across = (across[:, None] - offsets[:, None]).reshape(-1, len(y)) / width
    return np.vstack([ndtr(3 * across), ndtr(across), np.exp(-(across**2) / 2), y * y + x * x])
