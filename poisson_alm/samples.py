"""Generated clean images, for the demo, the quick experiment and the tests. Each peaks at 1."""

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
