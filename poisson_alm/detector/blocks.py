"""A sample of 16 x 16 blocks from one channel, and the statistics that describe their noise.

The statistics do not depend on the values' units: levels are measured from the dark level, and
everything is divided by the typical deviation of the noise.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

SIDE = 16
MOST_BLOCKS = 256
FEATURES = 65
FEWEST_PIXELS = 32 * 32
_NARROWEST = 8  # a strip of this many rows or more is folded until it holds blocks
_MOST_MISSING = 0.1  # of a block's pixels
_LEVELS, _COLLAPSED = 16, 0.5  # of a photon transfer curve, and a share of its highest variance

_N = np.arange(SIDE)
_COSINES = np.cos(np.pi * _N[:, None] * (_N + 0.5) / SIDE)
_COSINES = (_COSINES / np.linalg.norm(_COSINES, axis=1, keepdims=True)).astype(np.float32)
# Five bands of DCT frequencies along each axis. Noise that trails along a line keeps its full power
# at that axis's low frequencies, and there the other axis's high ones are nearly free of the scene.
_BAND = np.digitize(_N, (1, 3, 7, 12))
_BANDS = (_BAND[:, None] * 5 + _BAND).ravel() == np.arange(1, 25)[:, None]
_FINE = (np.minimum(_N[:, None], _N) >= 3).ravel()
_AVERAGES = np.vstack([_BANDS, _FINE]).astype(np.float32).T
_AVERAGES /= _AVERAGES.sum(axis=0)
_COARSE = (np.maximum(_N[:, None], _N) < 4).astype(np.float32)


class BlockStatistics(NamedTuple):
    """What the noise network sees of a channel. Each array has a row for each block.

    Attributes:
        dark, unit: the level of the darker blocks, and a typical deviation, in stored units.
        step: the least distance between two values, in `unit`s.
        whole: whether all values are whole numbers.
        paired: whether each block comes with the same block of the next frame.
        level, least: a block's mean and its lowest value, in `unit`s above `dark`.
        power: (blocks, 2) in `unit`s squared: the variance at high frequencies within the frame,
            and half that of the difference between the frames.
        floor: (blocks, 2), the last of those by a median, which passes over a pattern's peaks; and
            the same at the highest frequencies alone, where a scene has least.
        cumulants: (blocks, 2), the skewness and the excess kurtosis of the fine detail.
        lattice: the number of which all values are multiples, in stored units, or else 1.
        zeros: the share of the values that are 0.
    """

    dark: float
    unit: float
    step: float
    whole: bool
    paired: bool
    level: np.ndarray
    least: np.ndarray
    power: np.ndarray
    features: np.ndarray
    floor: np.ndarray
    cumulants: np.ndarray
    lattice: float
    zeros: float

    @property
    def stored_level(self) -> np.ndarray:
        return self.dark + self.unit * self.level.astype(np.float64)


def cut(frames: np.ndarray) -> np.ndarray:
    """From (frames, H, W) to (blocks, frames, 16, 16). The blocks cover the whole plane."""
    count, height, width = frames.shape
    if width < SIDE <= height:
        return cut(frames.swapaxes(1, 2))
    if _NARROWEST <= height < SIDE:
        frames = np.concatenate(np.split(frames[..., : width // 2 * 2], 2, axis=2), axis=1)
    if min(frames.shape[1:]) < SIDE:
        return np.empty((0, count, SIDE, SIDE))
    rows, columns = (
        np.linspace(0, length - SIDE, math.ceil(length / SIDE)).astype(int)
        for length in frames.shape[1:]
    )
    windows = np.lib.stride_tricks.sliding_window_view(frames, (SIDE, SIDE), axis=(1, 2))
    return np.moveaxis(windows, 0, 2)[rows[:, None], columns].reshape(-1, count, SIDE, SIDE)


def chosen(blocks: np.ndarray, most: int = MOST_BLOCKS) -> np.ndarray:
    """The places of at most this many blocks that show noise, from the darkest to the brightest.

    The bright end gets more than its share, because a few blocks there span most of the range.
    """
    pixels = blocks.reshape(*blocks.shape[:2], SIDE**2)
    varied = (np.fmax.reduce(pixels, axis=2) > np.fmin.reduce(pixels, axis=2))[:, 0]
    present = ~np.isnan(pixels)
    usable = np.flatnonzero(varied & (present.mean(axis=2) >= 1 - _MOST_MISSING).all(axis=1))
    means = pixels[usable, 0].mean(axis=1, where=present[usable, 0])
    order = usable[np.argsort(means, kind="stable")]
    if len(order) <= most:
        return order
    skipped = (len(order) - most) * (1 - np.linspace(1, 0, most) ** 2)
    return order[np.arange(most) + skipped.astype(int)]


class Evidence:
    """Gathers a channel's blocks. Those of single planes are used only if no pair has any."""

    def __init__(self) -> None:
        self.paired: list[np.ndarray] = []
        self.single: list[np.ndarray] = []

    def add(self, planes: Sequence[np.ndarray]) -> None:
        """One plane, or two that follow each other."""
        is_pair = len(planes) > 1 and planes[0].shape == planes[1].shape
        if is_pair and not np.array_equal(planes[0], planes[1], equal_nan=True):
            blocks = cut(np.stack(planes))
            self.paired.append(blocks[chosen(blocks)])
        if not (self.paired and len(self.paired[-1])):
            blocks = cut(planes[0][None])
            self.single.append(blocks[chosen(blocks)])

    def statistics(self) -> BlockStatistics | None:
        """None if too few blocks show noise."""
        for parts in filter(None, (self.paired, self.single)):
            blocks = below_full_well(np.concatenate(parts))
            if len(places := chosen(blocks)) * SIDE**2 >= FEWEST_PIXELS:
                return statistics(blocks[places])
        return None


