"""Batches of blurred photons with their sharp truth, which depend on a seed and a number alone."""

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve
from torch import Tensor

from poisson_alm.estimates.deblurring.network import ROUNDS, Blurred
from poisson_alm.estimates.learned.network import Network
from poisson_alm.estimates.learned.signal import Signal
from poisson_alm.training import scenes, volumes
from poisson_alm.training.scenes import Shape, log_uniform
from poisson_alm.training.simulation import Simulation, observed

from .optics import psf_pair

_SIDES = (48, 48, 56, 64, 72)
_RADII = (6, 8, 8, 10, 12, 12, 16, 22)
_STACKS = ((8, 40), (12, 32), (16, 32), (16, 40), (24, 24), (24, 32))
_STACK_RADII = ((3, 6), (5, 6), (6, 8), (8, 8), (10, 14))
# Ranges of the mean count, and how often each is drawn without stars and with them.
_LEVELS = ((0.005, 0.1), (0.1, 2), (2, 200), (200, 2e4), (2e4, 5e5))
_LEVEL_SHARES = ((0.04, 0.2, 0.42, 0.31, 0.03), (0.2, 0.28, 0.33, 0.17, 0.02))
_ROUNDS = (1, 1, 1, 2, 3)  # for a batch without stars, on which later rounds teach little
_STARRY = (0.45, 0.14)  # the share of the batches, of planes and of stacks
_CANVAS = 128


def _points(random: Generator, shape: Shape, level: float) -> np.ndarray:
    """Stars or beads in photons: on one pixel each, between pixels, or a little extended."""
    density = log_uniform(random, 3e-4, 1.5e-2) / (1 if shape[0] == 1 else 6)
    count = 1 + random.poisson(np.prod(shape) * density)
    faintest = log_uniform(random, 0.5, 30) * (1 + 3 * level**0.5)
    faintest *= random.choice([1, 1, log_uniform(random, 1, 100)])
    flux = faintest * log_uniform(random, 3, 1e3) ** (random.random(count) ** random.uniform(1, 3))
    where, kind = random.uniform(0, np.subtract(shape, 1), (count, 3)), random.random()
    where = np.rint(where) if random.random() < 0.6 else where
    image = scenes.points(shape, where, flux.clip(max=5e6))
    return image if kind < 0.5 else gaussian_filter(image, log_uniform(random, 0.4, 1.3))


def _covering(image: np.ndarray, shape: Shape) -> np.ndarray:
    room = [(n - m) // 2 for n, m in zip(shape, image.shape, strict=True)]
    return np.pad(image, [(width, width) for width in room], "reflect")


class BlurredSimulation(Simulation):
    """The scenes of a `Simulation` through generated optics. `denoiser` gives the start."""

    denoiser: Network

    def __getitem__(self, number: int) -> tuple[Blurred, Tensor]:  # type: ignore[override]
        random = np.random.default_rng([self.seed, 3, number])
        if int((number + 1) * self.stacks) > int(number * self.stacks):
            (depth, side), (deep, wide) = random.choice(_STACKS), random.choice(_STACK_RADII)
        else:
            depth, side, deep, wide = 1, random.choice(_SIDES), 0, random.choice(_RADII)
        whole = (depth + 2 * deep, side + 2 * wide, side + 2 * wide)
        field = (slice(deep, deep + depth), *[slice(wide, wide + side)] * 2)
        samples, psfs, starry = [], [], random.random() < _STARRY[int(depth > 1)]
        for _ in range(max(1, round(self.pixels / depth / side**2))):
            level = log_uniform(random, *random.choice(_LEVELS, p=_LEVEL_SHARES[starry]))
            truth = self._sharp(random, number, whole, level, starry)
            if deep and random.random() < 0.3:  # the stack holds the whole specimen
                truth[:deep] = truth[-deep:] = truth.min()
            psf, given = psf_pair(random, (2 * deep + 1, 2 * wide + 1, 2 * wide + 1))
            mean = fftconvolve(truth.astype(float), psf.astype(float), "valid").clip(min=0)
            samples.append([*observed(random, mean.astype(np.float32), level), truth[field]])
            psfs.append(given)
        *parts, truths = torch.from_numpy(np.array(samples, np.float32)).unbind(1)
        with torch.no_grad():
            denoised = self.denoiser(signal := Signal(*parts))
        rounds = ROUNDS if starry else int(random.choice(_ROUNDS))
        return Blurred(signal, torch.from_numpy(np.array(psfs)), denoised, rounds), truths

    def _sharp(
        self, random: Generator, number: int, shape: Shape, level: float, starry: bool
    ) -> np.ndarray:
        kind, planar = random.random(), shape[0] == 1
        if starry and random.random() < 0.5:
            level = min(level, 2 * level**0.6)  # the stars bring the light
        if starry and kind < 0.45:
            image = scenes.sky(random, shape) * (1 if random.random() < 0.85 else 0.01)
            starry = random.random() < 0.8
        elif planar and starry and kind < 0.8:
            image = scenes.clouds(random, shape[1:])[None]
            image /= image.mean()
        else:
            image = self._specimen(random, number, shape)
        return (level * image + (_points(random, shape, level) if starry else 0)).astype(np.float32)

    def _specimen(self, random: Generator, number: int, shape: Shape) -> np.ndarray:
        if shape[0] == 1:
            image = self.structured(random, number, min(shape[-1], _CANVAS), 0.36)[None]
        else:
            inner = tuple(min(n, 64) for n in shape)
            if random.random() < 0.85:
                image = volumes.sections(random, self.volume(random, number), inner)
            else:
                image = volumes.woven(
                    random, lambda side: self.structured(random, number, side, 0.4), inner
                )
        image = _covering(image, shape)
        if shape[0] > 1 and random.random() < 0.4:  # a specimen has a grain, and a diffuse ground
            grain = scenes.field(random, shape, log_uniform(random, 0.4, 2.5))
            image = image + log_uniform(random, 0.02, 0.6) * image.mean()
            image = image * np.exp(log_uniform(random, 0.03, 0.4) * grain)
        if random.random() < (0.15 if shape[0] == 1 else 0.45):
            image = gaussian_filter(image, log_uniform(random, 0.4, 1.6))
        if random.random() < (0.1 if shape[0] == 1 else 0.3):
            image = image * scenes.outline(random, shape)
        return image
