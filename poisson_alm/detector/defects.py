"""What is the sensor's or the scanner's, and not the scene's: finding it, and taking it out.

All values are in photons, or NaN, and `variance` is the read noise's.
"""

from collections import Counter
from collections.abc import Sequence
from functools import cache
from itertools import repeat
from typing import NamedTuple

import numpy as np
import scipy

from ..config import DetectorConfig
from .hot_pixels import Peaks, peaks
from .stripes import row_offsets, striping

_STRIPED = 2.0  # standard errors
_FEWEST_PLANES, _SEARCHED = 4, 1024  # the latter in pixels on a side
_LINES = ("rows", "columns")
_MOST_LOST = 3  # lines in a row


class Defects(NamedTuple):
    """Of one channel.

    Attributes:
        hot: the flat places of the pixels that are hot in every plane.
        singles: which further peaks go in each plane: "none", "isolated" or "sharp".
        stripes: the lines that have offsets: "rows", "columns" or both.
        lost: the lines that are lost where they hold only zeros, likewise.
        doubtful: whether there are isolated peaks, and no other detail to show that they are too
            sharp for the optics.
    """

    hot: np.ndarray = np.empty(0, np.int64)
    singles: str = "none"
    stripes: tuple[str, ...] = ()
    lost: tuple[str, ...] = ()
    doubtful: bool = False

    @property
    def are_any(self) -> bool:
        return bool(len(self.hot) or self.singles != "none" or self.stripes or self.lost)

    def removed(
        self, photons: np.ndarray, variance: np.ndarray, zeros: np.ndarray
    ) -> tuple[np.ndarray, Counter[str]]:
        """A copy with NaN at hot pixels and lost lines, less the lines' offsets; and what went."""
        values, counts = photons.copy(), Counter[str]()
        for lines in self.lost:
            lost = _empty_rows(_as_rows(zeros, lines))
            _as_rows(values, lines)[lost] = np.nan
            counts[f"lost {lines}"] = int(lost.sum())
        hot = self.hot
        if self.singles != "none" and min(values.shape) >= 5:
            hot = np.union1d(hot, getattr(peaks(values, variance), self.singles))
        values.flat[hot], counts["hot pixels"] = np.nan, len(hot)
        for lines in self.stripes:
            view = _as_rows(values, lines)
            view -= row_offsets(view, _as_rows(variance, lines))
            counts[f"striped {lines}"] = len(view)
        return values, +counts


def _as_rows(values: np.ndarray, lines: str) -> np.ndarray:
    return values if lines == "rows" else values.T


def _empty_rows(zeros: np.ndarray) -> np.ndarray:
    """Short runs of rows that are zero throughout, between rows that are plainly lit."""
    empty = np.asarray(zeros.all(axis=1))
    if not empty.any() or empty.all():
        return np.zeros_like(empty)
    lit = np.where(empty, 0, (~zeros).sum(axis=1))
    runs = scipy.ndimage.label(empty)[0]
    for run, (rows,) in enumerate(scipy.ndimage.find_objects(runs), start=1):
        around = lit[[row for row in (rows.start - 1, rows.stop) if 0 <= row < len(lit)]]
        if rows.stop - rows.start > _MOST_LOST or around.min() < 20:
            empty[runs == run] = False
    return empty


def _has_lost(zeros: Sequence[np.ndarray], is_impossible: bool) -> bool:
    """A dark line of the scene stays in its place, unless zero `is_impossible` for this camera."""
    empty = np.array([_empty_rows(plane) for plane in zeros])
    moves = len(empty) > 1 and not empty.all(axis=0).any()
    return bool(0 < empty.mean() < 0.15 and (is_impossible or moves))


