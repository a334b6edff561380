"""Generated point spread functions, of shape (d, h, w) and sum 1."""

import numpy as np
from numpy.random import Generator
from scipy import fft

from poisson_alm.training.scenes import Shape, log_uniform

_PUPIL = 72  # samples across the pupil's plane


def _places(shape: Shape) -> list[np.ndarray]:
    return np.meshgrid(*(np.arange(n) - n // 2 for n in shape), indexing="ij", sparse=True)  # type: ignore[return-value]


def _profile(random: Generator, shape: Shape, width: float, depth: float) -> np.ndarray:
    """A Gaussian, a Moffat profile with wings, a core in a halo or a disc; often elongated."""
    z, y, x = _places(shape)
    angle = random.choice([0, np.pi / 2, random.uniform(0, np.pi), random.uniform(0, np.pi)])
    squash = random.choice([1, 1, log_uniform(random, 1, 1.2), log_uniform(random, 1, 2)])
    x = x + z * random.choice([0, 0, 0, random.normal() * 0.5])  # a light sheet is oblique
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    r2 = 4 * (((along / squash) ** 2 + (across * squash) ** 2) / width**2 + (z / depth) ** 2)
    kind, power, halo = random.random(), log_uniform(random, 1.3, 5), log_uniform(random, 4, 40)
    if kind < 0.5:
        return 0.5**r2
    if kind < 0.8:
        return (1 + (2 ** (1 / power) - 1) * r2) ** -power
    if kind < 0.95:
        return 0.5**r2 + random.uniform(0.1, 1.5) / halo * 0.5 ** (r2 / halo)
    return (0.5 + (1 - np.sqrt(r2)) * width / 2).clip(0, 1)


def _diffracted(random: Generator, shape: Shape, width: float, depth: float) -> np.ndarray:
    """An Airy pattern through focus, with aberrations: widefield, confocal or a light sheet."""
    v, u = np.meshgrid(*[fft.fftfreq(_PUPIL) * max(width, 1.1) / 0.515] * 2, indexing="ij")
    r2, edge = u * u + v * v, _PUPIL * 0.515 / width
    pupil = (0.5 + (1 - np.sqrt(r2)) * edge).clip(0, 1)
    pupil *= r2 >= random.choice([0, 0, 0, random.uniform(0, 0.2)])
    modes = (2 * r2 - 1, u * u - v * v, 2 * u * v, (3 * r2 - 2) * u, 6 * r2 * (r2 - 1))
    phase = np.tensordot(random.normal(size=5) * random.choice([0, 0, 0.3, 0.8]), modes, 1)
    z = _places(shape)[0]
    waves = np.exp(1j * (phase + 5.56 * z / depth * r2).astype(np.float32)) * pupil.astype("f4")
    rows, columns = ((np.arange(n) - n // 2) for n in shape[1:])
    psf = np.abs(fft.fft2(waves)[:, rows][:, :, columns]) ** 2
    kind = random.random() if shape[0] > 1 else 0
    if kind < 0.5:
        return psf
    if kind < 0.85:
        return psf ** random.uniform(1.4, 2)
    return psf * 0.5 ** (2 * z / (depth * random.uniform(0.6, 2))) ** 2


def psf_pair(random: Generator, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """The true PSF, and the one that the user gives: at times too wide, narrow, hazy or noisy."""
    widest = min(shape[-1] / 3, 13)
    width = log_uniform(random, *((0.8, 2.2) if random.random() < 0.12 else (widest / 3, widest)))
    depth = log_uniform(random, 1.2, max(shape[0] / 2.5, 1.3))
    draw = _diffracted if random.random() < (0.3 if shape[0] == 1 else 0.6) else _profile
    seed, fault = random.integers(2**32), random.random()
    true = given = draw(np.random.default_rng(seed), shape, width, depth)
    if fault < 0.12:
        factor = np.exp(random.uniform(-0.16, 0.16))
        given = draw(np.random.default_rng(seed), shape, factor * width, factor * depth)
    elif fault < 0.22 and shape[0] > 1:  # an objective has more or less haze than its model
        given = true ** random.uniform(0.9, 1.1)
    elif fault > 0.95:
        given = random.poisson(true / true.max() * log_uniform(random, 200, 2e4))
    return (true / true.sum()).astype(np.float32), (given / given.sum()).astype(np.float32)
