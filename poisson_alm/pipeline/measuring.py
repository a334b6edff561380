"""`measure`: which things do the photons prove, and how bright are they?"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Unpack

import numpy as np

from .._kernels import lending_threads
from .._progress import Progress, tracking
from ..config import Config, ConfigLike, Settings
from ..detector import NoiseCheck, arrays
from ..detector.arrays import Index
from ..errors import InputError, naming
from ..io.source import lanes
from ..measuring.listing import listed
from ..measuring.rows import Measurement, Row
from ..measuring.spots.window import Volume
from ..notes import Topic
from ..verdict import counted
from .executor import Chunk, Operation, PlaneReport, PlaneResult, Report, execute, report_of
from .result import warn
from .spans import Span, spans_along
from .stack import Stack

_WHOLE = 2**25  # voxels of a z-stack that is taken in one piece, and so has one learned shape


def measure(
    counts: Any,
    config: ConfigLike = "default",
    *,
    labels: Any = None,
    simultaneous: bool = False,
    max_size: float | None = None,
    psf: Any = None,
    within: Any = None,
    progress: Progress | None = None,
    **settings: Unpack[Settings],
) -> Measurement:
    """List the features that the counts prove, or give the flux in each label.

    A feature is a fitted spot, or a square that is brighter than its surroundings. A spot in a
    z-stack has one row; for an array, `along` names the depth. With probability 1 - alpha, no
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
        psf: the spots' shape, as for `deconvolve`. Without it, the shape is learned from the
            brightest spots.
        within: labels, such as cells, in each of which the spots are counted.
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
    if labels is not None and within is not None:
        raise InputError("give labels for their fluxes, or within to count spots, and not both")
    if (given := within if labels is None else labels) is not None:
        stack = stack.with_labels(stack.layout.planar_map(arrays.numeric(given, "labels")))
    if labels is None and (psf is not None or stack.config.psf.is_given):
        stack = with_shape(stack, psf)
    operation = Measure(stack.config, len(stack), labels is not None, simultaneous, max_size)
    sink: dict[Any, Any] = {}
    with tracking(progress, len(stack)):
        report = execute(stack, operation, sink)
    rows = [row for _, found in numbered_rows(stack, report, sink) for row in found]
    verdict, alpha = report.verdict, stack.config.constraints.alpha
    check, notes = NoiseCheck(verdict.noise_check), warn(report.notes)
    tally = None if within is None else dict(sorted(spots_within(report, report.figures).items()))
    return Measurement(rows, alpha, verdict.simultaneous, notes, check, verdict.confident, tally)


class Tally(NamedTuple):
    """Of one plane. `within` has the spots in each of its labels."""

    rows: int
    spots: int
    within: dict[int, int]


