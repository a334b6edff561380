"""Generated clean images, for the demo, the quick experiment and the tests. Each peaks at 1."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter


def cells(size: int = 256, seed: int = 0) -> np.ndarray:
    """Cells with a membrane, a nucleus, filaments and vesicles, on a dark background."""
    random = np.random.default_rng(seed)
    y, x = np.mgrid[:size, :size] / size
    image = np.zeros((size, size))
    for cy, cx, radius in ((0.3, 0.3, 0.25), (0.38, 0.77, 0.19), (0.77, 0.5, 0.21)):
        angle = np.arctan2(y - cy, x - cx)
        outline = 1 + sum(0.07 * np.cos(k * angle + random.uniform(0, 7)) for k in (2, 3, 5))
        r = np.hypot(y - cy, x - cx) / (radius * outline)
        spokes = np.cos(11 * angle + 2.5 * np.sin(3 * r + random.uniform(0, 7))).clip(0) ** 8
        image += (r < 1) * (0.2 + 0.3 * spokes * (r > 0.36)) + 0.45 * (r < 0.3)
        image += 0.5 * np.exp(-(((r - 1) / 0.04) ** 2))
        for turn, distance in random.uniform((0, 0.45), (7, 0.8), (7, 2)):
            vy, vx = cy + radius * distance * np.sin(turn), cx + radius * distance * np.cos(turn)
            image += 0.6 * np.exp(-((y - vy) ** 2 + (x - vx) ** 2) / 0.008**2)
    image = gaussian_filter(image, size / 360) + 0.02
    return image / image.max()


def stars(size: int = 256, seed: int = 0) -> np.ndarray:
    """Point sources of many brightnesses over a faint nebula."""
    random = np.random.default_rng(seed)
    points = np.zeros((size, size))
    rows, columns = random.integers(size, size=(2, max(3, size * size // 700)))
    points[rows, columns] = np.minimum(1 + random.pareto(1.2, len(rows)), 15)
    nebula = gaussian_filter(random.normal(size=(size, size)), size / 12).clip(0)
    image = gaussian_filter(points, 1.2) + 0.15 * nebula / max(nebula.max(), 1e-12) + 0.02
    return image / image.max()


SAMPLES = {"cells": cells, "stars": stars}


def _nuclei(shape: tuple[int, int, int]) -> np.ndarray:
    """Hollow ellipsoids with bright speckles inside."""
    random, places = np.random.default_rng(0), np.indices(shape, dtype=float)
    volume = np.full(shape, 0.01)
    for centre in ((0.5, 0.3, 0.3), (0.45, 0.35, 0.74), (0.55, 0.74, 0.5)):
        radii = np.multiply(shape, (0.33, 0.19, 0.19)) * random.uniform(0.85, 1.1, 3)
        parts = zip(places, np.multiply(centre, shape), radii, strict=True)
        r = np.sqrt(sum(((x - middle) / radius) ** 2 for x, middle, radius in parts))
        speckles = gaussian_filter(1.0 * (random.random(shape) < 0.003), 0.8)
        volume += np.exp(-(((r - 1) / 0.06) ** 2)) + (r < 0.85) * (0.1 + 25 * speckles)
    return volume


class Sample(NamedTuple):
    """Simulated values, with each axis's step and unit. `fwhm` is that of their blur, in pixels."""

    values: np.ndarray
    axes: str
    steps: dict[str, tuple[float, str]]
    fwhm: tuple[float, ...] = ()


def sample(name: str) -> Sample:
    """What a detector would record of a generated scene: one of `RECORDINGS`."""
    random, lateral = np.random.default_rng(0), dict.fromkeys("YX", (0.1, "µm"))
    if name == "stack":
        mean = gaussian_filter(_nuclei((20, 96, 96)), 3 / 2.355)
        counts = random.poisson(30 * mean / mean.max()).astype(np.uint16)
        return Sample(counts, "ZYX", {"Z": (0.3, "µm"), **lateral}, (3, 3, 3))
    if name == "movie":
        frames = [np.roll(cells(128), (t // 3, t // 2), (0, 1)) for t in range(24)]
        values = 2.2 * random.poisson(12 * np.stack(frames)) + random.normal(100, 3, (24, 128, 128))
        return Sample(values.round().astype(np.uint16), "TYX", {"T": (0.5, "s"), **lateral})
    if name == "stars":
        steps = dict.fromkeys("YX", (0.5 / 3600, "deg"))
        return Sample(random.poisson(20 * stars()).astype(np.int16), "YX", steps, (2.8, 2.8))
    return Sample(random.poisson(8 * cells()).astype(np.uint16), "YX", lateral)


RECORDINGS = ("cells", "stack", "movie", "stars")
