"""A channel's noise model and defects, from a few of its planes."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from ..notes import Note, Notes, Topic
from . import blocks, defects, marks
from .advice import defect_notes, model_notes
from .arrays import Array, Index
from .given import DetectorSettings
from .noise_model import Camera, NoiseModel, noise_model
from .reading import MOST_NEGATIVE

Sample = Iterable[Sequence[tuple[Index, Array]]]  # single planes, or pairs that follow each other


class Channel(NamedTuple):
    """What is known of the planes that share a camera. `hot` holds flat places in a plane."""

    model: NoiseModel
    notes: tuple[Note, ...] = ()
    hot: np.ndarray = np.empty(0, np.int64)


def survey(given: DetectorSettings, sample: Sample, place: str | None = None) -> Channel:
    """`place` names the channel in its notes."""
    notes, config = Notes(), given.config
    evidence, first, frames = blocks.Evidence(), list[Any](), 0
    total: Any = 0.0
    for group in sample:
        planes = [given.present(index, values, Notes()) for index, values in group]
        evidence.add([_plain(given, *present, notes) for present in planes])
        for present in planes:
            first, total, frames = first or [present], total + present[0], frames + 1

    asked = config.gain == "auto"
    enough = asked or math.ceil(frames / 2) * total.numel() >= blocks.FEWEST_PIXELS
    statistics = evidence.statistics() if enough else None
    [(stored, maps)] = first
    signed = "offset" in given.free and float((stored < 0).float().mean()) > MOST_NEGATIVE
    model = noise_model(statistics, given.camera(maps), given.free, asked or signed)
    remarks = [*notes, *model_notes(model, config.excess_noise, place)]
    if not statistics:
        return Channel(model, tuple(remarks))

    gain, offset, read_noise = given.response(model, maps, stored.isnan())
    variance = (torch.zeros_like(stored) + (read_noise / gain) ** 2).cpu().numpy()
    one = ((stored - offset) / gain).cpu().numpy()
    # In a sum of frames, a pixel that is only a little hot stands out too.
    summed = ((total - frames * offset) / gain).cpu().numpy()
    remarks += defect_notes(config, one, summed, variance, frames)
    if config.hot_pixels == "remove" and frames > 1:
        return Channel(model, tuple(remarks), defects.hot_pixels(summed, frames * variance))
    return Channel(model, tuple(remarks))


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
    before, after = (np.diff(np.diff(a, axis=0), axis=1) ** 2 for a in (plane, result))
    if not np.nansum(after) < 0.9 * np.nansum(before):  # then it does not read as noise
        return plane
    return result.round() if np.array_equal(plane, plane.round(), equal_nan=True) else result


def for_fit(given: DetectorSettings, index: Index, values: Array, notes: Notes) -> np.ndarray:
    """A plane without what would read as noise: maps' patterns, a border, a mosaic's colours.

    Bad values are left out here, so that the plane can be named when it is read.
    """
    return _plain(given, *given.present(index, values, Notes()), notes)


def _plain(
    given: DetectorSettings, stored: Tensor, maps: dict[str, Tensor], notes: Notes
) -> np.ndarray:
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
    if not marks.is_mosaic(plane):
        return plane
    notes.add(
        Topic.MOSAIC,
        "the pixels of each 2 x 2 cell differ in their means, as in a Bayer colour mosaic, so "
        "denoising would mix the colours: denoise each, such as [0::2, 1::2], alone",
    )
    return plane[::2, ::2]
