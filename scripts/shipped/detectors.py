"""Simulated detectors, and the scenes that they look at, for training the noise network."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import ndimage, signal

from poisson_alm.training import scenes
from poisson_alm.training.scenes import crop, log_uniform

from .pictures import Pictures

_CANVAS, _POOL = 288, 64


class Recording(NamedTuple):
    """Frames in stored units, with the truth about them.

    Attributes:
        values, mean: (frames, H, W), as recorded and without the noise.
        variance: for each pixel of a square's sum, at the size where that is largest; NaN if the
            values have no noise. Like `mean`, it is from before any clipping.
        gain, offset, read_noise: of that variance's line, which a tone curve may have bent.
        pixel_share: one pixel's variance over `variance`.
        excess: the variance of a photon's pulse, over the square of its mean.
    """

    values: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    gain: float = 1.0
    offset: float = 0.0
    read_noise: float = 0.0
    pixel_share: float = 1.0
    excess: float = 0.0


def _grain(random: Generator, shape: scenes.Shape) -> np.ndarray:
    """Fine texture, which a careless estimate takes for noise.

    Optics seldom leave it white. Were that common here, no flat frame could be told from counts.
    """
    size = 0.01 if random.random() < 0.08 else log_uniform(random, 0.42, 1.5)
    texture = scenes.field(random, shape, size, random.choice([0, 0, 0.5, 1]))
    if random.random() < 0.3:
        return (1 + log_uniform(random, 0.05, 1) * texture).clip(0) ** 2
    return np.exp(log_uniform(random, 0.02, 0.9) * texture)


def _crowd(random: Generator, shape: scenes.Shape) -> np.ndarray:
    """Stars or galaxies of many sizes, from a few to a deep field's confusion."""
    image, density = np.zeros(shape), log_uniform(random, 3e-4, 1)
    width = log_uniform(random, 0.3, 2)
    for factor in (1, 1.7, 3)[: random.integers(1, 4)]:
        points = (random.random(shape) < density / factor**2) * (
            1 + random.pareto(random.uniform(0.8, 2), shape).clip(max=3e3)
        )
        image += ndimage.gaussian_filter(points * factor, width * factor, mode="wrap")
    return image / max(image.mean(), 1e-9) + log_uniform(random, 0.01, 20)


def _crystal(random: Generator, shape: scenes.Shape) -> np.ndarray:
    """A lattice with a period of a few pixels."""
    grid, waves = np.indices(shape, np.float32), np.zeros(shape, np.float32)
    period = log_uniform(random, 2.5, 14)
    for direction in random.normal(size=(random.integers(2, 5), len(shape))):
        along = np.tensordot(direction / np.linalg.norm(direction), grid, 1)
        waves += np.cos(2 * np.pi * (along / period + random.random()))
    if random.random() < 0.3:
        return np.exp(-((waves / random.uniform(0.2, 1)) ** 2)) + log_uniform(random, 0.02, 1)
    if random.random() < 0.5:
        return (waves - waves.min() * random.uniform(0.6, 1.5)).clip(0) ** random.uniform(1, 3)
    return np.exp(log_uniform(random, 0.1, 1.2) * waves)


def _shading(random: Generator, shape: scenes.Shape) -> np.ndarray:
    """A smooth field: a slope, a cloud, or one bright patch on a dim ground."""
    smooth = scenes.field(random, shape, log_uniform(random, 8, 100))
    if random.random() < 0.5:
        return np.exp(log_uniform(random, 0.1, 1.5) * smooth)
    return (smooth - random.uniform(-2, 1.5)).clip(0) + log_uniform(random, 0.003, 0.5)


@lru_cache(maxsize=2 * _POOL)
def _generated(seed: int, number: int) -> np.ndarray:
    random, shape = np.random.default_rng([seed, 5, number]), (_CANVAS, _CANVAS)
    kinds = (scenes.scene, _crowd, _crystal, _shading, _grain)
    return kinds[random.choice(5, p=(0.38, 0.22, 0.17, 0.13, 0.1))](random, shape)


@lru_cache(maxsize=_POOL)
def _volume(seed: int, number: int) -> np.ndarray:
    random, shape = np.random.default_rng([seed, 6, number]), (6, 128, 128)
    return (scenes.scene, _crystal, _grain)[random.choice(3, p=(0.7, 0.2, 0.1))](random, shape)


