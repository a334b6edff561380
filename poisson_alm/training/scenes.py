"""Generated clean scenes. Each generator draws an image or a volume, by the shape that it gets."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import fft
from scipy.ndimage import gaussian_filter

Shape = tuple[int, ...]


def log_uniform(random: Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def rotation(random: Generator, ndim: int) -> np.ndarray:
    """Often none: people line their subjects up with the frame."""
    if random.random() < 0.2:
        return np.eye(ndim, dtype=np.float32)
    return np.linalg.qr(random.normal(size=(ndim, ndim)))[0].astype(np.float32)


def _turned(axes: list[np.ndarray], matrix: np.ndarray) -> list[np.ndarray]:
    grids = np.meshgrid(*(axis.astype(np.float32) for axis in axes), indexing="ij", sparse=True)
    return [sum(float(a) * grid for a, grid in zip(row, grids, strict=True)) for row in matrix]  # type: ignore[misc]


def field(random: Generator, shape: Shape, size: float, roughness: float = 0.0) -> np.ndarray:
    """Gaussian noise of variance 1, with features of about `size` pixels and finer if rough."""
    stretch = np.exp(random.normal(size=(len(shape), 1)) * random.choice([0.1, 0.3, 0.8]))
    axes = [*(np.fft.fftfreq(n) for n in shape[:-1]), np.fft.rfftfreq(shape[-1])]
    matrix = 2 * np.pi * size * stretch * rotation(random, len(shape))
    k2 = sum(k * k for k in _turned(axes, matrix))
    amplitude = (1 + k2) ** -(len(shape) / 4 + 0.2 / roughness) if roughness else np.exp(-k2 / 2)
    amplitude.flat[0] = 0
    values = fft.irfftn(fft.rfftn(random.standard_normal(shape, np.float32)) * amplitude, shape)
    return values / max(float(values.std()), 1e-12)


def _texture(random: Generator, shape: Shape, depth: float) -> np.ndarray:
    grain = field(random, shape, log_uniform(random, 0.7, 10), random.uniform(0.15, 1))
    return np.exp(random.uniform(0, depth) * grain)


def points(shape: Shape, where: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """Points between pixels, each shared among its neighbours. The scene wraps around."""
    image, corner = np.zeros(int(np.prod(shape))), np.floor(where).astype(int)
    for offset in np.ndindex((2,) * len(shape)):
        share = (1 - np.abs(corner + offset - where)).prod(axis=1)
        np.add.at(image, np.ravel_multi_index((corner + offset).T, shape, "wrap"), share * flux)
    return image.reshape(shape).astype(np.float32)


def _through_optics(random: Generator, image: np.ndarray, low: float, high: float) -> np.ndarray:
    widths = np.full(image.ndim, log_uniform(random, low, high))
    widths[:-2] *= log_uniform(random, 0.5, 2.5)
    return gaussian_filter(image, widths, mode="wrap", truncate=5.0)


def spots(random: Generator, shape: Shape) -> np.ndarray:
    """Vesicles, molecules or a crowd of stars."""
    count = 2 + int(np.prod(shape) * log_uniform(random, 3e-4, 2e-2) / 4 ** (len(shape) - 2))
    where = random.uniform(0, shape, (count, len(shape)))
    flux = random.lognormal(0, random.uniform(0.2, 1.5), count)
    image = _through_optics(random, points(shape, where, flux), 0.5, 3)
    return image / image.mean()


def filaments(random: Generator, shape: Shape) -> np.ndarray:
    """Curves that keep their direction for a while."""
    count = 2 + int(np.prod(shape) * log_uniform(random, 2e-4, 3e-3) / 5 ** (len(shape) - 2))
    turns = random.normal(size=(count, 240, len(shape))) * log_uniform(random, 0.005, 0.15)
    turns[:, 0] = random.normal(size=(count, len(shape))) + random.normal(size=len(shape))
    heading = turns.cumsum(axis=1)
    where = (0.5 * heading / np.linalg.norm(heading, axis=2, keepdims=True)).cumsum(axis=1)
    where += random.uniform(0, shape, (count, 1, len(shape)))
    flux = np.repeat(random.lognormal(0, 0.6, count), where.shape[1])
    image = points(shape, where.reshape(-1, len(shape)), flux)
    image = _through_optics(random, image, 0.4, 2.5) * _texture(random, shape, 0.4)
    return image / image.mean() + log_uniform(random, 0.01, 2) * _texture(random, shape, 0.5)


def cells(random: Generator, shape: Shape) -> np.ndarray:
    """Bodies with nested layers, membranes and grain: cells, or tissue."""
    size = log_uniform(random, 2, 14)
    level = field(random, shape, size, random.choice([0, 0, 0.12, 0.25])) - random.uniform(-1, 1)
    edge = log_uniform(random, 0.15, 1.2) / size
    image = np.full(shape, log_uniform(random, 1e-3, 0.4), np.float32)
    for height in np.cumsum([0, *random.uniform(0.15, 1, random.integers(3))]):
        distance = (level - np.float32(height)) / edge
        inside = random.uniform(0.05, 1) * _texture(random, shape, 0.45)
        image += (0.5 + 0.5 * np.tanh(distance)) * (inside - image)
        if random.random() < 0.3:
            image += random.uniform(0, 1) * np.exp(-((distance / 2) ** 2))
    if random.random() < 0.4:
        extra = (spots if random.random() < 0.6 else filaments)(random, shape)
        image *= 1 + log_uniform(random, 0.03, 1) * extra
    return image


def shapes(random: Generator, shape: Shape) -> np.ndarray:
    """Sharp-edged ellipses, boxes and bars that hide each other; some shaded, some striped."""
    ndim, smallest = len(shape), log_uniform(random, 1.5, 10)
    image = np.full(shape, random.choice([0, random.random()]), np.float32)
    grain, softness = _texture(random, shape, 0.3), log_uniform(random, 0.8, 2.5)
    count = min(
        150, 3 + int(np.prod(shape) * log_uniform(random, 0.02, 0.5) / (2 * smallest) ** ndim)
    )
    for radius in np.sort(smallest * (1 + random.pareto(ndim - 0.8, count)))[::-1].clip(max=50):
        radii = (radius * np.exp(random.normal(size=ndim) * random.choice([0.1, 0.9]))).clip(
            0.5, 60
        )
        centre, reach = random.uniform(0, shape), float(np.linalg.norm(radii)) + 2
        window = tuple(
            slice(max(int(c - reach), 0), min(int(c + reach) + 1, n))
            for c, n in zip(centre, shape, strict=True)
        )
        axes = [
            np.arange(part.start, part.stop) - c for part, c in zip(window, centre, strict=True)
        ]
        own = list(zip(_turned(axes, rotation(random, ndim)), radii.tolist(), strict=True))
        if random.random() < 0.5:
            depth = np.min([r - np.abs(x) for x, r in own], axis=0)
        else:
            length = np.sqrt(sum((x / r) ** 2 for x, r in own)) + 1e-6
            depth = (1 - length) * length / (np.sqrt(sum((x / r**2) ** 2 for x, r in own)) + 1e-9)
        x, r = own[0]
        paint = random.random() * (1 + random.uniform(-0.4, 0.4) * np.tanh(x / r))
        if random.random() < 0.15:
            paint *= 1 + random.uniform(0.1, 0.9) * np.sin(x * log_uniform(random, 0.4, 2.2))
        elif random.random() < 0.4:
            paint *= grain[window]
        image[window] += (depth / softness + 0.5).clip(0, 1) * (paint - image[window])
    return image + 1e-4


def layers(random: Generator, shape: Shape) -> np.ndarray:
    """Long, nearly parallel lines or sheets: fibres, lamellae, growth rings, fringes."""
    size = log_uniform(random, 8, 60)
    depth = size * field(random, shape, size)
    if random.random() < 0.5:
        depth += _turned([np.arange(n) for n in shape], rotation(random, len(shape)))[0]
    profile = gaussian_filter(random.normal(size=4096), log_uniform(random, 4, 30), mode="wrap")
    if random.random() < 0.25:
        profile = np.sin(np.arange(4096) * log_uniform(random, 0.03, 0.2))
    lines = (profile / profile.std())[np.rint(8 * depth).astype(int) % 4096].astype(np.float32)
    image = np.exp(log_uniform(random, 0.04, 0.7) * lines) * _texture(random, shape, 0.15)
    if random.random() < 0.6:
        image *= np.exp(0.5 * field(random, shape, log_uniform(random, 4, 20)))
    return _through_optics(random, image, 0.4, 1.2)


def _waves(random: Generator, shape: Shape, length: float) -> np.ndarray:
    """Of variance near 1 and about this wavelength: a few make a crystal, and many a labyrinth."""
    total, count = np.zeros(shape, np.float32), int(log_uniform(random, len(shape), 30))
    bend = random.choice([0, 0, 1, 3]) * field(random, shape, log_uniform(random, 5, 20))
    for direction in random.normal(size=(count, 1, len(shape))):
        direction /= np.linalg.norm(direction) * random.uniform(0.85, 1.15)
        along = _turned([np.arange(n) for n in shape], direction)[0] + random.normal() * bend
        total += np.cos((2 * np.pi * (along / length + random.random())).astype(np.float32))
    return total * (2 / count) ** 0.5


def meshes(random: Generator, shape: Shape) -> np.ndarray:
    """Fine structure in every direction: foams, membranes, folds, pores and crystals."""
    length = log_uniform(random, 6, 36)
    if random.random() < 0.6:
        level = _waves(random, shape, length)
    else:
        level = field(random, shape, length / 6, random.choice([0, 0, 0.1]))
    distance = (level - random.normal() * 0.5) * length / 6 / log_uniform(random, 0.6, 2.5)
    wall, fill = np.exp(-(distance**2).clip(max=60)), 0.5 + 0.5 * np.tanh(distance)
    share = random.choice([0, 1, 1, random.random()])
    image = (share * wall + (1 - share) * fill) * _texture(random, shape, 0.25)
    if random.random() < 0.25:
        image = np.abs(random.uniform(1, 1.5) - image)
    if random.random() < 0.3:
        image *= outline(random, shape)
    return image + log_uniform(random, 0.01, 1)


def outline(random: Generator, shape: Shape) -> np.ndarray:
    """1 on a specimen and about 0 on the dark ground around it."""
    size = log_uniform(random, 8, 30)
    distance = size * (field(random, shape, size) + random.uniform(0, 1))
    inside = 0.5 + 0.5 * np.tanh(distance / log_uniform(random, 0.3, 2))
    return inside + random.choice([0, log_uniform(random, 1e-3, 0.05)])


def clouds(random: Generator, shape: Shape) -> np.ndarray:
    """A nebula, or light that is out of focus."""
    values = field(random, shape, log_uniform(random, 2, 40), random.choice([0, 0.15, 0.3, 0.8]))
    image = np.exp(log_uniform(random, 0.15, 1.3) * values)
    return image * (1 + log_uniform(random, 0.003, 1) * spots(random, shape))


def sky(random: Generator, shape: Shape) -> np.ndarray:
    """An empty field of mean 1, flat or gently sloped."""
    slope = random.normal(size=(1, len(shape))) * random.choice([0, 0, 0.002, 0.008])
    return np.exp(_turned([np.arange(n) - n / 2 for n in shape], slope)[0])


def stars(random: Generator, shape: Shape, level: float) -> np.ndarray:
    """Point sources in photons, from barely visible on a sky of this level to a few million."""
    width, wings = log_uniform(random, 0.3, 3), random.choice([0, 0, random.uniform(1.8, 4)])
    faintest = 2 + 2 * width * np.sqrt(4 * np.pi * level)
    image, squash = np.zeros(shape, np.float32), np.exp(random.normal() * 0.12)
    for _ in range(1 + random.poisson(np.prod(shape[-2:]) * log_uniform(random, 1e-4, 3e-3))):
        flux = faintest * log_uniform(random, 1, 6 if random.random() < 0.7 else 1e6)
        y, x = (np.arange(n, dtype=np.float32) - random.uniform(0, n) for n in shape[-2:])
        r2 = ((y[:, None] * squash) ** 2 + (x / squash) ** 2) / (2 * width**2)
        profile = (1 + r2 / wings) ** -wings if wings else np.exp(-r2.clip(max=60))
        image += min(flux, 5e6) / (2 * np.pi * width**2) * profile
    if random.random() < 0.2:  # a hot pixel
        image[..., *random.integers(shape[-2:])] += (10 + 5 * level**0.5) * log_uniform(
            random, 1, 1e4
        )
    return image


# How often each is drawn as a plane and as a volume. Pictures supply fine detail for planes alone.
SCENES: dict[Callable[[Generator, Shape], np.ndarray], tuple[float, float]] = {
    shapes: (0.25, 0.17),
    cells: (0.24, 0.25),
    layers: (0.2, 0.1),
    meshes: (0.07, 0.27),
    filaments: (0.11, 0.11),
    clouds: (0.07, 0.05),
    spots: (0.06, 0.05),
}


def scene(random: Generator, shape: Shape) -> np.ndarray:
    """One of the structured scenes, with a mean of 1."""
    shares = [both[len(shape) - 2] for both in SCENES.values()]
    draw = list(SCENES)[random.choice(len(SCENES), p=shares)]
    image = draw(random, shape).clip(min=0).astype(np.float32)
    if draw is spots:
        image += log_uniform(random, 0.01, 10)
    return image / image.mean()


def crop(random: Generator, image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A window at random, flipped along each axis and transposed in the plane at random."""
    starts = random.integers(np.subtract(image.shape, shape) + 1)
    window = image[tuple(slice(start, start + n) for start, n in zip(starts, shape, strict=True))]
    window = np.flip(window, tuple(np.flatnonzero(random.random(len(shape)) < 0.5)))
    return window.swapaxes(-1, -2) if shape[-1] == shape[-2] and random.random() < 0.5 else window
