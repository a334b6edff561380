"""Generated traces of time, arrival time and wavelength, for training the trace network."""

import numpy as np
from numpy.random import Generator
from scipy import ndimage
from scipy.signal import lfilter

from poisson_alm.training.scenes import log_uniform


def _decayed(values: np.ndarray, time: float) -> np.ndarray:
    return np.asarray(lfilter([1], [1, -np.exp(-1 / time)], values))


def _events(random: Generator, length: int) -> np.ndarray:
    """At random, in bursts, or after a repeated stimulus."""
    rate, kind = np.full(length, log_uniform(random, 0.001, 0.12)), random.random()
    if kind < 0.3:
        drive = _wandering(random, length)
        drive = (drive - drive.mean()) / (drive.std() + 1e-9)
        rate *= np.exp(random.uniform(0.5, 2) * drive - 1).clip(max=30)
    elif kind < 0.42:
        period = random.integers(4, max(length // 3, 6))
        rate = 0.1 * rate + random.uniform(0.5, 1) * (np.arange(length) % period == period // 2)
    happens = random.random(length) < rate
    happens[random.integers(length)] = True
    return happens * random.lognormal(0, log_uniform(random, 0.05, 1.2), length)


def _transients(random: Generator, length: int) -> np.ndarray:
    """Of an indicator with a rise, one or two decays, and perhaps a curved response."""
    events, decay = _events(random, length), log_uniform(random, 1, 100)
    trace = _decayed(events, decay) + random.choice([0, 0, 0.2]) * _decayed(events, 5 * decay)
    trace = _decayed(trace, log_uniform(random, 0.1, max(decay / 2, 0.5)))
    return (trace / trace.max()) ** random.choice([1, 1, random.uniform(0.6, 2)])


def _spikes(random: Generator, length: int) -> np.ndarray:
    """Brief, perhaps with an after-potential, on a potential that wanders."""
    events, slow = _events(random, length), _wandering(random, length)
    trace = _decayed(events, log_uniform(random, 0.1, 1.5))
    trace += random.choice([0, random.normal(0, 0.12)]) * _decayed(events, random.uniform(2, 20))
    return trace + random.uniform(0, 0.3) * slow / (slow.std() + 1e-9)


def _bumps(random: Generator, length: int) -> np.ndarray:
    """Things that pass by, or spectral lines with or without wings."""
    width, events = log_uniform(random, 0.6, 25), _events(random, length)
    events *= (random.random(length) < 3 / width) | (events == events.max())
    distance = (np.arange(length) - length // 2) / width
    shape = np.exp(-(distance**2) / 2) if random.random() < 0.7 else 1 / (1 + distance**2)
    trace = np.convolve(events, shape, "same")
    return np.gradient(trace) if random.random() < 0.2 else trace


def _steps(random: Generator, length: int) -> np.ndarray:
    """Blinking, stepwise bleaching, cuts, or absorption edges."""
    number = np.cumsum(_events(random, length) > 0)
    levels = (number % 2, -1.0 * number, random.normal(size=length + 1)[number])[random.integers(3)]
    return ndimage.gaussian_filter1d(levels.astype(float), log_uniform(random, 0.1, 4))


def _wandering(random: Generator, length: int) -> np.ndarray:
    noise, kind = random.standard_normal(length), random.integers(3)
    if kind == 0:
        return ndimage.gaussian_filter1d(noise, log_uniform(random, 0.7, 80))
    if kind == 1:
        return _decayed(noise, log_uniform(random, 0.2, 100))
    slope = (1 + np.arange(length // 2 + 1)) ** -random.uniform(0, 2)
    return np.fft.irfft(np.fft.rfft(noise) * slope, length)


def _rhythm(random: Generator, length: int) -> np.ndarray:
    """A heartbeat, breathing or the mains."""
    pace = 1 / log_uniform(random, 0.5, 40)
    phase = np.cumsum(pace + random.normal(0, log_uniform(random, 0.003, 0.3) * pace, length))
    wave = np.exp(log_uniform(random, 0.1, 4) * np.sin(phase + random.uniform(0, 7)))
    return wave * np.exp(random.uniform(0, 0.5) * np.sin(phase / random.uniform(5, 60)))


def _decay(random: Generator, length: int) -> np.ndarray:
    """Bleaching, or lifetimes behind a pulse. Their differences are divided by the noise."""
    time, start = np.arange(length) / length, random.choice([0, random.uniform(0.02, 0.3)])
    lifetimes = log_uniform(random, 0.02, 1) * random.lognormal(0, 0.6, (3, 1))
    curves = np.exp(-(time - start).clip(0) / lifetimes) * (time >= start) / lifetimes
    curves = ndimage.gaussian_filter1d(curves, log_uniform(random, 0.002, 0.02) * length)
    if random.random() < 0.3:
        return curves[0]
    mean = curves.mean(0)
    weights = random.normal(size=3)
    return (weights @ curves - weights.sum() * random.choice([0, 1]) * mean) / np.sqrt(mean + 0.02)


_KINDS = (_transients, _spikes, _bumps, _steps, _wandering, _rhythm, _decay)
_SHARES = (0.3, 0.15, 0.14, 0.08, 0.17, 0.06, 0.1)


def _standard(random: Generator, length: int, kind: int) -> np.ndarray:
    trace = _KINDS[kind](random, length)
    return np.asarray((trace - trace.mean()) / (trace.std() + 1e-9))


def example(random: Generator, length: int) -> tuple[np.ndarray, np.ndarray, list[float]]:
    """A trace, the same with noise, and its skew. Some of its neighbours are mixed into it."""
    kinds = random.choice(len(_KINDS), 4, p=_SHARES)
    trace = _standard(random, length, kinds[0])
    for other in kinds[1 : random.integers(1, 5)]:
        kind = other if random.random() < 0.4 else kinds[0]
        trace = trace + random.normal(0, 0.3) * _standard(random, length, kind)
    trace = trace[::-1] if random.random() < 0.05 else trace
    trace = trace * log_uniform(random, 0.07, 20) * random.choice([1, -1, 0], p=(0.76, 0.17, 0.07))
    skew = min(log_uniform(random, 0.003, 1), 1 / max(-trace.min(), 1e-6))
    photons = np.maximum(1 + trace * skew * random.uniform(0.6, 1.1), 0.2) / skew**2
    return trace, trace + skew * (random.poisson(photons) - photons), [skew]