def below_full_well(blocks: np.ndarray) -> np.ndarray:
    """Without the brightest pairs of blocks, if their noise has collapsed as in full wells."""
    if blocks.shape[1] < 2 or len(blocks) < 2 * _LEVELS:
        return blocks
    level, power = np.nanmean(blocks, axis=(1, 2, 3)), np.nanvar(np.diff(blocks, axis=1), (1, 2, 3))
    groups = np.array_split(np.argsort(level), _LEVELS)
    curve = np.array([np.median(power[group]) for group in groups])
    if curve[-1] > _COLLAPSED * curve.max() or curve[0] > _COLLAPSED * curve.max():
        return blocks
    top = level.min() + 0.9 * (np.median(level[groups[-1]]) - level.min())
    return blocks[np.nanmax(blocks, axis=(1, 2, 3)) < top]


def _lattice(values: np.ndarray) -> float:
    """Of distinct values in rising order. A step of 16 is 12 bits at the top of 16."""
    step = np.diff(values).min()
    if np.abs(values).max() > 2**17 * step:  # float32 could not show it
        return 1.0
    multiples = (values / step).round() if np.abs(values).max() < 100 * step else None
    if multiples is None:  # the step is known too roughly to count from 0
        counted = np.append(0, (np.diff(values) / step).round().cumsum())
        multiples = (values * counted[-1] / np.ptp(values)).round()
    step = values @ multiples / max(multiples @ multiples, 1)
    fits = step > 0 and np.abs(values - step * multiples).max() < 0.02 * step
    return float(f"{step:.7g}") if fits else 1.0


def _filled(blocks: np.ndarray) -> np.ndarray:
    """A missing pixel takes the value of one nearby, which keeps the variance."""
    for shift in ((1, 2), (-2, 1), (3, -2), (-4, -5), (8, 7)):
        if not (missing := np.isnan(blocks)).any():
            return blocks
        blocks = np.where(missing, np.roll(blocks, shift, axis=(2, 3)), blocks)
    return np.where(np.isnan(blocks), np.nanmean(blocks, axis=(2, 3), keepdims=True), blocks)


def _band_powers(spectrum: np.ndarray) -> np.ndarray:
    """(blocks, 25): the mean power in each band, and last at all fine frequencies.

    One product for each block is too small to wake BLAS's threads. Those would spin for a tenth of
    a second, on the cores that the estimate needs next.
    """
    return (np.square(spectrum).reshape(-1, 1, SIDE**2) @ _AVERAGES)[:, 0]


def _detail(spectrum: np.ndarray) -> np.ndarray:
    return np.asarray(_COSINES.T @ (spectrum * (1 - _COARSE)) @ _COSINES).reshape(-1, SIDE**2)


