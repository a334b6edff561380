"""The PSFs near a stated one, along the few ways in which real instruments differ from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from . import cleaning

_WIDTHS = tuple(round(0.955**step, 3) for step in range(1, 17))
_SAMPLED = 1.4  # pixels at half maximum; a narrower PSF would ring if it were resampled
_CORE = 0.05  # of the peak; what is fainter is haze
# Each ladder leads away from the stated PSF. The data can only show one that is too wide or hazy.
Ladder = tuple[str, tuple[float, ...]]
_OPTICAL: list[Ladder] = [
    ("apodisation", (0.7, 1.4, 2.2, 3.2, 4.5)),
    ("spherical", (0.5, 1.0, 1.5, 2.2)),
    ("spherical", (-0.5, -1.0, -1.5, -2.2)),
]
_HAZE: Ladder = ("haze", (0.7, 0.45, 0.25, 0.12, 0.05, 0.02))
_PHRASES = {
    "apodisation": "a pupil amplitude of exp(-{:g} rho^2)",
    "spherical": "{:g} waves of spherical aberration",
    "haze": "{:.0%} of its haze",
    "width": "{:.0%} of its width",
    "length": "{:.0%} of its length in depth",
}


@dataclass(frozen=True, eq=False)
class Family:
    """`optics` gives the kernel for an apodisation and a spherical aberration, if it is computed.

    `sizes` are the pixels' along (Z, Y, X) in µm, if they are known.
    """

    stated: np.ndarray
    optics: Callable[..., np.ndarray] | None = None
    sizes: tuple[float, ...] | None = None

    @property
    def ladders(self) -> list[Ladder]:
        deep = len(self.stated) > 1
        length, *across = cleaning.widths_of(self.stated)
        steps = _WIDTHS[1::2] if deep else _WIDTHS
        sizes = {"width": min(across), "length": length if deep else 0}
        widths = [(name, steps) for name, size in sizes.items() if size > _SAMPLED]
        return [*(_OPTICAL[: 3 if deep else 1] if self.optics else ()), *widths, _HAZE]

    def kernel(self, changes: Mapping[str, float]) -> np.ndarray:
        """Of sum 1, in the stated one's shape."""
        optical = {name: changes[name] for name, _ in _OPTICAL if name in changes}
        psf = self.optics(**optical) if self.optics and optical else self.stated
        if "haze" in changes:
            core = ndimage.gaussian_filter(1.0 * (psf > _CORE * psf.max()), 1)
            psf = psf * (changes["haze"] + (1 - changes["haze"]) * (2 * core).clip(max=1))
        ratios = [1 / changes.get(name, 1) for name in ("length", "width", "width")]
        psf = cleaning.on_pixels(psf, ratios, []) if max(ratios) > 1 else psf
        return cleaning.in_shape(psf, self.stated.shape)

    def described(self, changes: Mapping[str, float]) -> str:
        """What was changed, and the widths before and after."""
        flat, scale = len(self.stated) == 1, 1000 * np.array(self.sizes) if self.sizes else 1
        before, after = (
            " x ".join(f"{width:.{0 if self.sizes else 1}f}" for width in widths[flat:])
            for widths in np.multiply(
                [*map(cleaning.widths_of, (self.stated, self.kernel(changes)))], scale
            )
        )
        listed = ", ".join(_PHRASES[name].format(value) for name, value in changes.items())
        return f"{listed}: {after} {'nm' if self.sizes else 'pixels'} wide, and not {before}"