def _particles(random: Generator, shape: scenes.Shape) -> np.ndarray:
    """The transmission of a few specks in a bright field, which a high offset would clip."""
    (y, x), radius = np.indices(shape), log_uniform(random, 1.5, 9)
    centres = random.uniform(0, shape, (random.integers(1, 12), 2))
    nearest = np.min([np.hypot(y - down, x - across) for down, across in centres], axis=0)
    return 1 - log_uniform(random, 0.05, 1) * (radius - nearest).clip(0, 1)


def _exposure(random: Generator, shape: scenes.Shape) -> np.ndarray:
    """Of a telescope: it tapers, and a few chips differ, with dithered gaps between them."""
    y, x = np.indices(shape) / shape[0] - random.uniform(0.2, 0.8, (2, 1, 1))
    exposure = np.exp(-((np.hypot(y, x) / log_uniform(random, 0.3, 2)) ** random.uniform(2, 6)))
    for angle in random.uniform(0, np.pi, random.integers(4)):
        across = (y * np.cos(angle) + x * np.sin(angle) + random.normal(0, 0.2)) * shape[0]
        gap = np.exp(-((across / log_uniform(random, 1, 6)) ** 2))
        exposure *= (1 - random.random() * gap) * np.where(across > 0, random.uniform(0.5, 1), 1)
    return exposure


def _beacon(random: Generator, shape: scenes.Shape) -> np.ndarray:
    """One source with wide wings, which outshines the whole sky."""
    y, x = np.indices(shape) - random.uniform(0.1, 0.9, (2, 1, 1)) * shape[0]
    source = (1 + (y**2 + x**2) / log_uniform(random, 0.5, 30)) ** -random.uniform(1.3, 3)
    return source / source.mean() + log_uniform(random, 0.01, 2)


