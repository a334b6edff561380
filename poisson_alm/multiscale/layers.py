"""Region means by conv2d."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .regions import Footprint


def summed_area_table(image: Tensor) -> Tensor:
    """The sums of all rectangles that start in an image's first corner.

    Args:
        image: (..., H, W).

    Returns:
        `table[..., y, x] = image[..., :y, :x].sum()`, in float64 because its differences cancel.

    Examples:
        >>> import torch
        >>> from poisson_alm.multiscale import summed_area_table
        >>> summed_area_table(torch.ones(1, 2)).tolist()
        [[0.0, 0.0, 0.0], [0.0, 1.0, 2.0]]
    """
    return F.pad(image.double().cumsum(-1).cumsum(-2), (1, 0, 1, 0))


class BoxAverage(nn.Module):
    """The mean over one scale's region at every position, from a summed-area table.

    A k x k box is conv2d(table, [[1, -1], [-1, 1]] / k^2, dilation=k), whose cost does not grow
    with k. A disc or ellipse applies the same kernel to each of the boxes that it is cut into.
    Maps (..., H + 1, W + 1) to (..., H - height + 1, W - width + 1).

    Args:
        footprint: the region's shape, from `RegionSystem.footprints`.

    Examples:
        >>> import torch
        >>> from poisson_alm.multiscale import BoxAverage, RegionSystem, summed_area_table
        >>> layer = BoxAverage(RegionSystem((2, 3), scales=[2]).footprints[0])
        >>> layer(summed_area_table(torch.arange(6).view(2, 3))).tolist()
        [[2.0, 3.0]]
    """

    kernel: Tensor

    def __init__(self, footprint: Footprint):
        super().__init__()
        self.footprint = footprint
        # Whole numbers, so that `.float()` or `.half()` on a parent module loses nothing.
        self.register_buffer("kernel", torch.tensor([[[[1, -1], [-1, 1]]]]), persistent=False)

    def sums(self, table: Tensor) -> Tensor:
        """The regions' sums; exact when the table holds whole numbers."""
        rows = table.shape[-2] - self.footprint.height
        columns = table.shape[-1] - self.footprint.width
        planes = table.reshape(-1, 1, *table.shape[-2:])
        kernel = self.kernel.to(table)
        first, *rest = (
            F.conv2d(
                planes[..., top : top + height + rows, left : left + width + columns],
                kernel,
                dilation=(height, width),
            )
            for top, left, height, width in self.footprint.boxes
        )
        return sum(rest, first).view(*table.shape[:-2], rows, columns)

    def forward(self, table: Tensor) -> Tensor:
        return self.sums(table) / self.footprint.pixels

    def extra_repr(self) -> str:
        footprint = self.footprint
        return f"{footprint.height} x {footprint.width}, {footprint.pixels} pixels"
