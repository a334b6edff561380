"""Generated movies and cubes with a known truth. They share no code with the training."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import ndimage, signal

_MARGIN = 16


class Movie(NamedTuple):
    """`masks` average each cell. An event is a cell, the frame before it, and that of its peak."""

    truth: np.ndarray
    masks: np.ndarray = np.empty((0, 1, 1))
    events: np.ndarray = np.empty((0, 3), int)


def _smooth(random: Generator, shape: tuple[int, ...], width: object) -> np.ndarray:
    values = ndimage.gaussian_filter(random.standard_normal(shape), width, mode="wrap")
    return np.asarray(values / values.std())


def _structures(random: Generator, side: int, count: int) -> np.ndarray:
    """Ring-shaped cells, and then three times as many thin processes."""
    y, x = np.indices((side, side))
    centres, radii = (
        random.uniform(0, side, (count, 2, 1, 1)),
        random.uniform(3, 5.5, (count, 1, 1)),
    )
    distance = np.hypot(y - centres[:, 0], x - centres[:, 1]) / radii
    cells = np.exp(-(distance**6)) * (0.4 + 0.6 * distance) * random.uniform(0.7, 2, (count, 1, 1))
    processes = np.zeros((3 * count, side, side))
    for image in processes:
        heading = random.uniform(0, 7) + np.cumsum(random.normal(0, 0.1, 50))
        path = random.uniform(0, side, (2, 1)) + np.cumsum([np.sin(heading), np.cos(heading)], 1)
        np.add.at(image, tuple(path.astype(int) % side), random.uniform(0.2, 1.5))
    return np.concatenate([cells, ndimage.gaussian_filter(processes, (0, 0.8, 0.8))])


def neurons(
    frames: int, side: int = 64, *, voltage: bool = False, motion: float = 0.0, seed: int = 0
) -> Movie:
    """Its mean is 1. `motion` is the deviation of a rigid shift along each axis, in pixels."""
    random, wide = np.random.default_rng(seed), side + 2 * _MARGIN
    count = wide**2 // 350
    shapes = _structures(random, wide, count)
    fires = random.random((frames, len(shapes))) < (0.015 if voltage else 0.007)
    if voltage:
        traces = 0.35 * fires + 0.04 * _smooth(random, fires.shape, (6, 0))
    else:
        traces = signal.lfilter(
            [0.7], [1, -1.35, 0.39], fires * random.lognormal(0, 0.5, fires.shape), 0
        )
    ground = 0.4 * np.exp(0.25 * _smooth(random, (wide, wide), 1.2))
    ground = ground * np.exp(0.06 * _smooth(random, (frames, wide, wide), (6, 8, 8)))
    movie = np.tensordot(1 + traces, shapes, 1) + ground
    movie *= np.linspace(1, 0.85, frames)[:, None, None]
    if motion:
        shifts = motion * (
            0.9 * _smooth(random, (frames, 2), (5, 0)) + 0.4 * random.normal(size=(frames, 2))
        )
        movie = np.stack(
            [ndimage.shift(f, s, mode="wrap") for f, s in zip(movie, shifts, strict=True)]
        )
    inside = np.s_[..., _MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
    cells = np.flatnonzero(shapes[:count][inside].sum((1, 2)) > 0.9 * shapes[:count].sum((1, 2)))
    masks = shapes[cells][inside] > 0.4 * shapes[cells].max((1, 2), keepdims=True)
    at, cell = np.nonzero(fires[1:-4, cells])
    events = np.column_stack([cell, at, at + (1 if voltage else 4)])
    truth = movie[inside].clip(0)
    return Movie(truth / truth.mean(), masks / masks.sum((1, 2), keepdims=True), events)


def particles(frames: int, side: int = 64, *, blinking: bool = False) -> Movie:
    """They diffuse, or else each is seen in one frame."""
    random, count = np.random.default_rng(1), side**2 // (600 if blinking else 200)
    steps = random.normal(0, side if blinking else 0.7, (frames, 2, count))
    places = (random.uniform(0, side, (2, count)) + steps.cumsum(0)) % side
    bells = np.exp(-((np.arange(side) - places[..., None]) ** 2) / (2 * 1.3**2))
    truth = 0.1 + (3 if blinking else 1) * bells[:, 0].transpose(0, 2, 1) @ bells[:, 1]
    return Movie(truth / truth.mean())


def cube(planes: int, side: int = 64, *, spectral: bool = False) -> Movie:
    """Four species, whose lifetimes or lines vary a little from place to place."""
    random, at = np.random.default_rng(2), np.linspace(0, 1, planes)[:, None, None]
    shapes, truth = _structures(random, side, 16), np.zeros((planes, side, side))
    for number, amount in enumerate(
        (shapes[:8].sum(0), shapes[8:16].sum(0), shapes[16:].sum(0), 0.3)
    ):
        local = _smooth(random, (side, side), 4)
        if spectral:
            lines = random.uniform(0.05, 0.95, 5)
            curve = 0.04 + sum(
                np.exp(-(((at - line - 0.001 * local) / 0.01) ** 2)) for line in lines
            )
        else:
            curve = np.exp(-at / (0.05 * 1.7**number * np.exp(0.2 * local))) * (at > 0.05) + 0.002
        truth += amount * curve / np.mean(curve, axis=0)
    return Movie(truth / truth.mean())


def kept(image: np.ndarray, truth: np.ndarray, movie: Movie) -> tuple[float, float]:
    """The cells' mean correlation with their true traces, and the events' share of their rise."""
    ours, true = (np.tensordot(movie.masks, one, ((1, 2), (1, 2))) for one in (image, truth))
    cell, before, peak = movie.events.T
    rises = [(one[cell, peak] - one[cell, before]).sum() for one in (ours, true)]
    correlations = [np.corrcoef(a, b)[0, 1] for a, b in zip(ours, true, strict=True)]
    return float(np.mean(correlations)), float(rises[0] / rises[1])
