"""Generated clean stacks: z-stacks, movies and spectral cubes, with what goes wrong in them."""

from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator

from .scenes import Shape, crop, field, log_uniform, rotation

# Gives a square image of this side, near a mean of 1.
Planes = Callable[[int], np.ndarray]
_CANVAS = 128


def sections(random: Generator, volume: np.ndarray, shape: Shape) -> np.ndarray:
    """Planes through a volume along any axis, in fine or coarse steps."""
    if random.random() < 0.4:
        volume = np.moveaxis(volume, random.integers(3), 0)
    step = min(random.choice([1, 1, 1, 1, 2, 3, 5]), len(volume) // shape[0])
    return crop(random, volume[::step], shape)


def _grid(shape: Shape) -> np.ndarray:
    """(planes, H, W, 3): each voxel's place, from the centre."""
    return np.moveaxis(np.indices(shape, np.float32), 0, -1) - np.array(shape, np.float32) / 2


def _sampled(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    grid = torch.from_numpy((places * (2 / _CANVAS)).astype(np.float32)).flatten(0, 1)[None]
    canvas = torch.from_numpy(np.ascontiguousarray(image, np.float32))[None, None]
    values = F.grid_sample(canvas, grid, "bicubic", "reflection", align_corners=False)
    return values.view(places.shape[:-1]).clamp(min=0).numpy()


def _flow(random: Generator, shape: Shape, size: float) -> np.ndarray:
    """(planes, H, W, 2): a smooth displacement of about one pixel."""
    knots = random.standard_normal((1, 2, *(2 + int(n / size) for n in shape)), np.float32)
    smooth = F.interpolate(torch.from_numpy(knots), shape, mode="trilinear", align_corners=True)
    return smooth[0].permute(1, 2, 3, 0).numpy()


def _moving(random: Generator, planes: Planes, shape: Shape) -> np.ndarray:
    grid = _grid(shape)
    speed = log_uniform(random, 0.03, 2.5) * (random.random() < 0.85)
    places = grid[..., 1:] + grid[..., :1] * speed * random.normal(size=2) / 1.4
    places += _flow(random, shape, 24).cumsum(axis=0) * speed * random.choice([0, 0.3, 1])
    places += random.normal(size=(shape[0], 1, 1, 2)) * random.choice([0, 0, 0, 0.2, 0.7])
    return _sampled(planes(_CANVAS), places + 0.5)


def movie(random: Generator, planes: Planes, shape: Shape) -> np.ndarray:
    """One or two layers that drift, deform and shake."""
    frames = _moving(random, planes, shape)
    if random.random() < 0.3:
        share = random.random() if random.random() < 0.5 else field(random, shape, 9) > 0.3
        frames += share * (_moving(random, planes, shape) - frames)
    return frames


def woven(random: Generator, planes: Planes, shape: Shape) -> np.ndarray:
    """Pictures drawn out through space along crooked lines: natural detail in every direction."""
    layers = []
    for _ in range(random.integers(2, 4)):
        places = _grid(shape) @ rotation(random, 3)[:, random.permutation(3)[:2]]
        places += _flow(random, shape, log_uniform(random, 4, 16)) * random.uniform(0, 2.5)
        layers.append(_sampled(planes(_CANVAS), places))
    mixed = getattr(np, random.choice(["prod", "mean", "min", "max"]))(layers, axis=0)
    return mixed / (mixed.mean() + 0.1)


def _spectrum(random: Generator, length: int, onset: float) -> np.ndarray:
    t = np.arange(length) - onset
    if random.random() < 0.65:  # a decay after a pulse
        rise = 0.5 + 0.5 * np.tanh(t / log_uniform(random, 0.3, 2))
        values = rise * np.exp(-t.clip(0) / log_uniform(random, 1.5, 25))
    else:  # a continuum with a line
        line = np.exp(-(((t - random.normal() * length) / log_uniform(random, 0.6, 8)) ** 2))
        values = np.exp(t * random.normal() * 0.1) * (1 + log_uniform(random, 0.3, 30) * line)
    return (values / (values.max() + 1e-9) + log_uniform(random, 1e-4, 0.05))[:, None, None]


def cube(random: Generator, planes: Planes, shape: Shape) -> np.ndarray:
    """A few species, each with its own decay or spectrum, and often in the same places."""
    onset, shared = random.uniform(-shape[0], 0.6 * shape[0]), planes(shape[-1])
    total = np.zeros(shape)
    for _ in range(random.integers(1, 4)):
        where = planes(shape[-1]) * (shared if random.random() < 0.6 else 1)
        total += _spectrum(random, shape[0], onset) * where
    return total / (total.mean() + 0.01)


def _events(random: Generator, shape: Shape, level: float) -> np.ndarray:
    """Discs and spots that flash, blink or wander, in photons."""
    (z, y, x), total = np.ogrid[: shape[0], : shape[1], : shape[2]], np.zeros(shape, np.float32)
    for _ in range(random.integers(1, 4)):
        radius, age = log_uniform(random, 1, 9), z - random.integers(shape[0])
        path = random.normal(size=(2, shape[0], 1, 1)).cumsum(axis=1) * random.choice([0, 0, 1])
        r2 = (y - path[0] - random.uniform(0, shape[1])) ** 2
        r2 = r2 + (x - path[1] - random.uniform(0, shape[2])) ** 2
        disc = (radius + 0.5 - np.sqrt(r2)).clip(0, 1)
        profile = disc if random.random() < 0.5 else np.exp(-r2 / radius**2)
        course = (age >= 0) * random.choice([0, 0, 0.5, 0.85, 1]) ** age.clip(0)
        height = (np.sqrt(level) + 1 / radius) / radius * log_uniform(random, 2, 40)
        total += height * course * profile
    return total


def disturbed(random: Generator, planes: Planes, stack: np.ndarray, level: float) -> np.ndarray:
    """In photons, and at times with bleaching, flicker, events, a cut or a blank plane."""
    depth, stack = len(stack), level * stack
    if random.random() < 0.07:
        stack[random.integers(1, depth) :] = level * planes(stack.shape[-1])
    elif random.random() < 0.03:
        stack[random.integers(depth)] = level * planes(stack.shape[-1]) * (random.random() < 0.5)
    if random.random() < 0.2:
        steps = random.normal(random.normal() * 0.05, random.choice([0.01, 0.05, 0.2]), depth)
        stack = stack * np.exp(steps.cumsum())[:, None, None]
    return stack + (_events(random, stack.shape, level) if random.random() < 0.3 else 0)
