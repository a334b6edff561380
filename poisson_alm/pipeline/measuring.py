"""`measure`: which things do the photons prove, and how bright are they?"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Unpack

from .._kernels import lending_threads
from .._progress import Progress, tracking
from ..config import Config, ConfigLike, Settings
from ..detector import Reading, arrays
from ..detector.arrays import Array, Index
from ..errors import InputError
from ..measuring.features import plane_features
from ..measuring.labels import LabelPlane
from ..measuring.objects import ObjectNumbers
from ..measuring.rows import Measurement, Row
from ..notes import Topic
from .loop import naming_plane, run
from .result import warn
from .source import PlaneSource

NO_LABELS = "the labels are 0 everywhere, so there is nothing to measure"
_NO_CONFIDENCE = (
    "the noise model is estimated or in doubt, so the rows are approximate and no confidence is "
    "stated. For exact ones, set detector.gain, detector.offset and detector.read_noise"
)


def measure(
    counts: Any,
    config: ConfigLike = "default",
    *,
    labels: Any = None,
    simultaneous: bool = False,
    max_size: float | None = None,
    progress: Progress | None = None,
    **settings: Unpack[Settings],
) -> Measurement:
    """List the features that the counts prove, or give the flux in each label.

    A feature is a square that is brighter than its surroundings. With probability 1 - alpha, no
    feature in any plane is false and every interval holds. A label's interval is exact at
    1 - alpha, if the label was not drawn on these counts. alpha is `constraints.alpha`, 0.1 by
    default.

    Args:
        counts: as for `denoise`. Never give a denoised image.
        config: as for `denoise`.
        labels: whole numbers, with 0 for no label. One (H, W) image serves every plane; a stack
            must broadcast to the counts.
        simultaneous: widen the labels' intervals so that they hold for all labels and planes at
            once. Those of features always do.
        max_size: leave out the features whose square is wider than this many pixels.
        progress: as for `denoise`.
        **settings: as for `denoise`.

    Returns:
        A row for each feature, or for each label in each plane.

    Raises:
        ConfigError: a setting is unknown or out of range.
        InputError: the values or the labels cannot be used; the message names the cause.

    Examples:
        >>> import numpy as np, poisson_alm as pa
        >>> counts = np.random.default_rng(0).poisson(1, (32, 32))
        >>> counts[10, 20] += 40
        >>> [(round(row.y), round(row.x)) for row in pa.measure(counts).rows]
        [(10, 20)]
    """
    source = PlaneSource.of_array(counts, config, settings)
    if labels is not None:
        labels = source.layout.planar_map(arrays.numeric(labels, "labels"))
    planes = label_planes(labels, source.layout.planes_shape)
    with tracking(progress, len(source)):
        found = run(source, Measurer(source.config, len(source), simultaneous, max_size), planes)
        numbered = object_numbers(source)
        rows = [row for _, _, some in found for row in numbered(some or [])]
    if labels is not None and not rows:
        source.notes.add(Topic.LABELS, NO_LABELS)
    alpha, at_once = source.config.constraints.alpha, simultaneous or labels is None
    confident = all(model.is_trusted for model in source.models)
    return Measurement(rows, alpha, at_once, warn(source.notes), source.noise_check, confident)


@dataclass(frozen=True)
class Measurer:
    """The loop's task for `measure`. So many `planes` share alpha."""

    config: Config
    planes: int
    simultaneous: bool = False
    max_size: float | None = None
    links = False

    def __post_init__(self) -> None:
        if self.max_size is not None and not self.max_size >= 1:
            raise InputError(f"the largest size must be 1 pixel or more, not {self.max_size}")

    def __call__(self, readings: list[Reading], wanted: range, given: list[Any]) -> list[list[Row]]:
        [reading], [labels] = readings, given
        if not reading.model.is_trusted:
            reading.notes.add(Topic.CONFIDENCE, _NO_CONFIDENCE, "")
        with lending_threads(), naming_plane(reading.index):
            if labels is None:
                return [
                    plane_features(
                        reading.observation, self.config, reading.index, self.planes, self.max_size
                    )
                ]
            shares = self.planes * max(len(labels), 1) if self.simultaneous else 1
            alpha = self.config.constraints.alpha / shares
            rows = labels.rows(reading.observation, reading.index, alpha)
        if partial := [row.label for row in rows if row.pixels < round(row.size**2)]:
            text = f"label {partial[0]} has missing pixels: a flux is that of the rest"
            reading.notes.add(Topic.LABELS, text)
        return [rows]


def object_numbers(source: PlaneSource) -> ObjectNumbers:
    """Along a file's Z, or the axis that the user names."""
    layout, named = source.layout, source.config.stack.along != "auto"
    letters = layout.header.plane_axes if layout.header else ""
    return ObjectNumbers(layout.axis if named else letters.index("Z") if "Z" in letters else None)


def label_planes(labels: Array | None, shape: tuple[int, ...]) -> Callable[[Index], Any]:
    """From a plane's index to its `LabelPlane`. The labels must broadcast to the planes' shape."""
    if labels is None:
        return lambda index: None
    own = (1,) * (len(shape) - labels.ndim) + tuple(labels.shape)
    fits = len(own) == len(shape) and own[-2:] == shape[-2:]
    if not fits or any(length not in (1, full) for length, full in zip(own, shape, strict=True)):
        raise InputError(f"the labels have shape {tuple(labels.shape)}, and the counts {shape}")
    plane = lru_cache(maxsize=1)(lambda index: LabelPlane(labels.reshape(own)[index]))
    return lambda index: plane(tuple(i % length for i, length in zip(index, own, strict=False)))
