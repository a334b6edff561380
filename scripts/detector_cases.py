"""The scenes and detectors of `benchmark_detectors.py`. They share no code with the training."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from benchmarking import Data
from numpy.random import Generator
from scipy import ndimage, signal

FORMS = {"plane": (1, 192, 192), "small": (1, 64, 64), "stack": (6, 96, 96)}
ORDINARY = ("photograph", "cells", "stars")
SCENES = (*ORDINARY, "crystal", "grain", "flat", "empty", "specks")
PEAKS = (3, 20, 200)
_SIDE = 256


class Frames(NamedTuple):
    """Stored values, the same without noise, the true settings, and those that the user gives."""

    values: np.ndarray
    truth: np.ndarray
    true: dict[str, Any]
    given: dict[str, Any] = {}  # noqa: RUF012


class Case(NamedTuple):
    scene: str
    form: str
    peak: float
    light: np.ndarray
    random: Generator

    @property
    def is_ordinary(self) -> bool:
        return self.scene in ORDINARY and self.form != "small"


def scene(data: Data, kind: str, random: Generator) -> np.ndarray:
    """256 x 256, with its bright parts near 1."""
    y, x = np.mgrid[:_SIDE, :_SIDE]
    if kind == "photograph":
        image = data.clean(f"set12_0{random.integers(1, 8)}")
    elif kind == "cells":
        image = data.stored(f"fmd_{random.choice(['BPAE_G', 'mice'])}_reference").astype(float)
        top, left = random.integers(_SIDE, size=2)
        image = ndimage.gaussian_filter(image, 0.7)[top : top + _SIDE, left : left + _SIDE]
        image = (image - 0.7 * np.quantile(image, 0.02)).clip(0)
    elif kind == "stars":
        points = np.zeros(y.shape)
        points.flat[random.integers(y.size, size=400)] = random.lognormal(2.2, 1, 400)
        halo = np.exp(-np.hypot(y - 120, 1.5 * (x - 140)) / 35)
        image = ndimage.gaussian_filter(points, random.uniform(0.9, 1.8)) + 0.6 * halo + 0.06
    elif kind == "crystal":
        period, turn = random.uniform(5, 11), random.uniform(0, np.pi)
        angles = turn + np.arange(3) * np.pi / 3
        waves = sum(np.cos(2 * np.pi * (y * np.sin(a) + x * np.cos(a)) / period) for a in angles)
        image = (waves + 2) ** 2 * (0.4 + x / _SIDE)
    elif kind == "grain":
        grains = ndimage.gaussian_filter(random.exponential(size=y.shape) ** 2, 0.7)
        image = grains * (0.3 + y / _SIDE)
    elif kind == "specks":
        specks = ndimage.maximum_filter(random.random(y.shape) < 4e-4, 5)
        return 1 - 0.5 * ndimage.gaussian_filter(1.0 * specks, 1)
    else:
        return np.full(y.shape, 1.0 if kind == "flat" else 0.02)
    return np.asarray(image / np.quantile(image, 0.995))


def cases(
    data: Data, seed: int, scenes: tuple[str, ...] = SCENES, peaks: tuple[float, ...] = PEAKS
) -> Iterator[Case]:
    """A stack's scene drifts by a third of a pixel from frame to frame."""
    for number, (kind, form, peak) in enumerate(product(scenes, FORMS, peaks)):
        random, (count, side, _) = np.random.default_rng([seed, number]), FORMS[form]
        image, corner = peak * scene(data, kind, random), random.integers(_SIDE - side, size=2)
        moved = (ndimage.shift(image, (0, n / 3), order=1, mode="nearest") for n in range(count))
        light = np.stack([frame[corner[0] :, corner[1] :][:side, :side] for frame in moved])
        yield Case(kind, form, peak, light if count > 1 else light[0], random)


