"""The tests of several planes, as constraints on the scene that is blurred into them."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import torch
from torch import Tensor, nn

from ..estimates.tiles import Window, grown
from ..multiscale import Observation, RegionSystem
from ..multiscale.blur import Blur, radii_of
from ..multiscale.scan import Scan, scan
from ..multiscale.working_set import WorkingSet, carried

_IDLE = 0.1  # a row without a multiplier leaves once it is this share of its width inside its bound


def cores(shape: Sequence[int]) -> Iterator[Window]:
    """A field, cut into parts that do not overlap."""
    sides = (32, 256, 256) if shape[0] > 1 else (1, 512, 512)
    spans = (
        [slice(start, min(start + side, length)) for start in range(0, length, side)]
        for length, side in zip(shape, sides, strict=True)
    )
    return product(*spans)


def blurred(scene: Tensor, psf: Tensor) -> Tensor:
    """The field that a scene gives, in bounded memory."""
    radii = radii_of(psf)
    field = scene.new_empty([n - 2 * r for n, r in zip(scene.shape, radii, strict=True)])
    for core in cores(field.shape):
        field[core] = Blur(psf, field[core].shape).valid(scene[grown(core, radii)])
    return field


def failures(
    observation: Observation, image: Tensor, regions: RegionSystem, thresholds: np.ndarray
) -> tuple[Scan, Tensor]:
    """A blurred plane's failing regions, and the saturated pixels that it leaves too dim."""
    expected = observation.expected(image)
    low = expected < (-torch.inf if observation.floor is None else observation.floor)
    low &= observation.least_expected > 0
    return scan(
        observation, expected.clamp(min=observation.least_expected), regions, thresholds
    ), low


class BlurredConstraints(nn.Module):
    """g(scene) <= 0: each plane's working set, and then the floors of its saturated pixels.

    Args:
        aim: how far inside each bound to aim, as a share of the room that its test allows.
        owned: only regions whose first corner lies within this (height, width) are added.
    """

    def __init__(
        self,
        observations: Sequence[Observation],
        psf: Tensor,
        regions: RegionSystem,
        thresholds: np.ndarray,
        aim: float,
        owned: Sequence[int] | None = None,
    ):
        super().__init__()
        self.observations, self.aim, self.owned = observations, aim, owned or regions.size
        self.blur = Blur(psf, (len(observations), *regions.size))
        self.sets = [WorkingSet(plane, regions, thresholds) for plane in observations]
        least = [plane.least_expected.expand(regions.size).flatten() for plane in observations]
        self.clipped = [(floor > 0).nonzero().flatten() for floor in least]
        self.floors = [floor[at] for floor, at in zip(least, self.clipped, strict=True)]

    @property
    def width(self) -> Tensor:
        """The room of each constraint, in photons, with the sign of its side."""
        pairs = zip(self.sets, self.floors, strict=True)
        return torch.cat(
            [p for rows, f in pairs for p in (rows.sign * rows.width, -(f + 1).sqrt())]
        )

    @property
    def pixels(self) -> Tensor:
        pairs = zip(self.sets, self.floors, strict=True)
        return torch.cat([p for rows, f in pairs for p in (rows.pixels.to(f), torch.ones_like(f))])

    def sums(self, field: Tensor, background: bool = False) -> Tensor:
        """The expected photons in each constraint's region."""
        parts = []
        for rows, at, image in zip(self.sets, self.clipped, field, strict=True):
            if len(rows) or len(at):
                seen, image = rows.observation, image.double()
                expected = seen.expected(image) if background else seen.expose(image)
                parts += [rows.sums(expected), expected.flatten()[at]]
        return torch.cat([self.blur.psf.new_zeros(0), *parts])

    def spread(self, weights: Tensor, blur: Blur | None = None) -> Tensor:
        """The adjoint of the blur and `sums`. Another `blur` may have a lower precision."""
        blur = blur or self.blur
        field = blur.psf.new_zeros(blur.shape)
        for plane, rows, at, (own, floors) in zip(
            field, self.sets, self.clipped, self._split(weights), strict=True
        ):
            if len(rows) or len(at):
                image = rows.spread(own).flatten().index_add_(0, at, floors)
                plane.copy_(rows.observation.expose(image.view_as(plane)))
        return blur.valid_adjoint(field)

    def forward(self, scene: Tensor) -> Tensor:
        pairs = zip(self.sets, self.floors, strict=True)
        bounds = torch.cat([part for rows, floors in pairs for part in (rows.bound, floors)])
        return (self.sums(self.blur.valid(scene), background=True) - bounds) / self.width + self.aim

    def revise(self, scene: Tensor, multipliers: Tensor, g: Tensor) -> tuple[Tensor, int]:
        """Add the worst failing regions, and drop idle ones. Gives multipliers, and a count."""
        kept, failing = [], 0
        for rows, image, (own, floors), (slack, _) in zip(
            self.sets, self.blur.valid(scene), self._split(multipliers), self._split(g), strict=True
        ):
            (_, found), low = failures(rows.observation, image, rows.regions, rows.thresholds)
            found = found[(found[:, 1] < self.owned[0]) & (found[:, 2] < self.owned[1])]
            failing += len(found) + int(low.sum())
            kept += [carried(own, rows.revise(found, (own > 0) | (slack > -_IDLE))), floors]
        return torch.cat(kept), failing

    def _split(self, values: Tensor) -> list[tuple[Tensor, Tensor]]:
        pairs = zip(self.sets, self.clipped, strict=True)
        parts = values.split([len(part) for pair in pairs for part in pair])
        return list(zip(parts[::2], parts[1::2], strict=True))
