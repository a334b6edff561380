"""PSFs from a formula: a Gaussian, and a microscope's by the psf-generator package."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve

from ..errors import InputError, install_line

_WIDEST = 48  # pixels from the centre, unless the core needs more
_DEEPEST = 32  # planes


def gaussian(widths: Sequence[float]) -> np.ndarray:
    """With these full widths at half maximum along (Z, Y, X), in pixels. 0 is one plane."""
    psf = np.ones(())
    for width in widths:
        places = np.arange(-(radius := math.ceil(2 * width)), radius + 1)
        psf = np.multiply.outer(psf, 0.5 ** (2 * places / max(width, 1e-3)) ** 2)
    return psf


@lru_cache(maxsize=8)
def microscope_psf(microscope: "Microscope", steps: tuple[float, ...]) -> np.ndarray:
    """Kept for the next file of a folder."""
    return microscope.psf(steps)


class Microscope(NamedTuple):
    """Wavelengths are in nm, and the pinhole's diameter is in Airy units."""

    kind: str
    na: float
    immersion: float
    wavelength: float
    excitation: float
    pinhole: float

    def __str__(self) -> str:
        text = f"{self.kind}, NA {self.na:.3g}, immersion {self.immersion:.4g}"
        text += f", {self.wavelength:.0f} nm"
        if self.kind == "confocal":
            text += f", excited at {self.excitation:.0f} nm, pinhole {self.pinhole:.2g} AU"
        return text

    def psf(self, steps: Sequence[float]) -> np.ndarray:
        """On pixels of these sizes along (Z, Y, X), in µm. A step of 0 in Z gives the focal plane.

        The sample has the immersion's refractive index, and the light is not polarised. A camera's
        pixel gathers the light on its area.
        """
        depth, *across = (1000 * step for step in steps)
        airy = 1.22 * self.wavelength / self.na  # the disc's diameter
        cosine = math.sqrt(1 - (self.na / self.immersion) ** 2)
        axial = self.wavelength / (
            self.immersion * (1 - cosine)
        )  # from the focus to the first zero
        confocal = self.kind == "confocal"
        planes = min(math.ceil((2.5 if confocal else 8) * axial / depth), _DEEPEST) if depth else 0
        reach = (1 + self.pinhole if confocal else 6) * airy
        reach += 0 if confocal else planes * depth * math.sqrt(1 - cosine**2) / cosine
        reach = min(reach, max(_WIDEST * min(across), 1.5 * airy))
        radii = [math.ceil(reach / step) for step in across]
        fine = airy / 16
        samples = math.ceil(math.hypot(*np.multiply(radii, across) + across) / fine)
        profile = self._intensity(self.wavelength, fine, samples, depth, planes)
        if confocal:
            inside = math.ceil(self.pinhole * airy / 2 / fine)
            y, x = np.ogrid[-inside : inside + 1, -inside : inside + 1]
            hole = (self.pinhole * airy / 2 / fine + 0.5 - np.hypot(y, x)).clip(0, 1)
            profile = fftconvolve(profile, hole[None], "same").clip(min=0)
            profile *= self._intensity(self.excitation, fine, samples, depth, planes)
        parts = [1 if confocal else math.ceil(step / fine) for step in across]
        y, x = (
            (np.arange(n * (2 * radius + 1)) + 0.5) * step / n - (radius + 0.5) * step
            for n, radius, step in zip(parts, radii, across, strict=True)
        )
        distance, line = np.hypot(y[:, None], x) / fine, profile[:, samples, samples:]
        shape = (2 * radii[0] + 1, parts[0], 2 * radii[1] + 1, parts[1])
        half = [np.interp(distance, range(len(p)), p).reshape(shape).mean((1, 3)) for p in line]
        return np.stack([*half[:0:-1], *half])

    def _intensity(
        self, wavelength: float, step: float, radius: int, depth: float, planes: int
    ) -> np.ndarray:
        """By Richards and Wolf's integral: the focal plane, and `planes` more on one side."""
        try:
            from psf_generator.propagators import VectorialSphericalPropagator
        except ModuleNotFoundError:
            raise InputError(f"a PSF from the optics needs: {install_line('optics')}") from None
        import torch

        side = 2 * radius + 1
        propagator = VectorialSphericalPropagator(
            n_pix_pupil=2 * max(32, 2 * radius // 3) + 1,
            n_pix_psf=side,
            e0x=1.0,
            e0y=1j,
            wavelength=wavelength,
            na=self.na,
            pix_size=step * (side - 1) / side,  # it spreads n samples over n pixels' width
            apod_factor=True,
            n_i=self.immersion,
            n_i0=self.immersion,
        )
        # It would also take planes on both sides of the focus, at steps a little larger than asked.
        phase = propagator.k * self.immersion * propagator.thetas.cos()
        found = []
        for plane in range(planes + 1):
            propagator.defocus_filters = torch.exp(1j * plane * depth * phase)[None]
            found.append(propagator.compute_focus_field()[0].abs().square().sum(0).numpy())
        return np.stack(found).astype(float)
