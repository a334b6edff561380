"""Where spots may be, and how significant one must be among so many places."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._kernels import in_threads
from .shape import PARAMETERS, Shape
from .window import Volume

_FINEST = 0.6  # pixels; narrower spots are no more numerous, for the pixels are their limit
_MARGIN = 1.8  # standard deviations by which a peak may underrate its fit
_SURROUND = 2.0  # the width of the filter for the ground, over that for the spot
_BAND = 1 << 21  # voxels that are filtered at a time


class Peaks(NamedTuple):
    """First guesses of the spots' parameters, highest score first."""

    spots: np.ndarray
    scores: np.ndarray


def threshold(size: np.ndarray, widths: np.ndarray, alpha: float) -> float:
    """The height that the likelihood ratio of noise exceeds somewhere with the chance `alpha`.

    That is the expected Euler characteristic of a smooth Gaussian field in a box (Worsley et al.,
    Human Brain Mapping 4, 1996), with its leading term for the volume, the faces and the edges.
    """
    lengths = (size - 1) / (np.maximum(widths, _FINEST) * 2 * math.sqrt(math.pi))
    measures, height = np.poly(-lengths), 4.0
    for _ in range(8):
        peaks = sum(measure * height ** (n - 1) for n, measure in enumerate(measures))
        height = math.sqrt(2 * math.log(max(peaks / math.sqrt(2 * math.pi) / alpha, 2)))
    return height


def peaks(volume: Volume, widths: np.ndarray, needed: float) -> Peaks:
    """The local maxima of a difference of Gaussians, whose fits may reach the `needed` height."""
    depth, height, width = volume.size
    widths = np.maximum(widths, _FINEST) * (depth > 1, 1, 1)
    rows, halo = max(_BAND // (depth * width), 64), math.ceil(3 * _SURROUND * widths[1]) + 1

    def band(first: int) -> np.ndarray:
        top = max(first - halo, 0)
        part = volume._replace(pixels=volume.pixels.map(lambda v: v[:, top : first + rows + halo]))
        found = _maxima(part, widths, max(needed - _MARGIN, 2))
        found[:, 2] += top
        return found[(found[:, 2] >= first) & (found[:, 2] < first + rows)]

    found = np.vstack(in_threads(band, range(0, height, rows)))
    found = found[np.argsort(-found[:, 4], kind="stable")]
    return Peaks(np.pad(found[:, :4], ((0, 0), (0, PARAMETERS - 4))), found[:, 4])


def _maxima(volume: Volume, widths: np.ndarray, least: float) -> np.ndarray:
    """Rows of total, z, y, x and score."""
    counts, exposure, background, variance = volume.pixels
    wider = widths * (1, _SURROUND, _SURROUND)

    def smooth(values: np.ndarray, widths: np.ndarray) -> np.ndarray:
        if not any(values.strides):
            return values[:1, :1, :1]
        return ndimage.gaussian_filter(values, widths, truncate=3)

    signal, exposed = counts - background, smooth(exposure, wider)
    around = smooth(signal, wider)
    reach = np.ceil(3 * wider).astype(int)
    unit = np.r_[1, reach, 0, 0, 0][None].astype(float)
    spot, ground = (Shape.gaussian(w).light(unit, tuple(2 * reach + 1)) for w in (widths, wider))
    with np.errstate(all="ignore"):
        contrast = smooth(signal, widths) / smooth(exposure, widths) - around / exposed
        noise = np.maximum(around, 0) + smooth(background, wider) + smooth(variance, wider)
        scores = contrast * exposed / np.sqrt(noise * np.float32(((spot - ground) ** 2).sum()))
    places = np.argwhere((scores > least) & (scores < np.inf))
    for offset in np.argwhere(np.ones((3, 3, 3))) - 1:
        beside = (places + offset).clip(0, volume.size - 1)
        own, other = contrast[*places.T], contrast[*beside.T]
        first_of_equals = (own == other) & (tuple(offset) >= (0, 0, 0))
        places = places[~(own <= other) | first_of_equals | (beside == places).all(axis=1)]
    totals = contrast[*places.T] / ((spot - ground) @ spot)
    return np.column_stack([totals, places, scores[*places.T]])