@dataclass(frozen=True)
class Measure(Operation):
    """So many `planes` share alpha. Unless it is `labelled`, any labels are to count spots in."""

    config: Config
    planes: int
    labelled: bool = False
    simultaneous: bool = False
    max_size: float | None = None

    def __post_init__(self) -> None:
        if self.max_size is not None and not self.max_size >= 1:
            raise InputError(f"the largest size must be 1 pixel or more, not {self.max_size}")

    def spans(self, stack: Stack, only: Container[Index] | None = None) -> list[Span]:
        """Planes that are picked by `only` are measured alone."""
        axis, shape = depth_axis(stack), stack.layout.planes_shape
        if axis is None or self.labelled or only is not None:
            return spans_along(stack, None, only)
        if shape[axis] * math.prod(shape[-2:]) > _WHOLE:
            return spans_along(stack, axis)
        return [Span(lane, range(len(lane))) for lane in lanes(stack.layout.leading, axis)]

    def __call__(self, chunk: Chunk) -> list[PlaneResult]:
        with lending_threads(), naming(chunk.solved[0].name):
            planes = [self._fluxes(chunk)] if self.labelled else list(self._features(chunk))
        results = []
        for rows, labels in zip(planes, chunk.paired[chunk.wanted.start :], strict=False):
            spots = Counter(row.within for row in rows if row.kind == "spot")
            present = labels.labels.tolist() if labels and not self.labelled else ()
            within = {int(label): spots[label] for label in present}
            results.append(PlaneResult({"rows": rows}, Tally(len(rows), spots.total(), within)))
        return results

    def _fluxes(self, chunk: Chunk) -> list[Row]:
        [reading], [labels] = chunk.readings, chunk.paired
        shares = self.planes * max(len(labels), 1) if self.simultaneous else 1
        alpha = self.config.constraints.alpha / shares
        rows = labels.rows(reading.observation, reading.index, alpha, reading.lower_bounds)
        if partial := [row.label for row in rows if row.pixels < round(row.size**2)]:
            text = f"label {partial[0]} has missing pixels: a flux is that of the rest"
            reading.notes.add(Topic.LABELS, text)
        return rows

    def _features(self, chunk: Chunk) -> Iterator[list[Row]]:
        readings = chunk.readings
        seen = [reading.for_detection for reading in readings]
        volume = Volume.of([one.unsaturated(own) for one, own in zip(readings, seen, strict=True)])
        seen = [one.with_fine_noise(own) for one, own in zip(readings, seen, strict=True)]
        psf = None if readings[0].psf is None else readings[0].psf.cpu().numpy()
        found = listed(seen, volume, psf, self.config, self.config.constraints.alpha / self.planes)
        ends = zip(readings[0].index, readings[-1].index, strict=True)
        front = next((first for first, last in ends if first != last), 0)
        for place in chunk.wanted:
            rows = [row for row in found[place] if row.size <= (self.max_size or math.inf)]
            rows.sort(key=lambda row: -row.significance)
            labels = chunk.paired[place]
            yield [
                replace(
                    row,
                    plane=readings[place].index,
                    label=number,
                    z=None if row.z is None else row.z + front,
                    within=None if labels is None else labels.at(row.y, row.x),
                )
                for number, row in enumerate(rows, start=1)
            ]

    def finish(self, stack: Stack, planes: dict[Index, PlaneReport]) -> Report:
        rows = sum(plane.figures.rows for plane in planes.values())
        letters = stack.layout.header.plane_axes if stack.layout.header else ""
        axes = [axis for axis, letter in enumerate(letters) if letter in "CSE"]
        channels = Counter[str]()
        for index, plane in planes.items():
            channels[stack.plane_name(index, axes)] += plane.figures.spots
        named = not self.labelled and len(channels) > 1
        report = report_of(
            stack,
            planes,
            "measured",
            rows=rows,
            spots=None if self.labelled else channels.total(),
            tallies=tuple(f"{name}: {counted(n, 'spot')}" for name, n in channels.items() if named),
            confidence=1 - self.config.constraints.alpha,
            simultaneous=self.simultaneous or not self.labelled,
        )
        if self.labelled and not rows:
            text = "the labels are 0 everywhere, so there is nothing to measure"
            report.notes.add(Topic.LABELS, text)
        return report


def with_shape(stack: Stack, psf: Any = None) -> Stack:
    """A PSF of one plane leaves the depth as it was."""
    blurred = stack.with_psf(psf)
    return replace(blurred, layout=stack.layout) if blurred.layout.axis is None else blurred


def depth_axis(stack: Stack) -> int | None:
    """Z, or that of a 3-D PSF, or the axis `along` unless that is a time or a spectrum."""
    along, header = stack.config.stack.along, stack.layout.header
    if stack.psfs and stack.psfs.depth is not None:
        return stack.psfs.depth
    axis = stack.layout.depth(along)
    if header and axis is not None and header.plane_axes[axis] in "TEH":
        return None
    return axis if along != "auto" or (header and header.has_named_depth) else None


def spots_within(report: Report, planes: Iterable[Index]) -> Counter[int]:
    """For each label that these planes have, also if it holds no spot."""
    counts = Counter[int]()
    for index in planes:
        counts.update(report.figures[index].within)
    return counts


def numbered_rows(stack: Stack, report: Report, sink: Any) -> Iterator[tuple[Index, list[Row]]]:
    """Each plane's rows. In a z-stack the spots get numbers, and the labels their totals."""
    axis, numbers = depth_axis(stack), itertools.count(1)
    sums: dict[Any, np.ndarray] = defaultdict(lambda: np.zeros(2))

    def body(row: Row) -> tuple[int, ...]:
        return (row.label, *(at for other, at in enumerate(row.plane) if other != axis))

    for index in report.figures if axis is not None and report.verdict.spots is None else ():
        for row in sink["rows", index]:
            sums[body(row)] += np.nan_to_num((row.flux, row.total_error**2))

    def completed(row: Row) -> Row:
        if row.kind:
            return row if row.z is None else replace(row, object=next(numbers))
        if body(row) not in sums:
            return replace(row, total_error=None)
        total, variance = sums.pop(body(row)).tolist()
        return replace(row, total=total, total_error=math.sqrt(variance))

    return ((index, [*map(completed, sink["rows", index])]) for index in sorted(report.figures))
