"""The settings that describe the point spread function (PSF)."""

import os
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from .fields import NonNegative, Number, Positive, Section, as_number, expecting

MICROSCOPES = ("widefield", "confocal", "two-photon")
IMMERSIONS = {"air": 1.0, "water": 1.333, "silicone": 1.406, "glycerol": 1.46, "oil": 1.515}
NO_PSF = (
    "deconvolution needs a PSF: set psf.file to an image of a bead or a star, psf.fwhm to a "
    "Gaussian's width, or psf.microscope to widefield, confocal or two-photon"
)
_WIDTH = re.compile(r"([-+]?[\d.]+(?:e[-+]?\d+)?) *(|[nuµμm]m|microns?|arcsec|arcmin|deg)")


def _listed(value: Any) -> Any:
    """One value, a list, or text with commas, as a flag gives it."""
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    return value if value is None or isinstance(value, list | tuple) else [value]


def _files(value: Any) -> Any:
    names = [value] if isinstance(value, str | os.PathLike) else value
    if not isinstance(names, list | tuple):
        return names
    return [os.fspath(name) if isinstance(name, os.PathLike) else name for name in names]


def width_and_unit(width: float | str) -> tuple[float, str]:
    """The unit is empty for pixels."""
    match = _WIDTH.fullmatch(str(width).strip())
    if not match or not (as_number(match[1]) or 0) > 0:
        raise ValueError("must be positive, in pixels or with a unit, as in 2.5, 250nm or 1arcsec")
    return float(match[1]), match[2]


def _widths(value: Any) -> Any:
    if isinstance(value, str) and re.fullmatch(r"\d+,\d+ *[a-zµμ]*", value.strip()):
        raise ValueError("may be one number or two: write a decimal point, or a list as in [2, 5]")
    parsed = [width_and_unit(width) for width in _listed(value) or ()]
    return [f"{size}{unit}" if unit else size for size, unit in parsed] or None


def _immersion(value: Any) -> Any:
    return IMMERSIONS.get(value.lower(), value) if isinstance(value, str) else value


_Nanometres = Annotated[
    Annotated[tuple[Annotated[Number, Field(ge=150, le=3000)], ...], Field(min_length=1)] | None,
    BeforeValidator(_listed),
    expecting("in nm, such as 520, or a list with one for each channel"),
]


_Index = Annotated[
    Annotated[Number, Field(ge=1, le=2)] | None,
    BeforeValidator(_immersion),
    expecting(f"a refractive index, or one of {', '.join(IMMERSIONS)}"),
]


class PsfConfig(Section):
    file: Annotated[
        Annotated[tuple[str, ...], Field(min_length=1)] | None,
        BeforeValidator(_files),
        expecting("a file, or a list with one for each channel"),
    ] = None
    offset: Annotated[Number | Literal["auto"], expecting("a number or 'auto'")] = "auto"
    fwhm: Annotated[
        Annotated[tuple[float | str, ...], Field(max_length=3)] | None, BeforeValidator(_widths)
    ] = None
    microscope: Literal["auto", "widefield", "confocal", "two-photon"] | None = None
    na: Annotated[Number, Field(gt=0, le=1.8)] | None = None
    wavelength: _Nanometres = None
    excitation: _Nanometres = None
    immersion: _Index = None
    sample_index: _Index = None
    depth: NonNegative | None = None
    pinhole: Annotated[Number, Field(gt=0, le=20)] | None = None
    pixel_size: Annotated[
        Annotated[tuple[Positive, ...], Field(min_length=1, max_length=3)] | None,
        BeforeValidator(_listed),
        expecting("in µm: one number for X and Y, or [Y, X], or [Z, Y, X]"),
    ] = None
    fit: bool = True

    @property
    def has_optics(self) -> bool:
        return any((self.microscope, self.na, self.wavelength, self.immersion))

    @property
    def is_given(self) -> bool:
        return bool(self.file or self.fwhm or self.has_optics)

    @model_validator(mode="after")
    def _one_kind(self) -> "PsfConfig":
        if sum(map(bool, (self.file, self.fwhm, self.has_optics))) > 1:
            raise ValueError("give a file, a width or the optics, and not two of them")
        return self


def psf_settings(psf: Any) -> dict[str, Any] | None:
    """The keys of `psf` that this short form stands for, or None if it is an array or arrays."""
    if isinstance(psf, Mapping):
        return dict(psf)
    parts = list(psf) if isinstance(psf, list | tuple) else [psf]
    if not all(isinstance(part, str | os.PathLike) or _is_number(part) for part in parts):
        return None
    if len(parts) == 1 and parts[0] in ("auto", *MICROSCOPES):
        return {"microscope": parts[0]}
    widths = [width for part in parts for width in str(part).split(",")]
    if all(map(_is_number, parts)) or all(_WIDTH.fullmatch(width.strip()) for width in widths):
        return {"fwhm": widths}
    return {"file": parts}


def _is_number(value: Any) -> bool:
    return (
        not getattr(value, "ndim", 0)
        and not isinstance(value, str)
        and as_number(value) is not None
    )