def camera(
    light: np.ndarray,
    random: Generator,
    gain: float,
    offset: float,
    read_noise: float,
    excess_noise: float = 1.0,
    spread: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> Frames:
    """`spread` acts on the light's signal, before the read noise is added."""
    photons = random.poisson(light).astype(float)
    if excess := excess_noise**2 - 1:
        photons = random.gamma(photons / excess, excess)
    values = random.normal(gain * spread(photons) + offset, read_noise).round()
    true = {"gain": gain, "offset": offset, "read_noise": (read_noise**2 + 1 / 12) ** 0.5}
    return Frames(values, gain * spread(light) + offset, true | {"excess_noise": excess_noise})


def scmos(light: np.ndarray, random: Generator) -> Frames:
    gain = random.uniform(1.5, 5)
    return camera(light, random, gain, 100, gain * random.uniform(1, 1.8))


def ccd(light: np.ndarray, random: Generator) -> Frames:
    gain = random.uniform(0.3, 1.2)
    return camera(4 * light, random, gain, 500, gain * random.uniform(4, 8))


def emccd(light: np.ndarray, random: Generator) -> Frames:
    gain = random.uniform(15, 60)
    return camera(light / 3, random, gain, 400, gain * random.uniform(0.08, 0.25), 2**0.5)


def signed_pmt(light: np.ndarray, random: Generator) -> Frames:
    gain = random.uniform(30, 300)
    return camera(light / 3, random, gain, 0, gain * random.uniform(0.1, 0.3), 1.2)


def trailing_pmt(light: np.ndarray, random: Generator) -> Frames:
    decay, gain = random.uniform(0.3, 0.55), random.uniform(10, 60)

    def trail(values: np.ndarray) -> np.ndarray:
        return np.asarray(signal.lfilter([1 - decay], [1, -decay], values))

    return camera(light, random, gain, 50, 0.1 * gain, 1.15, trail)


def resampled(light: np.ndarray, random: Generator) -> Frames:
    frames, step = scmos(light, random), (*[0] * (light.ndim - 2), *random.uniform(0.2, 0.5, 2))
    values, truth = (ndimage.shift(a, step, order=1, mode="nearest") for a in frames[:2])
    return frames._replace(values=values, truth=truth)


def zero_border(light: np.ndarray, random: Generator) -> Frames:
    frames, (y, x) = scmos(light, random), np.indices(light.shape[-2:])
    inside = (x > 0.25 * y + 3) & (y > 5)
    return frames._replace(values=frames.values * inside, truth=frames.truth * inside)


def scaled(light: np.ndarray, random: Generator) -> Frames:
    values, truth, true, _ = scmos(light, random)
    low, span = values.min(), np.ptp(values)
    true = {"gain": true["gain"], "offset": true["offset"] - low, "read_noise": true["read_noise"]}
    return Frames(
        (values - low) / span, (truth - low) / span, {k: v / span for k, v in true.items()}
    )


def offset_given(light: np.ndarray, random: Generator) -> Frames:
    return scmos(light, random)._replace(given={"offset": 100})


def overshooting(light: np.ndarray, random: Generator) -> Frames:
    """Neighbours are anticorrelated. Its true settings are those of a single pixel."""
    (values, truth, true, _), share = emccd(3 * light, random), random.uniform(0.15, 0.35)
    values, truth = (a + share * (a - np.roll(a, 1, -1)) for a in (values, truth))
    factor = (1 + share) ** 2 + share**2
    wider = {"gain": true["gain"] * factor, "read_noise": true["read_noise"] * factor**0.5}
    return Frames(values.round(), truth, true | wider)


def very_dim_emccd(light: np.ndarray, random: Generator) -> Frames:
    return emccd(0.15 * light / light.max() * light.max() ** 0.25, random)


def shifted_bits(light: np.ndarray, random: Generator) -> Frames:
    values, truth, true, _ = scmos(light, random)
    wider = {name: 16 * true[name] for name in ("gain", "offset", "read_noise")}
    return Frames(16 * values, 16 * truth, wider)


def clipped_at_zero(light: np.ndarray, random: Generator) -> Frames:
    values, truth, true, _ = scmos(light, random)
    return Frames((values - 100).clip(0), truth - 100, true | {"offset": 0})


DETECTORS = {
    "sCMOS": scmos,
    "CCD": ccd,
    "dim EMCCD": emccd,
    "signed photomultiplier": signed_pmt,
    "trailing photomultiplier": trailing_pmt,
    "resampled": resampled,
    "zero border": zero_border,
    "scaled to 0-1": scaled,
    "only the offset given": offset_given,
    "overshooting amplifier": overshooting,
    "very dim EMCCD": very_dim_emccd,
    "12 bits in 16": shifted_bits,
    "clipped at zero": clipped_at_zero,
}
