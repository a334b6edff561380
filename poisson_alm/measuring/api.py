"""`measure`: which things do the photons prove, and how bright are they?"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import torch

from .._kernels import lending_threads
from ..alm.trainer import own_mode
from ..config import Config, ConfigLike, load_config
from ..denoising import axis_notes, warn
from ..detector import Detector, MapLike, Notes, arrays
from ..detector.arrays import Array, Index
from ..errors import InputError
from ..solving.job import naming_plane
from .features import plane_features
from .labels import LabelPlane
from .rows import Measurement, Row

Labels = Callable[[Index], LabelPlane]  # from the index of a plane of counts
NO_LABELS = "the labels are 0 everywhere, so there is nothing to measure"


@dataclass(frozen=True)
class Meter:
    """What all `planes` of one array or file share. `notes` gathers what the user should hear."""

    config: Config
    detector: Detector
    planes: int
    labels: Labels | None = None
    simultaneous: bool = False
    notes: Notes = field(default_factory=dict)

    def rows(self, index: Index, values: Array) -> list[Row]:
        with own_mode(), lending_threads(), naming_plane(index):
            reading = self.detector.read(index, values, torch.float64)
            found = dict(reading.notes)
            if self.labels is None:
                rows = plane_features(reading.observation, self.config, index, self.planes)
            else:
                labels = self.labels(index)
                shares = self.planes * max(len(labels), 1) if self.simultaneous else 1
                alpha = self.config.constraints.alpha / shares
                rows = labels.rows(reading.observation, index, alpha)
                if partial := [row.label for row in rows if row.pixels < round(row.size**2)]:
                    found["labels"] = (
                        f"label {partial[0]} has missing pixels: a flux is that of the rest"
                    )
        for topic, note in found.items():
            self.notes.setdefault(topic, f"plane {list(index)}: {note}" if index else note)
        return rows


def measure(
    counts: Any,
    config: ConfigLike = "default",
    *,
    labels: Any = None,
    simultaneous: bool = False,
    exposure: MapLike = None,
    background: MapLike = None,
    mask: MapLike = None,
) -> Measurement:
    """List the features that the counts prove, or the flux in each label.

    A feature is a square that is brighter than its surroundings. With probability 1 - alpha, no
    feature in any plane is false and every interval holds. A label's interval is exact at
    1 - alpha, if the label was not drawn on these counts. alpha is `constraints.alpha`; the
    other arguments are those of `denoise`.

    Args:
        labels: whole numbers, with 0 for no label. One (H, W) image serves every plane; a stack
            must broadcast to the counts.
        simultaneous: widen the labels' intervals so that they hold for all labels and planes at
            once. Those of features always do.

    Raises:
        ConfigError, InputError: naming the cause.
    """
    settings = load_config(config)
    counts = arrays.images(counts, "counts", settings)
    shape = tuple(counts.shape)
    given = None if labels is None else label_planes(arrays.numeric(labels, "labels"), shape)
    detector = Detector.of_array(
        counts, settings, exposure=exposure, background=background, mask=mask
    )
    planes = math.prod(shape[:-2])
    meter = Meter(settings, detector, planes, given, simultaneous, axis_notes(shape))
    rows = [row for plane in arrays.planes(counts) for row in meter.rows(*plane)]
    if labels is not None and not rows:
        meter.notes["labels"] = NO_LABELS
    at_once = simultaneous or labels is None
    return Measurement(rows, settings.constraints.alpha, at_once, warn(meter.notes, 2))


def label_planes(labels: Array, shape: tuple[int, ...]) -> Labels:
    """`labels` must broadcast to `shape`, the counts'."""
    shape = (1, *shape) if len(shape) == 1 else shape  # a spectrum is one row
    own = (1,) * (len(shape) - labels.ndim) + tuple(labels.shape)
    fits = len(own) == len(shape) and own[-2:] == shape[-2:]
    if not fits or any(length not in (1, full) for length, full in zip(own, shape, strict=True)):
        raise InputError(f"the labels have shape {tuple(labels.shape)}, and the counts {shape}")
    plane = lru_cache(maxsize=1)(lambda index: LabelPlane(labels.reshape(own)[index]))
    return lambda index: plane(tuple(i % length for i, length in zip(index, own, strict=False)))
