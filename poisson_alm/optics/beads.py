"""From a measured field of beads to the image of one: the good ones, aligned and averaged."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist

from ..errors import InputError

_FAINTEST = 0.1  # of the brightest bead
_APART = 3.0  # full widths; nearer peaks are lobes of one bead, or a clump
_ALIKE = 1.25  # times the usual width, from which a bead is a clump
_REACH = 10  # full widths, to either side of the mean bead
_CLIPPED = 5  # pixels at the highest value
_RING = np.array([[[1, 1, 1], [1, 0, 1], [1, 1, 1]]], bool)


class _Bead(NamedTuple):
    """`width` is the full one at half maximum, in the plane."""

    centre: np.ndarray
    width: float
    light: float
    clipped: bool


def bead_of(values: np.ndarray, done: list[str]) -> np.ndarray:
    """(d, h, w). An image of one sound bead is returned as it is."""
    level = np.nanmedian(values)
    light = np.nan_to_num(values - level)
    if min(light.shape[1:]) < 9 or not light.max() > 0:
        return values
    noise = 1.48 * np.median(abs(np.diff(light))) / 2**0.5
    around = ndimage.maximum_filter(light, footprint=_RING)
    hot = (light > 5 * around + 8 * noise) & (light > 0.02 * light.max())
    if hot.any() and np.where(hot, 0, np.minimum(light, around)).max() > 0.05 * light.max():
        done.append(f"its hot pixels ({hot.sum():,}) were filled in")
        light = np.where(hot, ndimage.median_filter(light, footprint=_RING), light)
        values = np.where(hot, light + level, values)
    beads = _beads(light, noise)
    good = _good(beads, light.shape)
    if beads and all(bead.clipped for bead in beads):
        raise InputError("the PSF's bead is saturated, which widens it: take a shorter exposure")
    if len(beads) < 2 or not good:
        return values
    done.append(f"it shows {len(beads)} beads, of which {len(good)} were aligned and averaged")
    return np.asarray(_mean(light, good, beads) + level)


def _beads(light: np.ndarray, noise: float) -> list[_Bead]:
    """Brightest first."""
    smooth = ndimage.gaussian_filter(light, 0.8)
    flat, beads = smooth.max(axis=0), list[_Bead]()
    peaks = (flat == ndimage.maximum_filter(flat, 5)) & (
        flat > max(_FAINTEST * flat.max(), 5 * noise)
    )
    for y, x in sorted(np.argwhere(peaks), key=lambda at: -flat[*at]):
        if any(np.hypot(*(bead.centre[1:] - (y, x))) < _APART * bead.width for bead in beads):
            continue
        z = smooth[:, y, x].argmax()
        parts, _ = ndimage.label(smooth > smooth[z, y, x] / 2)
        core = np.nonzero(parts == parts[z, y, x])
        if smooth[core].max() > smooth[z, y, x]:  # it lies on the haze of a brighter one
            continue
        centre = np.average(core, axis=1, weights=smooth[core] - smooth[z, y, x] / 2)
        width = 2 * (np.count_nonzero(core[0] == z) / np.pi) ** 0.5
        at_top = np.count_nonzero(light[core] == light.max())
        clipped = noise > 0 and _CLIPPED <= at_top < len(core[0])
        beads.append(_Bead(centre, width, float(smooth[z, y, x]), bool(clipped)))
    return beads


def _good(beads: list[_Bead], shape: tuple[int, ...]) -> list[_Bead]:
    """Those that are not clipped, not cut by a border, and no wider than most."""
    good = [
        bead
        for bead in beads
        if not bead.clipped
        and min(*bead.centre[1:], *(np.subtract(shape, 1) - bead.centre)[1:]) > 1.5 * bead.width
    ]
    usual = np.quantile([bead.width for bead in good] or 0, 0.4)
    return [bead for bead in good if bead.width <= _ALIKE * usual]


def _mean(light: np.ndarray, good: list[_Bead], beads: list[_Bead]) -> np.ndarray:
    """Each bead gives the pixels that are nearer to it than to any other."""
    radius = min(round(_REACH * good[0].width), (min(light.shape[1:]) - 1) // 2)
    radii = np.array([(len(light) - 1) // 2 + (len(light) == 2), radius, radius])
    offsets = np.indices(2 * radii + 1).reshape(3, -1).T - radii
    splines, ends = ndimage.spline_filter(light, mode="mirror"), np.subtract(light.shape, 0.5)
    total, weight = np.zeros((2, len(offsets)))
    for bead in good:
        places = offsets + bead.centre
        others = [other.centre[1:] for other in beads if other is not bead]
        nearest = cdist(places[: (2 * radius + 1) ** 2, 1:], others).min(axis=1)
        own = np.tile(nearest, 2 * radii[0] + 1) > np.hypot(*offsets[:, 1:].T)
        own &= ((places > -0.5) & (places < ends)).all(axis=1)
        total += own * ndimage.map_coordinates(splines, places.T, mode="mirror", prefilter=False)
        weight += own * bead.light
    return np.reshape(total / np.maximum(weight, 1e-300) * good[0].light, 2 * radii + 1)
