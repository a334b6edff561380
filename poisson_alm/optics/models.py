"""PSFs from a formula: a Gaussian, and a microscope's by Richards and Wolf's integral."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.signal import fftconvolve

_WIDEST = 48  # pixels from the centre, unless the core needs more
_DEEPEST = 32  # planes


def gaussian(widths: Sequence[float]) -> np.ndarray:
    """With these full widths at half maximum along (Z, Y, X), in pixels. 0 is one plane."""
    psf = np.ones(())
    for width in widths:
        radius = math.ceil(2 * width)
        places = np.arange(-radius, radius + 1)
        psf = np.multiply.outer(psf, 0.5 ** (2 * places / max(width, 1e-3)) ** 2)
    return psf


class Microscope(NamedTuple):
    """Wavelengths are in nm, and the pinhole's diameter is in Airy units.

    Attributes:
        sample_index: the sample's refractive index, if it is not the immersion's.
        depth: of the focus in the sample, in µm.
        apodisation: the a by which the pupil's amplitude falls as exp(-a rho^2).
        spherical: the waves of rho^4 in the pupil's phase.
    """

    kind: str
    na: float
    immersion: float
    wavelength: float
    excitation: float
    pinhole: float
    sample_index: float | None = None
    depth: float = 0.0
    apodisation: float = 0.0
    spherical: float = 0.0

    def __str__(self) -> str:
        text = f"{self.kind}, NA {self.na:.3g}, immersion {self.immersion:.4g}"
        if self.kind != "two-photon":
            text += f", {self.wavelength:.0f} nm"
        if self.kind != "widefield":
            text += f", excited at {self.excitation:.0f} nm"
        if self.kind == "confocal":
            text += f", pinhole {self.pinhole:.2g} AU"
        if self.sample_index:
            text += f", {self.depth:g} µm deep in an index of {self.sample_index:.4g}"
        return text

    @lru_cache(maxsize=8)  # noqa: B019 - for the next file of a folder
    def psf(self, steps: tuple[float, ...]) -> np.ndarray:
        """On pixels of these sizes along (Z, Y, X), in µm. A step of 0 in Z gives the focal plane.

        The light is not polarised. A camera's pixel gathers the light on its area.
        """
        step, *across = (1000 * size for size in steps)
        wavelength = self.excitation if self.kind == "two-photon" else self.wavelength
        airy = 1.22 * wavelength / self.na  # the disc's diameter
        cosine = math.sqrt(1 - (self.na / self.immersion) ** 2)
        axial = wavelength / (self.immersion * (1 - cosine))  # from the focus to the first zero
        if is_wide := self.kind == "widefield":
            planes = min(math.ceil(8 * axial / step), _DEEPEST) if step else 0
            reach = 6 * airy + planes * step * math.sqrt(1 - cosine**2) / cosine
        else:
            planes = min(math.ceil(2.5 * axial / step), _DEEPEST) if step else 0
            reach = (1 + self.pinhole) * airy
        reach = min(reach, max(_WIDEST * min(across), 1.5 * airy))
        radii, fine = [math.ceil(reach / size) for size in across], airy / 32
        distances = fine * np.arange(math.hypot(*np.multiply(radii, across) + across) / fine + 2)
        depths = self._focus(wavelength, axial) + step * np.arange(-planes, planes + 1)
        profile = self._intensity(wavelength, distances, depths)
        if self.kind == "two-photon":
            profile *= profile
        elif self.kind == "confocal":
            profile = _through_pinhole(profile, 16 * self.pinhole)
            profile *= self._intensity(self.excitation, distances, depths)
        parts = [math.ceil(size / fine) if is_wide else 1 for size in across]
        return _on_pixels(profile, radii, np.divide(across, fine), parts)

    def _focus(self, wavelength: float, axial: float) -> float:
        """The depth of the brightest plane, which an aberration moves."""
        if not (self.spherical or (self.sample_index and self.depth)):
            return 0.0
        depths = np.linspace(-1, 1, 801) * (3 * axial + 1000 * self.depth)
        return float(depths[self._intensity(wavelength, np.zeros(1), depths).argmax()])

    def _intensity(self, wavelength: float, radii: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """(depths, radii), through one interface as in Török et al., JOSA A 12, 325 (1995)."""
        k, index = 2 * np.pi / wavelength, self.sample_index or self.immersion
        widest = math.asin(min(self.na, index) / self.immersion)  # beyond it, no light gets in
        turns = k * self.na * (radii[-1] + abs(depths).max() + 1000 * self.depth)
        nodes, weights = special.roots_legendre(32 * min(math.ceil(turns / 64) + 1, 64))
        angles = widest * (nodes + 1) / 2
        sine, cosine = np.sin(angles), np.cos(angles)
        inner_sine = self.immersion * sine / index
        inner = np.sqrt(1 - inner_sine**2)
        s = 2 * self.immersion * cosine / (self.immersion * cosine + index * inner)
        p = 2 * self.immersion * cosine / (index * cosine + self.immersion * inner)
        rho = self.immersion * sine / self.na
        path = np.outer(depths, self.immersion * cosine)
        path += 1000 * self.depth * (index * inner - self.immersion * cosine)
        pupil = np.exp(1j * (k * path + 2 * np.pi * self.spherical * rho**4))
        pupil *= weights * sine * np.sqrt(cosine) * np.exp(-self.apodisation * rho**2)
        argument = k * self.immersion * np.outer(sine, radii)
        first, second = special.j0(argument), special.j1(argument)
        third = np.divide(2 * second, argument, np.ones_like(first), where=argument > 0) - first
        terms = ((s + p * inner, first), (2**0.5 * p * inner_sine, second), (s - p * inner, third))
        return np.sum([abs((pupil * part) @ bessel) ** 2 for part, bessel in terms], axis=0)


def _through_pinhole(profile: np.ndarray, radius: float) -> np.ndarray:
    """Radial profiles, convolved with a disc whose radius is in their samples."""
    length, inside = profile.shape[1], math.ceil(radius)
    y, x = np.ogrid[-inside : inside + 1, -inside : length + inside]
    hole = (radius + 0.5 - np.hypot(y, y.T)).clip(0, 1)
    strips = np.array([np.interp(np.hypot(y, x), range(length), line) for line in profile])
    return np.asarray(fftconvolve(strips, hole[None], "valid")[:, 0].clip(min=0))


def _on_pixels(
    profile: np.ndarray, radii: Sequence[int], sizes: np.ndarray, parts: Sequence[int]
) -> np.ndarray:
    """Radial profiles, averaged over `parts` points along each side of a pixel."""
    y, x = (
        ((np.arange(n * (radius + 1)) + 0.5) / n - 0.5) * size
        for n, radius, size in zip(parts, radii, sizes, strict=True)
    )
    below, share = np.divmod(np.hypot(y[:, None], x).ravel(), 1)
    rows, columns = np.arange(len(y)) // parts[0], np.arange(len(x)) // parts[1]
    pixel = np.tile((rows[:, None] * (radii[1] + 1) + columns).ravel(), 2)
    weights = sparse.coo_array(
        (np.r_[1 - share, share], (pixel, np.r_[below, below + 1].astype(int)))
    )
    quadrant = (weights @ profile.T[: weights.shape[1]]).T.reshape(len(profile), radii[0] + 1, -1)
    return np.pad(quadrant, ((0, 0), (radii[0], 0), (radii[1], 0)), "reflect")