def _moments(detail: np.ndarray) -> np.ndarray:
    """(2, blocks): the third and the fourth, in units of the deviation."""
    standard = detail / np.sqrt((detail * detail).mean(axis=1, keepdims=True) + 1e-8)
    cubes = standard * standard * standard
    return np.stack([cubes.mean(axis=1), (cubes * standard).mean(axis=1)])


def _shape_of_noise(spectrum: np.ndarray, coarse: np.ndarray) -> list[np.ndarray]:
    """The skewness and kurtosis of the fine detail, and how its square follows the brightness."""
    detail = _detail(spectrum)
    squares, (third, fourth) = detail * detail, _moments(detail)
    variance = squares.mean(axis=1) + 1e-8
    spread = (coarse * coarse).mean(axis=1) + 0.05 * variance
    return [
        np.arcsinh(third),
        np.log(fourth / 3 + 1e-2),
        np.arcsinh((squares * coarse).mean(axis=1) / spread),
        4 * np.log(np.abs(detail).mean(axis=1) / np.sqrt(variance) + 1e-2) + 0.9,
    ]


def statistics(blocks: np.ndarray) -> BlockStatistics:
    """Of (blocks, 1 or 2 frames, 16, 16), in float64."""
    blocks, paired = _filled(blocks), blocks.shape[1] > 1
    pixels = blocks[:, 0].reshape(-1, SIDE**2)
    means, least, most = pixels.mean(axis=1), pixels.min(axis=1), pixels.max(axis=1)
    scale = float(np.median(most - least))  # brings the squares below into float32's range
    centred = ((blocks[:, 0] - means[:, None, None]) / scale).astype(np.float32)
    spectrum = _COSINES @ centred @ _COSINES.T
    typical = np.median(_band_powers(spectrum)[:, -1]) + 1e-8
    spectrum /= np.sqrt(typical)
    dark, unit = float(np.quantile(means, 0.1)), scale * math.sqrt(typical)

    squares = np.square(spectrum).reshape(-1, SIDE**2)
    bands = _band_powers(spectrum) + 1e-4
    fine, deviation = bands[:, -1], unit * np.sqrt(squares.mean(axis=1) + 1e-8)
    coarse = (_COSINES.T @ (spectrum * _COARSE) @ _COSINES).reshape(-1, SIDE**2)
    level, cumulants = (means - dark) / unit, _moments(_detail(spectrum)).T - [0, 3]
    within = [
        *np.log(bands[:, :-1] / fine[:, None]).T / 2,
        np.log(fine) / 2,
        np.log(squares[:, _FINE] / fine[:, None] + 0.02).mean(axis=1) * 2
        + 1.9,  # a lattice's peaks
        *_shape_of_noise(spectrum, coarse),
        np.arcsinh(level) / 2,
        np.arcsinh((least - dark) / unit) / 2,
        np.log((means - least) / deviation + 1e-2),
        np.log((most - means) / deviation + 1e-2),
        np.sqrt((pixels == least.min()).mean(axis=1)),
        np.sqrt((pixels == most.max()).mean(axis=1)),
    ]
    between, changed = [np.zeros_like(fine)] * (FEATURES - len(within)), fine
    if paired:
        difference = ((blocks[:, 1] - blocks[:, 0]) / (unit * math.sqrt(2))).astype(np.float32)
        spectrum = _COSINES @ difference @ _COSINES.T
        bands = _band_powers(spectrum) + 1e-4
        changed = bands[:, -1]
        between = [
            *np.log(bands[:, :-1] / changed[:, None]).T / 2,
            np.arcsinh(2 * np.log(changed / fine)),
            *_shape_of_noise(spectrum, coarse),
        ]
    values = np.unique(pixels[:: math.ceil(len(pixels) / 16)])
    return BlockStatistics(
        dark,
        unit,
        float(np.diff(values).min()) / unit,
        bool((pixels == pixels.round()).all()),
        paired,
        level.astype(np.float32),
        ((least - dark) / unit).astype(np.float32),
        np.stack([fine, changed], axis=1),
        np.stack(within + between, axis=1, dtype=np.float32).clip(-8, 8),
        np.stack(
            [
                np.median(np.square(spectrum).reshape(-1, SIDE**2)[:, part], axis=1)
                for part in (_FINE, _BANDS[-1])
            ],
            axis=1,
        )
        / 0.455,
        cumulants,
        _lattice(np.unique(pixels) if len(values) < 8 else values),
        float((pixels == 0).mean()),
    )
