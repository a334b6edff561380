"""`measure`: which things do the photons prove, and how bright are they?"""

from collections.abc import Container, Iterator
from dataclasses import dataclass
from typing import Any, Unpack

from .._kernels import lending_threads
from .._progress import Progress, tracking
from ..config import Config, ConfigLike, Settings
from ..detector import NoiseCheck, arrays
from ..detector.arrays import Index
from ..errors import InputError, naming
from ..measuring.features import plane_features
from ..measuring.objects import ObjectNumbers
from ..measuring.rows import Measurement, Row
from ..notes import Topic
from .executor import Chunk, Operation, PlaneReport, PlaneResult, Report, execute, report_of
from .result import warn
from .spans import Span, spans_along
from .stack import Stack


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
    stack = Stack.of_array(counts, config, settings)
    if labels is not None:
        stack = stack.with_labels(stack.layout.planar_map(arrays.numeric(labels, "labels")))
    operation = Measure(stack.config, len(stack), labels is not None, simultaneous, max_size)
    sink: dict[Any, Any] = {}
    with tracking(progress, len(stack)):
        report = execute(stack, operation, sink)
    rows = [row for _, found in numbered_rows(stack, report, sink) for row in found]
    verdict, alpha = report.verdict, stack.config.constraints.alpha
    check = NoiseCheck(verdict.noise_check)
    notes = warn(report.notes)
    return Measurement(rows, alpha, verdict.simultaneous, notes, check, verdict.confident)


@dataclass(frozen=True)
class Measure(Operation):
    """So many `planes` share alpha. A plane's figures are its numbers of rows and of spots."""

    config: Config
    planes: int
    labelled: bool = False
    simultaneous: bool = False
    max_size: float | None = None

    def __post_init__(self) -> None:
        if self.max_size is not None and not self.max_size >= 1:
            raise InputError(f"the largest size must be 1 pixel or more, not {self.max_size}")

    def spans(self, stack: Stack, only: Container[Index] | None = None) -> list[Span]:
        return spans_along(stack, None, only)

    def __call__(self, chunk: Chunk) -> list[PlaneResult]:
        [reading], [labels] = chunk.readings, chunk.paired
        seen, index = reading.observation, reading.index
        with lending_threads(), naming(reading.name):
            if self.labelled:
                shares = self.planes * max(len(labels), 1) if self.simultaneous else 1
                alpha = self.config.constraints.alpha / shares
                rows = labels.rows(seen, index, alpha, reading.lower_bounds)
            else:
                rows = plane_features(
                    reading.for_detection, self.config, index, self.planes, self.max_size
                )
        partial = [row.label for row in rows if row.pixels < round(row.size**2)]
        if self.labelled and partial:
            text = f"label {partial[0]} has missing pixels: a flux is that of the rest"
            reading.notes.add(Topic.LABELS, text)
        return [PlaneResult({"rows": rows}, (len(rows), sum(row.kind == "spot" for row in rows)))]

    def finish(self, stack: Stack, planes: dict[Index, PlaneReport]) -> Report:
        rows = sum(plane.figures[0] for plane in planes.values())
        spots = sum(plane.figures[1] for plane in planes.values())
        report = report_of(
            stack,
            planes,
            "measured",
            rows=rows,
            spots=None if self.labelled else spots,
            confidence=1 - self.config.constraints.alpha,
            simultaneous=self.simultaneous or not self.labelled,
        )
        if self.labelled and not rows:
            text = "the labels are 0 everywhere, so there is nothing to measure"
            report.notes.add(Topic.LABELS, text)
        return report


def numbered_rows(stack: Stack, report: Report, sink: Any) -> Iterator[tuple[Index, list[Row]]]:
    """Each plane's rows, with the objects that they form along Z or the axis `along`."""
    layout, named = stack.layout, stack.config.stack.along != "auto"
    letters = layout.header.plane_axes if layout.header else ""
    numbered = ObjectNumbers(
        layout.axis if named else letters.index("Z") if "Z" in letters else None
    )
    return ((index, numbered(sink["rows", index])) for index in report.figures)