def _is_resolved(summed: np.ndarray, variance: np.ndarray) -> bool:
    """Whether the scene has structure besides its single pixels."""
    middle = tuple(slice(max(n - _SEARCHED, 0) // 2, (n + _SEARCHED) // 2) for n in summed.shape)
    plane = np.nan_to_num(summed[middle], nan=float(np.nanmedian(summed[middle])))
    # An opening leaves nothing of a single pixel.
    smooth = scipy.ndimage.uniform_filter(scipy.ndimage.grey_opening(plane, 2), 4)
    noise = float(np.median(plane.clip(0) + variance[middle])) + 0.5
    return bool(np.ptp(smooth) > 3.5 * noise**0.5)


def _steady(planes: Sequence[np.ndarray], variance: np.ndarray) -> Peaks:
    """The peaks of the sum that show in both its halves. So a pixel that is a little hot does."""
    summed = peaks(np.sum(planes, axis=0), len(planes) * variance)
    pixels = np.unravel_index(summed.places, variance.shape)
    beside = (pixels[0], np.abs(pixels[1] - 2))
    above = np.array([plane[pixels] - plane[beside] for plane in planes])
    first, second = (np.nansum(half, axis=0) for half in np.array_split(above, 2))
    steady = np.minimum(first, second) > 0.25 * (first + second)
    return Peaks(*(part[steady] for part in summed))


def _hot_pixels(
    planes: Sequence[np.ndarray], variance: np.ndarray, is_camera: bool, letters: str
) -> Defects:
    """Those that the data prove: the scene may have stars of one pixel.

    A peak is hot if it stays in its place through a camera's frames, through the depth, or through
    the time of a scene that is otherwise resolved. In a camera's frame of such a scene, any is.
    """
    found, count = Defects(), len(planes)
    resolved = cache(lambda: _is_resolved(np.sum(planes, axis=0), count * variance))
    if count >= (2 if is_camera else _FEWEST_PLANES) and not set(letters) & set("EH"):
        steady = _steady(planes, variance)
        if len(steady.isolated) and (is_camera or "Z" in letters or resolved()):
            found = found if steady.are_the_scenes else Defects(steady.isolated)
    if not is_camera:
        return found
    parts = zip(*(peaks(plane, variance) for plane in planes[:_FEWEST_PLANES]), strict=True)
    each = Peaks(*map(np.concatenate, parts))
    if each.are_the_scenes or not len(np.setdiff1d(each.isolated, found.hot)):
        return found
    return found._replace(singles="isolated") if resolved() else found._replace(doubtful=True)


def defects_of(
    config: DetectorConfig,
    planes: Sequence[np.ndarray],
    variance: np.ndarray,
    zeros: Sequence[np.ndarray],
    *,
    is_camera: bool,
    has_pedestal: bool,
    letters: str,
) -> Defects:
    """What the config asks for, and with "auto" what some `planes` of a channel prove.

    `letters` name the axes along which the planes follow each other.
    """
    found = Defects()
    if config.hot_pixels == "remove" and min(variance.shape) >= 5:
        found = Defects(_steady(planes, variance).sharp if planes[1:] else found.hot, "sharp")
    elif config.hot_pixels == "auto" and min(variance.shape) >= 5:
        found = _hot_pixels(planes, variance, is_camera, letters)
    if config.stripes == "none":
        return found
    lost = (n for n in _LINES if _has_lost([_as_rows(plane, n) for plane in zeros], has_pedestal))
    found = found._replace(lost=tuple(lost))
    if config.stripes != "auto" or not is_camera:
        return found._replace(stripes=() if config.stripes == "auto" else (config.stripes,))
    window = np.s_[:_SEARCHED, :_SEARCHED]
    cleaned = [
        found.removed(*parts)[0][window] for parts in zip(planes[:2], repeat(variance), zeros)
    ]

    def are_striped(lines: str) -> bool:
        read = _as_rows(variance[window], lines)
        return bool(np.mean([striping(_as_rows(p, lines), read) for p in cleaned]) > _STRIPED)

    return found._replace(stripes=tuple(filter(are_striped, _LINES)))
