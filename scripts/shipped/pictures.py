"""Clean pictures from a folder, and random crops of them."""

from pathlib import Path

import numpy as np
from numpy.random import Generator
from PIL import Image

from poisson_alm.errors import InputError
from poisson_alm.io import read_image
from poisson_alm.training.scenes import crop, log_uniform

# A reduced photograph has more detail in each pixel, and less noise of its own.
_REDUCTIONS = (1.0, 1.4, 2.0, 2.8)
_SMALLEST = 128


class Pictures:
    """The grey PNG files under a folder, each at several sizes.

    Args:
        weights: how often a file is drawn, by the start of its path; 1 for the others.
        held_out: keep every 16th file alone if true, and all the others if false.
    """

    def __init__(self, folder: Path, weights: dict[str, float], held_out: bool = False):
        self.images: list[np.ndarray] = []
        shares = []
        for number, path in enumerate(sorted(folder.rglob("*.png"))):
            if (number % 16 == 7) != held_out:
                continue
            name, values = path.relative_to(folder).as_posix(), read_image(path).data
            picture = Image.fromarray(np.atleast_3d(values).mean(axis=2, dtype=np.float32))
            for reduction in _REDUCTIONS:
                width, height = (round(length / reduction) for length in picture.size)
                if min(width, height) >= _SMALLEST:
                    reduced = np.asarray(picture.resize((width, height), Image.Resampling.BICUBIC))
                    self.images.append(reduced.clip(min=0) / max(reduced.mean(), 1e-9))
                    shares.append(next((w for s, w in weights.items() if name.startswith(s)), 1))
        if not shares:
            raise InputError(f"{folder} holds too few PNG files of {_SMALLEST} pixels or more")
        self.shares = np.cumsum(shares) / sum(shares)

    def crop(self, random: Generator, side: int) -> np.ndarray:
        """A square in a random tone curve, near a mean of 1. Of two, the busier is preferred."""
        image = self.images[np.searchsorted(self.shares, random.random())]
        patch = max(
            (crop(random, image, (side, side)) for _ in range(random.integers(1, 3))), key=np.std
        )
        if random.random() < 0.25:  # a black ground
            patch = (patch - np.float32(random.uniform(0, 1) * np.median(patch[::4, ::4]))).clip(0)
        if random.random() < 0.3:
            patch = patch ** log_uniform(random, 0.7, 2.2)
        return patch / (0.15 + 0.85 * patch.mean())