def _still(random: Generator, pictures: Pictures, seed: int, number: int, side: int) -> np.ndarray:
    kind, shape = random.random(), (side, side)
    large = [image for image in pictures.images if min(image.shape) >= side]
    if kind < 0.15:
        even = scenes.sky(random, shape) if kind < 0.08 else np.ones(shape)
        return even * _particles(random, shape) if random.random() < 0.25 else even
    if kind < 0.18:
        image = _beacon(random, shape)
    elif kind < 0.46 and large:
        image = crop(random, large[random.integers(len(large))], shape)
        if random.random() < 0.25:
            image = (image - random.random() * np.median(image)).clip(0)
    else:
        image = _generated(seed, number // 6 + random.integers(_POOL))
        if side <= 96 and random.random() < 0.3:  # a thumbnail, whose lines are one pixel thin
            step = random.integers(2, _CANVAS // side + 1)
            image = ndimage.gaussian_filter(image, random.uniform(0, 0.3) * step)[::step, ::step]
        image = crop(random, image, shape)
    if random.random() < 0.3:
        image = ndimage.gaussian_filter(image, log_uniform(random, 0.5, 2.5))
    if random.random() < 0.1:
        image = image * _grain(random, shape)
    if random.random() < 0.15:
        image = image * np.exp(random.uniform(0.1, 0.6) * scenes.field(random, shape, side / 2))
    if random.random() < 0.12:
        image = image * scenes.outline(random, shape)
    if random.random() < 0.06:
        image = image * _exposure(random, shape)
    return image


def light(
    random: Generator, pictures: Pictures, seed: int, number: int, shape: scenes.Shape
) -> np.ndarray:
    """The photons that one frame, or two that follow each other, expect. The mean is near 1."""
    count, side, _ = shape
    if count > 1 and side <= 128 and random.random() < 0.3:
        volume = _volume(seed, number // 40 + random.integers(_POOL // 2))
        frames = crop(random, volume[:: random.choice([1, 1, 2, 3])], shape)
    else:
        frames = np.stack([_still(random, pictures, seed, number, side)] * count)
        if count > 1 and (change := random.random()) < 0.08:
            frames[1] = _still(random, pictures, seed, number, side)
        elif count > 1 and change < 0.5:
            step = random.normal(size=2) * log_uniform(random, 0.05, 3)
            frames[1] = ndimage.shift(frames[0], step, order=1, mode="reflect")
        if count > 1 and random.random() < 0.1:  # only a second frame tells this from noise
            frames *= np.exp(log_uniform(random, 0.03, 0.6) * random.standard_normal(shape[1:]))
        if count > 1 and random.random() < 0.25:
            frames[1] *= np.exp(0.2 * random.normal())
    return (frames / max(frames.mean(), 1e-9)).astype(np.float64).clip(0, 1e4)


def _with_hot_pixels(random: Generator, mean: np.ndarray) -> np.ndarray:
    if random.random() > 0.06:
        return mean
    hot = random.random(mean.shape[1:]) < log_uniform(random, 1e-4, 5e-3)
    return mean + hot * np.sqrt(mean.mean() + 1) * random.lognormal(3, 1, mean.shape[1:])


def counter(random: Generator, scene: np.ndarray) -> Recording:
    """Photon counts. Dead time leaves some counters with a little less noise than Poisson's."""
    ranges = ((0.002, 0.1), (0.1, 300), (300, 3e4), (3e4, 1e10))
    level = log_uniform(random, *ranges[random.choice(4, p=(0.12, 0.68, 0.15, 0.05))])
    mean = _with_hot_pixels(random, level * scene)
    values = random.poisson(mean)
    if random.random() < 0.1:
        pulses = int(mean.max() / random.uniform(0.05, 0.35)) + 1
        values = random.binomial(pulses, mean / pulses)
    return Recording(values.astype(np.float64), mean, mean)


def double_hits(random: Generator, scene: np.ndarray) -> Recording:
    """A counter in which a share of the photons also fires a neighbouring pixel.

    Where hits are rare, the tail of a region's sum is that of the doubles, whose gain is 2.
    """
    mean, share = log_uniform(random, 0.002, 30) * scene, random.uniform(0.15, 0.7)
    hits = random.poisson(mean)
    doubles = random.binomial(hits, share)
    across = random.binomial(doubles, random.choice([0, 0.5, 0.5, 1]))
    values = hits + np.roll(across, 1, axis=2) + np.roll(doubles - across, 1, axis=1)
    gain, mean = (1 + 3 * share) / (1 + share), (1 + share) * mean
    gain += (2 - gain) / (1 + mean.mean() / 0.03)
    return Recording(values.astype(np.float64), mean, gain * mean, gain, pixel_share=1 / gain)


def _spreading(random: Generator) -> list[np.ndarray]:
    """The kernels, down and across, through which neighbouring pixels come to share their noise."""
    kind, none = random.random(), np.ones(1)
    if kind < 0.52:
        return [none, none]
    if kind < 0.64:  # an amplifier's pulse trails along the line
        kernels = [none, np.pad(random.uniform(0.08, 0.68) ** np.arange(11), (10, 0))]
    elif kind < 0.71:  # or it overshoots and rings
        lobes = -random.uniform(0.03, 0.3) * random.uniform(-0.6, 0.4) ** np.arange(4)
        kernels = [none, np.pad([1, *lobes], (4, 0))]
    elif kind < 0.74:  # or a filter smooths the line
        kernels = [none, signal.windows.gaussian(7, random.uniform(0.35, 1.1))]
    elif kind < 0.83:  # a scintillator, perhaps with wings, or a filter
        core = signal.windows.gaussian(9, log_uniform(random, 0.33, 1.4))
        kernels = [core + random.choice([0, 0, 0.03]) * signal.windows.gaussian(9, 2)] * 2
    elif kind < 0.88:  # sharpening, crosstalk, or any other short filter
        sides = random.uniform(-0.15, 0.25, (2, 5)) * [0.3, 1, 0, 1, 0.3]
        kernels = list(np.eye(5)[2] + (sides if random.random() < 0.5 else sides[[0, 0]]))
    else:  # registration or deskewing, by linear or cubic interpolation
        order = random.choice([1, 1, 1, 3])
        shifts = random.uniform(-0.5, 0.5, 2) * [random.random() < 0.75, 1]
        kernels = [ndimage.shift(np.eye(9)[4], shift, order=order) for shift in shifts]
    return [kernel / kernel.sum() for kernel in kernels[:: random.choice([1, 1, -1])]]


def _square_variances(kernels: list[np.ndarray]) -> np.ndarray:
    """Of filtered white noise, for each pixel of a square's sum. The last square is unbounded."""
    sides = (1, 2, 3, 4, 8)
    along = [[np.sum(np.convolve(k, np.ones(n)) ** 2) / n for n in sides] for k in kernels]
    return np.append(np.prod(along, axis=0), 1)


def _spread(values: np.ndarray, kernels: list[np.ndarray]) -> np.ndarray:
    for axis, kernel in enumerate(kernels, start=1):
        if len(kernel) > 1:
            values = ndimage.convolve1d(values, kernel, axis, mode="wrap")
    return values


def _readout(random: Generator, shape: scenes.Shape, deviation: float) -> np.ndarray:
    """Gaussian noise, with an sCMOS sensor's uneven pixels or with an offset for each line."""
    noise = random.standard_normal(shape)
    if random.random() < 0.25:
        spread = random.uniform(0.1, 0.45)
        noise *= np.exp(spread * random.standard_normal(shape[1:]) - spread**2)
        fixed = random.uniform(0, 0.4)
        noise = np.sqrt(1 - fixed**2) * noise + fixed * random.standard_normal(shape[1:])
    if random.random() < 0.1:
        lines = (shape[0], shape[1], 1) if random.random() < 0.6 else (1, 1, shape[2])
        noise += log_uniform(random, 0.05, 1) * random.standard_normal(lines)
    return deviation * noise


def camera(random: Generator, scene: np.ndarray) -> Recording:
    """A CCD, an sCMOS, an EMCCD or a photomultiplier, with what is often done to its values."""
    excess = random.choice([0, 1, random.uniform(0.1, 0.8)], p=(0.5, 0.22, 0.28))  # F^2 - 1
    level = log_uniform(random, *((0.003, 100) if excess else (0.1, 3e4)))
    read = log_uniform(random, *((0.01, 0.8) if excess else (0.2, 10))) * (random.random() < 0.85)
    # A dim sCMOS frame is common, and its variance is often near its mean.
    if usual := not excess and random.random() < 0.3:
        level, read = log_uniform(random, 0.1, 100), log_uniform(random, 0.6, 2.5)
    photons = _with_hot_pixels(random, level * scene * (not read or random.random() > 0.02))
    electrons = random.poisson(photons).astype(np.float64)
    if excess:
        electrons = random.gamma(electrons / excess, excess)
    kernels, noise = _spreading(random), _readout(random, scene.shape, read)
    together = random.random() < 0.6
    values = (
        _spread(electrons + noise, kernels) if together else _spread(electrons, kernels) + noise
    )
    if len(values) > 1 and random.random() < 0.04:  # interpolated between planes
        share = random.uniform(0, 0.5)
        ripple = values - _spread(photons, kernels)
        values += (np.sqrt(1 - share**2) - 1) * ripple + share * ripple[::-1]
    photons, squares = _spread(photons, kernels).clip(0), _square_variances(kernels)
    light = (1 + excess) * np.median(photons) + 1e-9
    of_read = squares if together else np.ones_like(squares)
    totals = squares * light + of_read * read**2
    worst, pixel_share = totals.argmax(), totals[0] / totals.max()

    gain = log_uniform(random, *((2, 600) if excess else (1, 10) if usual else (0.15, 40)))
    gain = 1.0 if not excess and random.random() < 0.12 else gain
    whole = random.random() < 0.8 and gain * np.sqrt(level + read**2) > 0.5
    if not whole and random.random() < 0.4:  # scaled, with the offset taken off
        gain = log_uniform(random, 0.2, 2) / (photons.max() + 3 * read + 1)
    pedestal = gain * (read + 0.1) * log_uniform(random, 1, 300)
    lowered = -gain * level * log_uniform(random, 0.1, 10)  # as by taking off a background
    shares = (0.05, 0.75, 0.17, 0.03) if usual else (0.26, 0.33, 0.35, 0.06)
    offset = random.choice([0, 100 * (whole or usual), pedestal, lowered], p=shares)
    if floored := read > 0 and random.random() < 0.1:  # the black level is at about zero
        offset = gain * read * random.choice([0, random.uniform(-1, 2)])
    values, variance = gain * values + offset, (gain * read) ** 2 * of_read[worst]
    if whole:
        values, variance = values.round(), variance + (read > 0) / 12
    if floored or (random.random() < 0.5 and read**2 < 0.1 * level and offset >= 0):
        values = values.clip(0)
    if random.random() < 0.07:
        values = values.clip(max=np.quantile(values, 1 - log_uniform(random, 1e-3, 0.06)))
    full_gain = gain * (1 + excess) * squares[worst]
    return Recording(
        values,
        gain * photons + offset,
        full_gain * gain * photons + variance,
        full_gain,
        offset,
        variance**0.5,
        pixel_share,
        excess,
    )


def stretched(random: Generator, scene: np.ndarray) -> Recording:
    """A camera's values, brought to 0-1 by their own range or by the digitiser's."""
    values, mean, variance, gain, offset, read_noise, *shape = camera(random, scene)
    low, span = values.min(), np.ptp(values) + 1e-9
    if random.random() < 0.3:
        low, span = 0.0, 2 ** np.ceil(np.log2(np.abs(values).max() + 1e-9) + random.integers(4))
    values, mean, offset = ((part - low) / span for part in (values, mean, offset))
    spreads = (variance / span**2, gain / span, offset, read_noise / span)
    return Recording(values, mean, *spreads, *shape)


def compressing(random: Generator, scene: np.ndarray) -> Recording:
    """A photomultiplier whose amplifier flattens tall pulses. No line is its exact variance."""
    level, excess = log_uniform(random, 0.1, 10), random.uniform(0.1, 1)
    photons, read = level * scene, log_uniform(random, 0.005, 0.1)
    knee = log_uniform(random, 1, 4) * (np.quantile(photons, 0.9) + 1)
    kernels = _spreading(random) if random.random() < 0.5 else [np.ones(1)] * 2

    def signal_of(mean: np.ndarray) -> np.ndarray:
        pulses = _spread(random.gamma(random.poisson(mean) / excess, excess), kernels)
        return np.asarray(knee * np.tanh(pulses / knee))

    levels = np.linspace(0, photons.max() ** 0.5, 8) ** 2
    drawn = signal_of(levels[:, None, None] * np.ones((48, 48)))
    squares, seen = _square_variances(kernels), _spread(photons, kernels)
    kept = squares[0] / squares.max()
    mean, variance = (np.interp(seen, levels, f(drawn, (1, 2))) for f in (np.mean, np.var))
    gain, offset = log_uniform(random, 20, 2000), random.choice([0, log_uniform(random, 10, 2e3)])
    values = gain * (signal_of(photons) + read * random.standard_normal(scene.shape)) + offset
    return Recording(
        values.round(),
        gain * mean + offset,
        gain**2 * (variance / kept + read**2),
        gain * (variance.mean() / kept + 1e-9) / (mean.mean() + 1e-9),
        offset,
        gain * read,
        kept,
    )


def processed(random: Generator, scene: np.ndarray) -> Recording:
    """Values that no line describes: a picture with no noise left, or one under a tone curve."""
    if random.random() < 0.55:
        raw = camera(random, scene)
        values = ndimage.gaussian_filter(raw.values, (0, *[random.uniform(2, 4)] * 2))
        if random.random() < 0.6:
            values = ndimage.gaussian_filter(raw.mean, (0, *[random.uniform(0.4, 1.5)] * 2))
        values = values.round() if random.random() < 0.4 else values
        return raw._replace(values=values, variance=np.full_like(values, np.nan))
    mean = log_uniform(random, 10, 3e3) * scene + 3
    power, top = random.choice([0.02, 0.2, 0.3, 2, 3]), mean.max()
    scale = log_uniform(random, 100, 6e4) / min(power, 1)

    def toned(photons: np.ndarray) -> np.ndarray:
        return scale * (((photons + 1) / top) ** power - top**-power)

    variance = (scale * power / top * ((mean + 1) / top) ** (power - 1)) ** 2 * mean
    gain = float(np.median(variance / toned(mean)))
    return Recording(toned(random.poisson(mean)).round(), toned(mean), variance + 1 / 12, gain)


# How often each is drawn.
DETECTORS = {
    counter: 0.3,
    double_hits: 0.025,
    camera: 0.535,
    stretched: 0.07,
    compressing: 0.03,
    processed: 0.04,
}
