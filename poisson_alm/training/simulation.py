"""Batches of simulated photons with their truth. A batch depends on its seed and number alone."""

from functools import lru_cache
from typing import Protocol

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter, uniform_filter
from torch import Tensor
from torch.utils.data import Dataset

from ..estimates.learned.signal import Signal
from . import scenes, volumes
from .scenes import Shape, crop, log_uniform

_SIDES = (64, 96, 64, 128, 64)
_STACKS = ((2, 64), (3, 48), (6, 48), (8, 40), (10, 32), (12, 32), (12, 48), (16, 32), (24, 24))
# Ranges of the mean count, and how often each is drawn. Faint images need wide patches.
_LEVELS = ((0.002, 0.05), (0.05, 1), (1, 300), (300, 5e3), (5e3, 1e6))
_NARROW_LEVELS = (0.02, 0.14, 0.74, 0.07, 0.03)
_WIDE_LEVELS = (0.12, 0.42, 0.42, 0.03, 0.01)
_STACK_LEVELS = (0.05, 0.35, 0.55, 0.035, 0.015)
_WIDEST_CUBE = 32
_POOL = 256  # generated scenes in use at a time; each batch has crops of several


@lru_cache(maxsize=2 * _POOL)
def _scene(seed: int, number: int) -> np.ndarray:
    return scenes.scene(np.random.default_rng([seed, 1, number]), (160, 160))


