"""The images that the photons allow, as far as the output's number format can hold them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..alm import Box
from ..detector.storage import Storage
from ..multiscale import BoxAverage, Observation, RegionSystem, summed_area_table
from ..multiscale.divergence import bound, interval
from ..multiscale.regions import rectangle
from ..multiscale.scan import Scan, scan
from ..multiscale.working_set import WorkingSet


def _far_above(extent: Tensor) -> float:
    return 1e3 * float(extent.norm())


@dataclass(frozen=True, eq=False)
class FeasibleSet:
    """All u >= floor whose expected counts pass every region's test.

    `dithered` rounding is for projections. They shift a region's pixels alike, so rounding to
    nearest would move them all one way, and their sum with them. Other objectives would pay for
    the roughness. `ceiling` is the objective's: see `SplitObjective.ceiling`.
    """

    observation: Observation
    regions: RegionSystem
    thresholds: np.ndarray
    storage: Storage = Storage()
    floor: Tensor | float = 0.0
    dithered: bool = False
    ceiling: Callable[[Tensor], float] = _far_above

    @cached_property
    def box(self) -> Box:
        """Each pixel's own interval: the set C, which holds the single-pixel tests.

        Without those, a pixel is still no brighter than the smallest regions around it allow.
        """
        observation, smallest = self.observation, self.regions.footprints[0]
        counts, variance = observation.counts, observation.read_variance
        floor, radius = torch.as_tensor(self.floor).to(counts), float(self.thresholds[0] ** 2 / 2)
        if smallest.pixels == 1:
            low, high = interval(counts, radius, variance, observation.skew)
            low = low if observation.floor is None else low.maximum(observation.least_expected)
            lower = observation.image_for(low).clamp(min=floor)
        else:
            lower = observation.image_for(observation.least_expected.expand_as(counts)).clamp(
                min=floor
            )
            variance = None if variance is None else self._around(variance)
            high = bound(self._around(counts), radius, True, variance, observation.skew)
            high = high + self._around(-observation.expected(lower))
        upper = observation.image_for(high)
        if bool(self.unseen.any()):
            extent = torch.maximum(upper, -lower).masked_fill(self.unseen, 0.0)
            upper = upper.masked_fill(self.unseen, self.ceiling(extent))
        return Box(lower, upper.clamp(min=lower))

    @cached_property
    def unseen(self) -> Tensor:
        """The pixels that no test sees: missing ones, and corners that no disc reaches."""
        regions, exposure = self.regions, self.observation.exposure
        unseen = torch.ones_like(self.observation.counts, dtype=torch.bool)
        rows, columns = regions.positions[0] - 1
        for top, left, height, width in regions.footprints[0].boxes:
            unseen[top : top + height + rows, left : left + width + columns] = False
        return unseen if exposure is None else unseen | (exposure == 0)

    def _around(self, plane: Tensor) -> Tensor:
        """The sum of the positive values in all the smallest regions that hold each pixel."""
        down, right = self.regions.extents[0] - 1
        table = summed_area_table(F.pad(plane.clamp(min=0), (right, right, down, down)))
        return BoxAverage(rectangle(2 * down + 1, 2 * right + 1)).sums(table).clamp(min=0)

    @cached_property
    def _stored_box(self) -> Box:
        """The box with storable walls, a hair inside so that no one's rounding fails them."""
        observation, lower, upper = self.observation, self.box.lower, self.box.upper
        hair = 1e-9 * (upper - lower)
        # A lone photon's lower bound is itself tiny, and an empty pixel's stays exactly 0.
        level = (lower - observation.image_for(torch.zeros_like(lower))) * (observation.counts > 0)
        lower = self.storage.rounded(lower + torch.minimum(hair, 1e-6 * level.abs()), +1)
        return Box(lower, self.storage.rounded(upper - hair, -1).clamp(min=lower))

    @cached_property
    def centre(self) -> Tensor:
        """The image whose expected counts are the counts."""
        return self.observation.image_for(self.observation.counts)

    @cached_property
    def holds_centre(self) -> bool:
        """A background or read noise can put it below the floor; the set may then be empty."""
        return bool((self.centre >= self.floor).all())

    def storable(self, image: Tensor) -> Tensor:
        """Round, and clamp to the box. A storable pixel in the box stays as it is."""
        if self.dithered:
            stored = self.storage.store(image).abs()
            step = (stored - stored.nextafter(stored.new_zeros(()))).double() / self.storage.gain
            image = image.addcmul(step, self._dither)
        return self._stored_box(self.storage.rounded(image))

    @cached_property
    def _dither(self) -> Tensor:
        """Values in (-1/2, 1/2) that are evenly spread in every region: the R2 sequence."""
        counts = self.observation.counts
        rows, columns = (torch.arange(length).to(counts) for length in counts.shape)
        return 0.99 * ((0.7548776662 * rows[:, None] + 0.5698402910 * columns).frac() - 0.5)

    def scan(self, image: Tensor, level: float = 1.0, sign: int = 0) -> Scan:
        """The last scan is remembered: the same image is often asked about twice in a row."""
        expected = self.observation.expected(image).clamp(min=self.observation.least_expected)
        last = self._last_scan.get((level, sign))
        if last is None or not torch.equal(last[0], expected):
            found = scan(self.observation, expected, self.regions, self.thresholds, level, sign)
            last = self._last_scan[level, sign] = expected, found
        return last[1]

    @cached_property
    def _last_scan(self) -> dict[tuple[float, int], tuple[Tensor, Scan]]:
        return {}

    def passes(self, image: Tensor) -> bool:
        """`audit`'s verdict, which knows no floor but that of the expected counts."""
        observation = self.observation
        possible = bool((observation.expected(image) >= observation.least_expected).all())
        return possible and not self.scan(image).violated

    def working_set(self) -> WorkingSet:
        return WorkingSet(self.observation, self.regions, self.thresholds)
