"""A channel's noise model and defects, from a few of its planes."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import repeat
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from ..config import CAMERA_NAMES
from ..notes import Note, Notes, Topic
from . import blocks, marks
from .advice import model_notes
from .arrays import Array, Index
from .defects import Defects, defects_of
from .evidence import cannot_tell
from .given import DetectorSettings
from .noise_model import Camera, NoiseModel, noise_model
from .raster import Raster, is_mosaic, line_shift
from .reading import MOST_NEGATIVE

_DOUBTFUL = (
    "single pixels stand out, and nothing shows whether they are sources or hot pixels. They stay "
    "in the picture, and are not measured: set detector.hot_pixels to keep or remove"
)
Sample = Iterable[Sequence[tuple[Index, Array]]]  # single planes, or pairs that follow each other


class Channel(NamedTuple):
    """What is known of the planes that share a camera."""

    model: NoiseModel
    notes: tuple[Note, ...] = ()
    defects: Defects = Defects()
    raster: Raster = Raster()


Present = tuple[Tensor, dict[str, Tensor]]  # stored values and maps


def survey(
    given: DetectorSettings, sample: Sample, place: str | None = None, letters: str = ""
) -> Channel:
    """`place` names the channel in its notes, and `letters` the axes along which it extends.

    The noise is fitted once more without the defects that the first fit has shown.
    """
    groups = [[given.present(index, values, Notes()) for index, values in g] for g in sample]
    model, planes = _fitted(given, groups), [plane for group in groups for plane in group]
    gain, offset, read_noise = given.response(model, planes[0][1], planes[0][0].isnan())
    variance = (torch.zeros_like(planes[0][0]) + (read_noise / gain) ** 2).cpu().numpy()
    photons = [((stored - offset) / gain).cpu().numpy() for stored, _ in planes]
    for plane in photons:
        plane[np.isinf(plane)] = np.nan
    zeros = [(stored == 0).cpu().numpy() for stored, _ in planes]
    mosaic = is_mosaic(photons[0])
    raster = Raster(mosaic, 0 if mosaic or not model.fit else line_shift(photons[:4]))
    defects = defects_of(
        given.config,
        photons,
        variance,
        zeros,
        is_camera=bool(model.fit) and not mosaic and bool(variance.any()),
        has_pedestal=bool(torch.as_tensor(offset - 4 * read_noise).min() > 0),
        letters=letters,
    )
    cleaned = [defects.removed(*parts) for parts in zip(photons, repeat(variance), zeros)]
    if any(counts for _, counts in cleaned):
        stored = iter(
            torch.from_numpy(plane).to(planes[0][0]) * gain + offset for plane, _ in cleaned
        )
        whole = not defects.stripes and marks.is_whole(planes[0][0])
        groups = [
            [(next(stored).round() if whole else next(stored), maps) for _, maps in g]
            for g in groups
        ]
        model = _fitted(given, groups)
    notes = model_notes(model, given.config.excess_noise, place)
    notes += [Note(Topic.HOT_PIXELS, _DOUBTFUL, place)] if defects.doubtful else []
    return Channel(model, tuple(notes), defects, raster)


def _fitted(given: DetectorSettings, groups: list[list[Present]]) -> NoiseModel:
    gathered, asked = blocks.Evidence(), given.config.gain == "auto"
    for group in groups:
        gathered.add([_plain(given, *present) for present in group])
    stored, maps = groups[0][0]
    enough = asked or len(groups) * stored.numel() >= blocks.FEWEST_PIXELS
    statistics = gathered.statistics() if enough else None
    signed = "offset" in given.free and float((stored < 0).float().mean()) > MOST_NEGATIVE
    insist = asked or signed or given.kind == "camera"
    model = noise_model(statistics, given.camera(maps), given.free, insist)
    if model.estimated or len(given.free) < len(CAMERA_NAMES):
        return model
    darkest = statistics.stored_level.min() if statistics else stored.nan_to_num(math.inf).min()
    return replace(model, assumed=cannot_tell(statistics, float(darkest)))


def _without_pattern(plane: np.ndarray, map_: np.ndarray) -> np.ndarray:
    """Less what follows a map's fine detail, in proportion to the light or not."""
    seen = np.isfinite(plane) & np.isfinite(map_)
    if not seen.any() or not np.ptp(map_[seen]):
        return plane

    def smooth(values: np.ndarray) -> np.ndarray:
        sums, weights = (
            scipy.ndimage.uniform_filter(np.where(seen, a, 0.0), 7) for a in (values, 1)
        )
        return np.asarray(sums[seen] / weights[seen])

    level, mean = smooth(plane), smooth(map_)
    detail, scale = map_[seen] - mean, np.abs(mean).max()
    share = detail / np.maximum(mean, 1e-6 * scale)
    terms = np.stack([detail / scale, share, share * level], axis=1)
    result = plane.copy()
    result[seen] -= terms @ np.linalg.lstsq(terms, plane[seen] - level)[0]
    before, after = (np.abs(np.diff(np.diff(a, axis=0), axis=1)) for a in (plane, result))
    if not np.nansum(after) < 0.95 * np.nansum(before):  # then it does not read as noise
        return plane
    return result.round() if np.array_equal(plane, plane.round(), equal_nan=True) else result


def for_fit(given: DetectorSettings, index: Index, values: Array) -> np.ndarray:
    """A plane without what would read as noise: maps' patterns, a border, a mosaic's colours.

    Bad values are left out here, so that the plane can be named when it is read.
    """
    return _plain(given, *given.present(index, values, Notes()))


def _plain(given: DetectorSettings, stored: Tensor, maps: dict[str, Tensor]) -> np.ndarray:
    border = marks.zero_border(stored.cpu().numpy())
    if given.flattens:
        gain, offset, _ = given.response(NoiseModel(Camera()), maps, stored.isnan())
        stored = (stored - offset) * (given.typical("gain") * given.config.excess_noise**2 / gain)
    plane: np.ndarray = stored.masked_fill(stored.isinf(), torch.nan).cpu().numpy()
    if border is not None:
        plane[scipy.ndimage.maximum_filter(border, 3)] = np.nan
    for name in ("exposure", "background"):
        if name in maps:
            plane = _without_pattern(plane, maps[name].cpu().numpy())
    return plane[::2, ::2] if is_mosaic(plane) else plane
