"""The few constraints that matter, as a module."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._kernels import has_kernels
from . import table_kernels
from .divergence import bound
from .layers import summed_area_table
from .observation import Observation
from .regions import RegionSystem


def _table(image: Tensor) -> Tensor:
    if has_kernels(image) and not image.requires_grad:
        return torch.from_numpy(table_kernels.summed_area_table(image.contiguous().numpy()))
    return summed_area_table(image)


class WorkingSet(nn.Module):
    """Chosen one-sided constraints, each a row (scale, top, left, sign) as `scan` reports them.

        g = sign * (m - bound) / width + margin <= 0

    m is the region's expected count and width = |bound - z|, so g is the violation as a share of
    the room that the test allows. A positive `margin` aims inside the bounds.
    """

    def __init__(self, observation: Observation, regions: RegionSystem, thresholds: np.ndarray):
        super().__init__()
        self.observation, self.regions, self.thresholds = observation, regions, thresholds
        self._set_rows(observation.counts.new_zeros((0, 4), dtype=torch.long))

    def __len__(self) -> int:
        return len(self.rows)

    def revise(self, found: Tensor, keep: Tensor | None = None) -> Tensor:
        """Keep the marked rows (all if None) and add the new ones of `found`.

        Returns each row's former index, or the former length for a new row: see `carried`.
        """
        former = torch.arange(len(self), device=self.rows.device)
        former = former if keep is None else former[keep]
        if not len(found) and len(former) == len(self):
            self.margin = torch.zeros_like(self.width)
            return former
        rows = torch.cat([self.rows.index_select(0, former), found])
        keys, order = self._keys(rows).sort(stable=True)  # row-major, for the cache's sake
        order = order[keys.diff(prepend=keys.new_full((1,), -1)) > 0]
        origin = torch.cat([former, former.new_full((len(found),), len(self))])
        origin = origin.index_select(0, order)
        self._set_rows(rows.index_select(0, order), carried(self.bound, origin, torch.nan))
        return origin

    def sums(self, image: Tensor) -> Tensor:
        """The sum of an image over each row's region."""
        return self._read(_table(image))

    def spread(self, weights: Tensor) -> Tensor:
        """The adjoint of `sums`: each row's weight, added to the pixels of its region."""
        height, width = self.regions.size
        corners = weights.new_zeros((height + 1) * (width + 1))
        signed = weights.index_select(0, self.owner)[:, None] * weights.new_tensor([1, -1, -1, 1])
        corners = corners.index_add_(0, self.corners.flatten(), signed.flatten())
        corners = corners.view(height + 1, width + 1)
        if has_kernels(weights):
            return torch.from_numpy(table_kernels.spread_corners(corners.numpy()))
        return corners.cumsum(1).cumsum(0)[:-1, :-1]

    def overlaps(self, chosen: Tensor, image: Tensor) -> tuple[Tensor, Tensor]:
        """For each pair of chosen rows: the image's sum where both lie, and whether they meet."""
        place = torch.full_like(self.rows[:, 0], -1)
        place[chosen] = torch.arange(len(chosen), device=chosen.device)
        owner, stride = place[self.owner], self.regions.size[1] + 1
        first, _, _, last = self.corners[owner >= 0].T
        top, left = (torch.maximum(at[:, None], at) for at in (first // stride, first % stride))
        bottom, right = (torch.minimum(at[:, None], at) for at in (last // stride, last % stride))
        meet, table, owner = (bottom > top) & (right > left), _table(image), owner[owner >= 0]
        a, b = meet.nonzero(as_tuple=True)
        top, left, bottom, right = top[a, b], left[a, b], bottom[a, b], right[a, b]
        boxes = (table[bottom, right] - table[bottom, left]) - (
            table[top, right] - table[top, left]
        )
        sums, pairs = image.new_zeros((len(chosen), len(chosen))), (owner[a], owner[b])
        met = torch.zeros_like(sums, dtype=torch.bool)
        met[pairs] = True
        return sums.index_put_(pairs, boxes, accumulate=True), met

    def violation(self, image: Tensor) -> Tensor:
        """g without the margin."""
        return self.sign * (self.sums(self.observation.expected(image)) - self.bound) / self.width

    def slope(self, multipliers: Tensor) -> Tensor:
        """The gradient of <multipliers, g>."""
        return self.observation.expose(self.spread(multipliers * self.sign / self.width))

    def forward(self, image: Tensor) -> Tensor:
        return self.violation(image) + self.margin

    def get_extra_state(self) -> dict[str, Tensor]:
        return {"rows": self.rows, "bound": self.bound, "margin": self.margin}

    def set_extra_state(self, state: Any) -> None:
        self._set_rows(state["rows"], state["bound"])
        self.margin = state["margin"]

    def _keys(self, rows: Tensor) -> Tensor:
        scale, top, left, sign = rows.T
        position = top * self.regions.size[1] + left
        return (position * len(self.thresholds) + scale) * 2 + (sign > 0)

    def _read(self, table: Tensor) -> Tensor:
        values = table.flatten().index_select(0, self.corners.flatten())
        above, above_right, below, below_right = values.view(-1, 4).T
        boxes = (below_right - below) - (above_right - above)
        if len(boxes) == len(self):
            return boxes
        return boxes.new_zeros(len(self)).index_add(0, self.owner, boxes)

    def _set_rows(self, rows: Tensor, known_bound: Tensor | None = None) -> None:
        """Derive each row's boxes and bound; `known_bound` is NaN where it is not known."""

        def lookup(values: np.ndarray, index: Tensor) -> Tensor:
            return torch.from_numpy(values).to(rows.device).index_select(0, index)

        regions, (scale, top, left, sign) = self.regions, rows.T.contiguous()
        self.rows, self.sign = rows, sign.double()
        self.pixels = lookup(regions.pixels, scale)
        stride, (y, x, height, width) = regions.size[1] + 1, regions.boxes.T
        place = top * stride + left
        if len(regions.boxes) == len(regions.footprints):  # one box each
            self.starts = torch.arange(len(rows) + 1, device=rows.device)
            self.owner, box = self.starts[:-1], scale
        else:
            sizes = lookup(np.diff(regions.box_starts), scale)
            self.starts = torch.cat([sizes.new_zeros(1), sizes.cumsum(0)])
            self.owner = owner = torch.repeat_interleave(sizes)
            box = (lookup(regions.box_starts, scale) - self.starts[:-1]).index_select(0, owner)
            box += torch.arange(len(owner), device=rows.device)
            place = place.index_select(0, owner)
        first, down = y * stride + x, height * stride
        offsets = np.stack([first, first + width, first + down, first + down + width], axis=1)
        # Each box's four indices into the flat summed-area table.
        self.corners = lookup(offsets, box).add_(place[:, None])
        self.counts, self.variance = self.observation.sums(self._read)
        self.bound = torch.full_like(self.counts, torch.nan) if known_bound is None else known_bound
        new = self.bound.isnan().nonzero().flatten()
        radius = lookup(self.thresholds**2 / 2, scale[new])
        if len(new):
            variance = None if self.variance is None else self.variance[new]
            self.bound[new] = bound(
                self.counts[new], radius, sign[new] > 0, variance, self.observation.skew
            ) / (1 - self.sign[new] * self.observation.model_error)
        self.width = (self.bound - self.counts).abs()
        self.margin = torch.zeros_like(self.width)


def carried(values: Tensor, origin: Tensor, fill: float = 0) -> Tensor:
    """Values for each row before `WorkingSet.revise`, in the order after it."""
    return torch.cat([values, values.new_full((1,), fill)]).index_select(0, origin)
