"""The PSF of each of an image's planes, from arrays or from the `psf` settings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..config import Config
from ..config.psf import NO_PSF, PsfConfig, width_and_unit
from ..errors import InputError
from ..io import Header, Image, open_image
from ..io.source import assemble, header_of
from ..io.units import Step, pixel_steps
from . import cleaning, models
from .families import Family

_LARGEST = 2**27  # voxels
_MOST_RESAMPLING = 30.0


class Psfs(NamedTuple):
    """`kernels` has the shape (..., d, h, w), and broadcasts to the image's leading axes.

    `depth` is the leading axis that a 3-D PSF blurs along. There is a line of `descriptions` and
    one of the `families` for each PSF, and `changes` says what had to be done to it.
    """

    kernels: np.ndarray
    depth: int | None
    descriptions: list[str]
    changes: list[str]
    families: list[Family]
    fitted: bool = False


class _Found(NamedTuple):
    psf: np.ndarray
    name: str
    done: Sequence[str] = ()
    optics: Callable[..., np.ndarray] | None = None


@dataclass(frozen=True)
class Target:
    """The image that is blurred.

    Attributes:
        shape: as planes (..., H, W).
        depth: the leading axis that may be its depth.
    """

    shape: tuple[int, ...]
    header: Header | None
    depth: int | None

    def channel_axis(self, deep: bool, count: int) -> int:
        """In an array it comes just before the axes that are blurred."""
        others = [a for a in range(len(self.shape) - 2) if not (deep and a == self.depth)]
        letters = self.header.plane_axes if self.header else ""
        named = [axis for axis in others if letters[axis : axis + 1] in ("C", "S", "E")]
        unnamed = [axis for axis in others if letters[axis : axis + 1] in ("", "Q")][-1:]
        for axis in named or unnamed:
            if self.shape[axis] == count:
                return axis
        have = self.shape[(named or unnamed)[0]] if named or unnamed else 1
        raise InputError(f"there are PSFs for {count} channels, and the image has {have}")


def choose(arrays: Sequence[Any], config: Config, target: Target) -> Psfs:
    """`arrays` are NumPy arrays or `Image`s. If there are none, the config describes the PSF."""
    settings, sizes = config.psf, _pixel_sizes(config.psf, target.header)
    found: list[_Found] = []
    for image in [*arrays] or [_read(name, config) for name in settings.file or ()]:
        found += _measured(image, settings, target, sizes)
    if not found and settings.fwhm:
        found = [_Found(models.gaussian(_widths(settings.fwhm, sizes, target)), "a Gaussian")]
    elif not found and settings.has_optics:
        header, deep = target.header, target.depth is not None and "Z" in sizes
        for axis in "ZYX"[not (target.depth is not None and header and header.has_named_depth) :]:
            if axis not in sizes or sizes[axis].unit != "µm":
                raise InputError(
                    f"the pixel size along {axis} is not known: set psf.pixel_size, in µm"
                )
        spacing = (sizes["Z"].size if deep else 0, sizes["Y"].size, sizes["X"].size)
        is_section = bool(header and header.metadata.get("rows_are_depth"))
        for microscope in _microscopes(settings, header):
            optics = partial(_computed, microscope, spacing, is_section)
            found.append(_Found(optics(), str(microscope), optics=optics))
    elif not found:
        raise InputError(NO_PSF)

    deep = any(len(one.psf) > 1 for one in found)
    field = (target.shape[target.depth or 0] if deep else 1, *target.shape[-2:])
    kernels, descriptions, changes = [], [], []
    for number, (psf, name, done, _) in enumerate(found):
        widths = cleaning.widths_of(psf)[not deep :]
        width = " x ".join(f"{width:.1f}" for width in widths)
        if any(w > n > 1 for w, n in zip(widths, field[not deep :], strict=True)):
            raise InputError(
                f"the PSF is {width} pixels wide at half its maximum, which is wider than the "
                "image: check its units, and that it and the image are not swapped"
            )
        psf = cleaning.trimmed(psf, field)
        kernels.append(psf)
        label = f"the PSF of channel {number}" if len(found) > 1 else "the PSF"
        shape = " x ".join(map(str, psf.shape[not deep :]))
        descriptions.append(f"{label}: {name}, {shape} pixels, {width} wide at half maximum")
        if done:
            changes.append(f"{label}: {'; '.join(done)}")
    size, leading = np.max([psf.shape for psf in kernels], axis=0), [1] * (len(target.shape) - 2)
    padded = [cleaning.in_shape(psf, size) for psf in kernels]
    steps = tuple(sizes[a].size if a in sizes and sizes[a].unit == "µm" else 0 for a in "ZYX")
    known = steps if all(steps[not deep :]) else None
    families = [Family(psf, one.optics, known) for psf, one in zip(padded, found, strict=True)]
    if len(kernels) > 1:
        leading[target.channel_axis(deep, len(kernels))] = len(kernels)
    shaped = np.reshape(padded, (*leading, *size))
    return Psfs(shaped, target.depth if deep else None, descriptions, changes, families)


def _computed(
    microscope: models.Microscope, steps: tuple[float, ...], is_section: bool, **changes: Any
) -> np.ndarray:
    """In an XZ scan, the rows run along the depth and any planes along Y."""
    microscope = microscope._replace(**changes)
    if not is_section:
        return microscope.psf(steps)
    psf = microscope.psf((steps[1], steps[0] or steps[2], steps[2])).swapaxes(0, 1)
    return psf if steps[0] else psf[None, len(psf) // 2]


def _pixel_sizes(settings: PsfConfig, header: Header | None) -> dict[str, Step]:
    given = settings.pixel_size or ()
    given = given * 2 if len(given) == 1 else given
    own = {axis: Step(size, "µm") for axis, size in zip("XYZ", given[::-1], strict=False)}
    return (header.pixel_sizes if header else {}) | own


def _read(name: str, config: Config) -> Image:
    with open_image(name, None, config.limits) as (header, frames):
        if np.prod(header.shape, dtype=float) > _LARGEST:
            raise InputError(f"the PSF {name} has shape {header.shape}: crop it around one bead")
        return Image(assemble(frames, header), header.axes, dict(header.metadata))


def _measured(
    image: Image | np.ndarray, settings: PsfConfig, target: Target, sizes: dict[str, Step]
) -> list[_Found]:
    """One for each of its channels."""
    header = header_of(image) if isinstance(image, Image) else None
    values = header.as_planes(image.data) if header else np.atleast_2d(image)  # type: ignore[arg-type]
    values = np.ma.filled(np.ma.asarray(values, float), np.nan)
    letters = header.plane_axes if header else "Q" * (values.ndim - 2)
    long = [axis for axis, length in enumerate(values.shape[:-2]) if length > 1]
    channels = [axis for axis in long if letters[axis] in "CSE"] or long[:-1]
    if not values.size or len(channels) > 1 or len(long) - len(channels) > 1:
        raise InputError(
            f"the PSF has shape {values.shape}: it must be (Y, X) or (Z, Y, X), or a list of those"
        )
    values = np.moveaxis(values, channels[0], 0) if channels else values[None]
    own = header.pixel_sizes if header else {}
    ratios = [_ratio(axis, own.get(axis), sizes.get(axis)) for axis in "ZYX"]
    found = []
    for psf in values.reshape(len(values), -1, *values.shape[-2:]):
        done: list[str] = []
        psf = cleaning.cleaned(psf, settings.offset, done)
        if len(psf) > 1 and target.depth is None:
            if "Z" not in letters:
                raise InputError(
                    f"the PSF has {len(psf)} planes, and the image has no depth: give the PSF's "
                    "focal plane, or a list with a PSF for each channel, or set stack.along"
                )
            psf = psf[None, round(cleaning.centre_of(psf)[0])]
            done.append("the image has no depth, so its focal plane is used")
        name = "as given" if abs(psf.sum() - 1) < 1e-3 else f"divided by its sum of {psf.sum():.4g}"
        along = [ratio if n > 1 else 1 for ratio, n in zip(ratios, psf.shape, strict=True)]
        found.append(_Found(cleaning.on_pixels(psf, along, done), name, done))
    return found


def _ratio(axis: str, own: Step | None, image: Step | None) -> float:
    """The image's pixel size over the PSF's; 1 unless both are known."""
    if not (own and image) or own.unit != image.unit or abs(image.size / own.size - 1) < 0.005:
        return 1
    if not 1 / _MOST_RESAMPLING < image.size / own.size < _MOST_RESAMPLING:
        raise InputError(
            f"along {axis} the PSF's pixels are {own.size:.3g} {own.unit} and the image's "
            f"{image.size:.3g} {image.unit}: correct one file's calibration, or set psf.pixel_size"
        )
    return image.size / own.size


def _widths(given: Sequence[float | str], sizes: dict[str, Step], target: Target) -> list[float]:
    if len(given) == 3 and target.depth is None:
        raise InputError("psf.fwhm has a width along Z, and the image has no depth")
    widths = [0.0] * 3
    for place, width in enumerate([*given] * (2 if len(given) == 1 else 1), -max(len(given), 2)):
        axis, (size, unit) = "ZYX"[place], width_and_unit(width)
        if unit:
            step = pixel_steps({axis: (size, unit)})[axis]
            if axis not in sizes or sizes[axis].unit != step.unit:
                raise InputError(
                    f"psf.fwhm is in {unit}, and the pixel size along {axis} is not known in such "
                    "units: give the width in pixels, or set psf.pixel_size"
                )
            size = step.size / sizes[axis].size
        if size > max(target.shape[-2:] if place > -3 else target.shape):
            raise InputError(
                f"psf.fwhm is {size:.4g} pixels along {axis}: that is wider than the image"
            )
        widths[place] = size
    return widths


def _microscopes(settings: PsfConfig, header: Header | None) -> list[models.Microscope]:
    """One for each channel, or one for all. The settings come before the file's metadata."""
    known = (header.metadata.get("optics") if header else None) or [{}]
    lists = [part for part in (settings.wavelength, settings.excitation) if part]
    count = max([len(known), *map(len, lists)])
    if any(len(part) not in (1, count) for part in lists):
        raise InputError(
            f"psf.wavelength and psf.excitation need one value, or one for each of {count} channels"
        )
    found = []
    for channel in range(count):
        values: dict[str, Any] = dict(known[channel % len(known)])
        for key, value in settings:
            value = value[channel % len(value)] if isinstance(value, tuple) else value
            values |= {key: value} if value not in (None, "auto") else {}
        # Only two photons together give light of a shorter wavelength than their own.
        is_nonlinear = values.get("excitation", 0) > 1.2 * values.get("wavelength", np.inf)
        if is_nonlinear and settings.microscope in (None, "auto"):
            values["microscope"] = "two-photon"
        values.setdefault("microscope", None if settings.microscope else "widefield")
        values.setdefault("immersion", 1.0 if values.get("na", 1) < 0.6 else None)
        light = "excitation" if values["microscope"] == "two-photon" else "wavelength"
        needed = ("microscope", "na", light, "immersion")
        if lacking := [f"psf.{key}" for key in needed if not values.get(key)]:
            raise InputError(
                f"the image's metadata do not give all optics: set {', '.join(lacking)}"
            )
        kind, na, wavelength, immersion = (values[key] for key in needed)
        if na >= immersion:
            raise InputError(
                f"an NA of {na:g} needs an immersion with a higher refractive index than "
                f"{immersion:g}: check psf.na and psf.immersion"
            )
        excitation, pinhole = values.get("excitation", 0.94 * wavelength), values.get("pinhole", 1)
        sample = values.get("sample_index"), values.get("depth", 0.0)
        found.append(
            models.Microscope(kind, na, immersion, wavelength, excitation, pinhole, *sample)
        )
    return found[:1] if len(set(found)) == 1 else found
