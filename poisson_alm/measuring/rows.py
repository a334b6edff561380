"""What `measure` returns."""

from dataclasses import dataclass, field, fields
from itertools import zip_longest
from typing import Any

from ..detector import NoiseCheck


@dataclass(frozen=True, slots=True)
class Row:
    """One proven feature, or one label in one plane.

    Fluxes are in photons, divided by the mean exposure of the pixels where there is a map.

    Attributes:
        plane: the index of its plane; empty for one image.
        label: the label's value, or the feature's number in its plane, most significant first.
        y: its centre's row. The first pixel's centre is (0, 0).
        x: its centre's column.
        size: in pixels, the side of the feature's square, or of a square with the label's area.
        flux: a feature's above its surroundings, or a label's above the background.
        low: the lower end of the interval for the true flux.
        high: the upper end.
        significance: the likelihood ratio against no flux, in standard deviations of one test.
        pixels: how many pixels were measured, which leaves out the missing ones.
        top: the first row of the feature's square; None for a label.
        left: its first column.
        margin: how many pixels wide the square's surroundings are; None for a label.
        kind: "spot" for a feature that the shape of a point source explains, and "extended" for
            any other; None for a label. That is a description, and no part of the promise.
        object: in a z-stack, the spot's number.
        z: in a z-stack, a spot's fitted depth in planes. Its `y` and `x` are fitted too.
        total: a spot's fitted photons, wings included. In a z-stack, a label's first row has the
            flux of all its planes.
        total_error: the standard error of `total`.
        z_error: that of `z`.
        y_error: that of a spot's `y`.
        x_error: that of its `x`.
        ground: the fitted photons a pixel under a spot, above `detector.background`.
        ground_error: their standard error.
        within: the label in which the feature's centre lies, or 0, if `within` was given.

    Examples:
        >>> import numpy as np, poisson_alm as pa
        >>> [row] = pa.measure(np.full((4, 4), 2), labels=np.ones((4, 4), int)).rows
        >>> row.flux, round(row.low), round(row.high)
        (32.0, 23, 43)
    """

    plane: tuple[int, ...]
    label: int
    y: float
    x: float
    size: float
    flux: float
    low: float
    high: float
    significance: float
    pixels: int
    top: int | None = None
    left: int | None = None
    margin: int | None = None
    kind: str | None = None
    object: int | None = None
    z: float | None = None
    total: float | None = None
    total_error: float | None = None
    z_error: float | None = None
    y_error: float | None = None
    x_error: float | None = None
    ground: float | None = None
    ground_error: float | None = None
    within: int | None = None

    def __setstate__(self, values: list[Any]) -> None:
        """A pickle from an earlier release lacks the last fields."""
        for column, value in zip_longest(fields(self), values):
            object.__setattr__(self, column.name, value)

    @property
    def radius(self) -> float:
        """Of its ring in figures and DS9 regions, in pixels."""
        return self.size / 2 + 0.5


@dataclass(frozen=True)
class Measurement:
    """The result of `measure`.

    Attributes:
        rows: those of all planes, in the order of plane and label.
        alpha: the chance that a feature is false or an interval misses: `constraints.alpha`.
        simultaneous: whether that chance is for all rows at once, as it always is for features,
            or for each row on its own.
        notes: the text of each warning.
        noise_check: as a `Result`'s.
        confident: whether that chance holds. It does not if the noise model is estimated or in
            doubt; the rows are then approximate.
        spots_within: the number of spots in each label, if `within` was given.

    Examples:
        >>> import numpy as np, poisson_alm as pa
        >>> found = pa.measure(np.random.default_rng(0).poisson(3, (32, 32)), gain=1)
        >>> found.rows, found.alpha
        ([], 0.1)
    """

    rows: list[Row] = field(repr=False)
    alpha: float
    simultaneous: bool
    notes: tuple[str, ...] = ()
    noise_check: NoiseCheck = NoiseCheck.UNKNOWN
    confident: bool = True
    spots_within: dict[int, int] | None = None
