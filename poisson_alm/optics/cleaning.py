"""Making a measured PSF usable. Each step adds what it did to a list, for the user."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.interpolate import CubicSpline

from ..errors import InputError
from .beads import bead_of

_NEGLIGIBLE = 1e-7  # of the light: borders that hold less are cut off
# Wings fall by half or more from the middle of a side to the corner, and an offset does not fall.
_FLAT = 0.3
_MOST_NEGATIVE = 0.25  # of the peak


def cleaned(values: np.ndarray, offset: float | str, done: list[str]) -> np.ndarray:
    """A (d, h, w) array that is finite and not negative, without a camera's offset and noise."""
    if np.isnan(values).all():
        raise InputError("every value of the PSF is NaN: measure or export it again")
    if np.isinf(values).any():
        raise InputError("the PSF has infinite values")
    values = _unwrapped(values, done)
    level, noise = _ground(values)
    if level or noise or np.array_equal(values, values.round()):  # so it was measured
        values = bead_of(values, done)
        level, noise = _ground(values)
    missing = np.isnan(values)
    level = level if isinstance(offset, str) else offset
    psf = values - level
    if missing.any():
        near, cover = (ndimage.uniform_filter(p, 3) for p in (np.nan_to_num(psf), 1.0 - missing))
        psf = np.where(missing, np.where(cover > 0.5, near / cover.clip(0.5), 0), psf)
        done.append(f"{missing.sum():,} NaNs were filled in")
    if level:
        done.append(f"an offset of {level:.4g} was taken off")
    if not psf.max() > 0:
        above = " above psf.offset" if level else ""
        raise InputError(f"the PSF has no positive value{above}")
    if psf.max() < 7 * noise:
        raise InputError(
            "the PSF has no peak that stands out from its noise: is it a bead's image?"
        )
    if psf.min() < -max(_MOST_NEGATIVE * psf.max(), 7 * noise):
        raise InputError(
            f"the PSF goes down to {psf.min():.3g}, and its peak is {psf.max():.3g}: it must be "
            "the image of a point of light, and not a filter"
        )
    if noise and (level or psf.min() < 0):
        done.append("its faint parts were smoothed, and set to 0 where they were only noise")
        return _denoised(psf, noise)
    if psf.min() < -1e-6 * psf.max():
        done.append("negative values were set to 0")
    return psf.clip(min=0)


def _unwrapped(values: np.ndarray, done: list[str]) -> np.ndarray:
    """A PSF that is stored for FFTs has its peak at the first pixel, and goes on at the last."""
    light = np.nan_to_num(values - np.nanmedian(values))
    peak, wrapped = np.unravel_index(light.argmax(), light.shape), []
    for axis, at in enumerate(peak):
        line = light[*peak[:axis], :, *peak[axis + 1 :]]
        is_at_end = len(line) > 4 and at in (0, len(line) - 1)
        if is_at_end and min(line[at - 1], line[(at + 1) % len(line)]) > 0.02 * line[at]:
            wrapped.append(axis)
    if wrapped:
        done.append("it was split over the array's corners, and was unwrapped")
    return np.fft.fftshift(values, wrapped) if wrapped else values


def _ground(values: np.ndarray) -> tuple[float, float]:
    """The camera's offset, or 0 if the focal plane has none, and the noise there."""
    focus = int(np.argmax(np.nan_to_num(values, nan=-np.inf).max((1, 2))))
    slab = values[max(focus - 1, 0) : focus + 2]
    if min(slab.shape[1:]) < 5:
        return 0.0, 0.0
    y, x = np.meshgrid(*(np.abs(np.linspace(-1, 1, n)) for n in slab.shape[1:]), indexing="ij")
    corners, sides = (
        part[np.isfinite(part)]
        for part in (
            slab[:, np.minimum(y, x) > 0.8],
            slab[:, (np.maximum(y, x) > 0.8) & (y * x < 0.2)],
        )
    )
    if not corners.size or not sides.size:
        return 0.0, 0.0
    far, near = (np.minimum(part, np.quantile(part, 0.97)).mean() for part in (corners, sides))
    is_offset = abs(near - far) < _FLAT * abs(far) and np.nanmax(values) > 1.05 * far
    if not (is_offset and abs(far) > 1e-4 * np.nanmax(values)):
        return 0.0, float(corners.std()) * bool(corners.min() < 0)
    noise = float(corners.std())
    return float(far), noise * (noise > 1e-6 * abs(far))


