"""The shape of a point source: concentric Gaussians, integrated over each pixel."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares

from ..._kernels import fast_kernel

NARROWEST = 0.2  # pixels; nearly all the light is then in one
PARAMETERS = 7  # of a spot: its total, its z, y and x, and the logarithm of its stretch along each
_WIDEST_WINDOW = 24  # pixels from the centre


@dataclass(frozen=True, eq=False)
class Shape:
    """A core and its wings.

    Attributes:
        shares: of the light in each Gaussian.
        widths: their standard deviations along Z, Y and X. Z is 0 where there is no depth.
        total_variance: what the doubt about a learned shape adds to a total's relative variance.
    """

    shares: np.ndarray
    widths: np.ndarray
    total_variance: float = 0.0

    @classmethod
    def gaussian(cls, widths: np.ndarray) -> "Shape":
        return cls(np.ones(1), np.array([widths], float))

    @classmethod
    def of_psf(cls, psf: np.ndarray) -> "Shape":
        """The three Gaussians that are nearest to a (d, h, w) kernel, its faint wings included."""
        deep, centre = len(psf) > 1, np.unravel_index(psf.argmax(), psf.shape)
        z, y, x = centre
        lines = [psf[:, y, x], psf[z, :, x], psf[z, y, :]]
        start = np.array([line.sum() / line.max() for line in lines]) / math.sqrt(2 * math.pi)
        weights = 1 / np.sqrt(psf.ravel() + 1e-3 * psf.max())

        def shape(values: np.ndarray) -> "Shape":
            shares, widths = np.exp(values[:3]), np.exp(values[3:12]).reshape(3, 3)
            return cls(shares / shares.sum(), widths * (deep, 1, 1))

        def misfit(values: np.ndarray) -> np.ndarray:
            light = shape(values).light(np.r_[1, values[12:], 0, 0, 0][None], psf.shape)
            return (light - psf.ravel()) * weights

        widths = np.outer((0.7, 1.2, 3), start)
        first = np.r_[np.log((0.3, 0.6, 0.1)), np.log(widths).ravel(), centre]
        found = least_squares(misfit, first, bounds=(first - 6, first + 6), max_nfev=40)
        return shape(found.x)

    @cached_property
    def core(self) -> np.ndarray:
        """The widths of the one Gaussian that is the best filter for it."""
        widths = np.maximum(self.widths, NARROWEST)
        pairs = np.sqrt((widths[:, None] ** 2 + widths**2) / 2)
        overlaps = np.outer(self.shares, self.shares) / pairs.prod(axis=-1)
        return np.tensordot(overlaps, pairs, 2) / overlaps.sum()

    @cached_property
    def reach(self) -> np.ndarray:
        """How many pixels a fit looks to either side."""
        return np.ceil(self.core * (3, 4.5, 4.5)).clip((2, 5, 5), _WIDEST_WINDOW).astype(int)

    def light(self, spots: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
        """Of (n, PARAMETERS) spots together, at the pixels of a window, flattened."""
        return spots[:, 0] @ self.derivatives(spots, size, 1)[:, 0]

    def derivatives(self, spots: np.ndarray, size: tuple[int, ...], count: int) -> np.ndarray:
        """(n, count, pixels): of each spot's light by its first parameters."""
        out = np.zeros((len(spots), count, *size))
        profiles = np.empty((3, 3, max(size)))
        _add_derivatives(np.ascontiguousarray(spots), self.shares, self.widths, profiles, out)
        return out.reshape(len(spots), count, math.prod(size))


@fast_kernel
def _fill_profile(centre: float, width: float, length: int, out: np.ndarray) -> None:
    """A Gaussian's light in each pixel, and its derivatives by the centre and the log width."""
    below = density = edge = 0.0
    for pixel in range(-1, length):
        next_edge = (pixel + 0.5 - centre) / width
        next_below = math.erf(next_edge / math.sqrt(2)) / 2
        next_density = math.exp(-next_edge * next_edge / 2) / math.sqrt(2 * math.pi)
        if pixel >= 0:
            out[0, pixel] = next_below - below
            out[1, pixel] = (density - next_density) / width
            out[2, pixel] = edge * density - next_edge * next_density
        below, density, edge = next_below, next_density, next_edge


@fast_kernel
def _add_derivatives(
    spots: np.ndarray, shares: np.ndarray, widths: np.ndarray, profiles: np.ndarray, out: np.ndarray
) -> None:
    size = out.shape[2:]
    for spot in range(len(spots)):
        for part in range(len(shares)):
            for axis in range(3):
                width = max(widths[part, axis] * math.exp(spots[spot, 4 + axis]), 1e-3)
                _fill_profile(spots[spot, 1 + axis], width, size[axis], profiles[axis])
            for by in range(out.shape[1]):
                order, along = (by + 2) // 3, (by - 1) % 3
                scale = shares[part] * (spots[spot, 0] if by else 1.0)
                deep = profiles[0, order * (along == 0)]
                down = profiles[1, order * (along == 1)]
                across = profiles[2, order * (along == 2)]
                for z in range(size[0]):
                    for y in range(size[1]):
                        factor = scale * deep[z] * down[y]
                        for x in range(size[2]):
                            out[spot, by, z, y, x] += factor * across[x]