@lru_cache(maxsize=_POOL // 2)
def _volume(seed: int, number: int) -> np.ndarray:
    return scenes.scene(np.random.default_rng([seed, 2, number]), (64, 64, 64))


def _level(random: Generator, shares: tuple[float, ...]) -> float:
    return log_uniform(random, *_LEVELS[random.choice(len(_LEVELS), p=shares)])


def _blurred(random: Generator, image: np.ndarray, chance: float) -> np.ndarray:
    """Photographs are sharp to the pixel. Microscopes and telescopes sample finer than they see."""
    if random.random() >= chance:
        return image
    widths = np.full(image.ndim, log_uniform(random, 0.6, 2.5))
    widths[:-2] *= log_uniform(random, 0.3, 1.5)
    sharp = gaussian_filter(image, widths)
    if random.random() < 0.5:
        return sharp
    haze = random.uniform(0, 0.4)  # from out of focus
    return (1 - haze) * sharp + haze * uniform_filter(sharp, (1 + 6 * widths).astype(int)).clip(0)


def _exposure(random: Generator, shape: Shape) -> np.ndarray:
    """Dead pixels, gaps between chips, holes, and uneven sensitivity."""
    plane = shape[-2:]
    weight = np.exp(
        random.choice([0, 0.05, 0.3]) * scenes.field(random, plane, log_uniform(random, 0.3, 6))
    )
    if random.random() < 0.4:
        weight *= random.random(plane) > log_uniform(random, 0.002, 0.5)
    if random.random() < 0.5:
        start = random.integers(plane[0])
        gap = slice(start, start + int(log_uniform(random, 1, 40)))
        (weight if random.random() < 0.5 else weight.T)[gap] *= random.choice([0, random.random()])
    if random.random() < 0.3:
        weight *= scenes.field(random, plane, log_uniform(random, 3, 25)) < random.uniform(0.3, 2)
    return weight * np.ones(shape, np.float32)


def observed(random: Generator, truth: np.ndarray, level: float) -> list[np.ndarray]:
    """The three parts of a `Signal`, from a detector drawn at random."""
    weight = _exposure(random, truth.shape) if random.random() < 0.12 else np.ones_like(truth)
    mean, variance = weight * truth, np.zeros_like(truth)
    if random.random() < 0.07:
        background = scenes.field(random, truth.shape[-2:], log_uniform(random, 2, 30))
        variance += (
            weight * level * log_uniform(random, 0.1, 5) * np.exp(random.random() * background)
        )
    noise = (random.poisson(mean + variance) - mean - variance).astype(np.float32)
    if random.random() < 0.2:
        read = log_uniform(random, 0.05, 6) * (weight > 0).astype(np.float32)
        if random.random() < 0.3:  # sCMOS
            read *= np.exp(0.25 * random.standard_normal(truth.shape[-2:], np.float32))
        noise += read * random.standard_normal(truth.shape, np.float32)
        variance += read**2
        if random.random() < 0.3:  # a scanner's amplifier smears the noise, and its gain is a guess
            smeared = np.roll(noise, 1, random.choice([-1, -2])) - noise
            noise = (
                (noise + random.uniform(0, 0.15) * smeared)
                * random.uniform(0.9, 1.1)
                * (weight > 0)
            )
    return [mean + noise, weight, variance]


class Pictures(Protocol):
    def crop(self, random: Generator, side: int) -> np.ndarray:
        """A square of a clean picture, near a mean of 1."""


class Simulation(Dataset[tuple[Signal, Tensor]]):
    """Batches of about `pixels` pixels, of which the share `stacks` holds stacks.

    Without pictures, every scene is generated.
    """

    def __init__(self, pictures: Pictures | None, pixels: int, stacks: float, seed: int):
        self.pictures, self.pixels, self.stacks, self.seed = pictures, pixels, stacks, seed

    def __getitem__(self, number: int) -> tuple[Signal, Tensor]:
        random = np.random.default_rng([self.seed, 0, number])
        linked = int((number + 1) * self.stacks) > int(number * self.stacks)
        depth, side = (
            _STACKS[random.integers(len(_STACKS))] if linked else (1, random.choice(_SIDES))
        )
        samples = []
        for _ in range(max(1, round(self.pixels / depth / side**2))):
            if linked:
                level = _level(random, _STACK_LEVELS)
                truth = self._view(random, number, depth, side, level)
            else:
                level = _level(random, _NARROW_LEVELS if side <= 64 else _WIDE_LEVELS)
                truth = self._plane(random, number, side, level)[None]
            samples.append([*observed(random, truth.astype(np.float32), level), truth])
        *parts, truths = torch.from_numpy(np.array(samples, np.float32)).unbind(1)
        return Signal(*parts), truths

    def structured(self, random: Generator, number: int, side: int, generated: float) -> np.ndarray:
        if random.random() >= generated and self.pictures:
            return self.pictures.crop(random, side)
        image = _scene(self.seed, number // 4 + random.integers(_POOL))
        return crop(random, image, (side, side))

    def volume(self, random: Generator, number: int) -> np.ndarray:
        return _volume(self.seed, number // 12 + random.integers(_POOL // 4))

    def _view(
        self, random: Generator, number: int, depth: int, side: int, level: float
    ) -> np.ndarray:
        """A stack from the front or, as the estimate also sees it, from its side."""
        if side > _WIDEST_CUBE or random.random() > 0.3:
            return self._stack(random, number, (depth, side, side), level)
        cube = self._stack(random, number, (side, side, side), level)
        return crop(random, cube.swapaxes(0, 1), (depth, side, side))

    def _stack(self, random: Generator, number: int, shape: Shape, level: float) -> np.ndarray:
        def planes(side: int) -> np.ndarray:
            return self.structured(random, number, side, 0.5)

        kind = random.random()
        if kind < (0.3 if level < 0.05 else 0.04):
            return level * scenes.sky(random, shape) + scenes.stars(random, shape, level) * (
                kind < 0.025
            )
        if kind < 0.54:
            stack = volumes.sections(random, self.volume(random, number), shape)
        else:
            draw = volumes.movie if kind < 0.76 else volumes.woven if kind < 0.88 else volumes.cube
            stack = draw(random, planes, shape)
        return volumes.disturbed(random, planes, _blurred(random, stack, 0.25), level)

    def _plane(self, random: Generator, number: int, side: int, level: float) -> np.ndarray:
        kind, shape = random.random(), (side, side)
        empty = 0.4 if level < 0.05 else 0.09
        if kind < empty:
            image = scenes.sky(random, shape)
        else:
            image = _blurred(random, self.structured(random, number, side, 0.33), 0.22)
            if random.random() < 0.12:
                image = image * scenes.outline(random, shape)
        starry = random.random() < (0.6 if kind < empty else 0.025)
        return level * image + (scenes.stars(random, shape, level) if starry else 0)