def _denoised(psf: np.ndarray, noise: float) -> np.ndarray:
    """Clipping noise at 0 would spread a false haze over the whole array."""
    widths = [1.5 * (length > 1) for length in psf.shape]
    smooth = ndimage.gaussian_filter(psf, widths)
    left = noise / np.prod([(2 * np.sqrt(np.pi) * width) ** 0.5 for width in widths if width])
    parts, _ = ndimage.label((smooth > 3 * left) | (psf > 5 * noise))
    own = parts == parts.flat[np.argmax(psf)]
    return np.where(
        own, np.where(smooth > 4 * noise, psf, np.minimum(smooth, psf + 2 * noise)), 0
    ).clip(0)


def centre_of(psf: np.ndarray) -> np.ndarray:
    """The centroid of what lies above half of the peak."""
    return np.array(ndimage.center_of_mass((psf - psf.max() / 2).clip(min=0)))


def widths_of(psf: np.ndarray) -> list[float]:
    """The full width at half maximum along each axis, in pixels."""
    found = []
    for axis in range(psf.ndim):
        profile = np.pad(np.moveaxis(psf, axis, 0).reshape(psf.shape[axis], -1).max(1), 1)
        fine = CubicSpline(range(len(profile)), profile)(np.arange(0, len(profile) - 1, 0.02))
        found.append(0.02 * int((fine >= profile.max() / 2).sum()))
    return found


def on_pixels(psf: np.ndarray, ratios: Sequence[float], done: list[str]) -> np.ndarray:
    """Centred, with odd lengths. `ratios` are the image's pixel sizes over the PSF's.

    A PSF of odd length whose core is in the middle keeps its place. Another moves by whole pixels,
    and by the rest too where it is wide enough to interpolate.
    """
    centre, widths, moves = centre_of(psf), widths_of(psf), []
    for axis, (length, at, ratio) in enumerate(zip(psf.shape, centre, ratios, strict=True)):
        middle = (length - 1) / 2
        whole = middle if length % 2 and abs(at - middle) < 0.75 else np.floor(at + 0.5 + 1e-6)
        if ratio == 1 and (whole == middle or abs(at - whole) < 0.3 or widths[axis] < 2.2):
            at = whole
        moves.append(at - middle)
        radius = int(np.ceil(max(at + 0.5, length - 0.5 - at) / ratio - 0.5 - 1e-9))
        edges = (at + (np.arange(-radius, radius + 2) - 0.5) * ratio).clip(-0.5, length - 0.5)
        if ratio == 1 and at == whole:
            room = [(0, 0)] * 3
            room[axis] = (radius - int(at), radius - (length - 1 - int(at)))
            psf = np.pad(psf, room)
        else:  # each new pixel gets the light between its edges
            running = np.insert(psf.cumsum(axis), 0, 0, axis)
            light = CubicSpline(np.arange(length + 1) - 0.5, running, axis)(edges)
            psf = np.diff(light, axis=axis).clip(min=0)
    if np.abs(moves).max() > 0.75:
        shown = ", ".join(f"{-move:z.1f}" for move in moves[len(psf) == 1 :])
        done.append(f"it was moved by ({shown}) pixels to centre it")
    if any(ratio != 1 for ratio in ratios):
        done.append("it was resampled to the image's pixel size")
    return psf


def trimmed(psf: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Of sum 1, without empty borders, and reaching no farther than across an image of `shape`."""
    for axis, length in enumerate(shape):
        light = np.moveaxis(psf, axis, 0).sum((1, 2)) / psf.sum()
        middle = len(light) // 2
        empty = np.searchsorted((light + light[::-1])[:middle].cumsum(), _NEGLIGIBLE)
        cut = max(int(empty), middle - (length - 1))
        psf = psf.take(range(cut, len(light) - cut), axis)
    return np.asarray(psf / psf.sum())


def in_shape(psf: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Of sum 1, cut or padded around its middle. All lengths are odd."""
    room = np.subtract(shape, psf.shape) // 2
    psf = np.pad(psf, [(n, n) for n in room.clip(min=0)])
    psf = psf[*(slice(n, n + length) for n, length in zip((-room).clip(0), shape, strict=True))]
    return np.asarray(psf / psf.sum())
