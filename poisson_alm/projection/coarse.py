"""A start from the same problem on pixels that are binned 2 x 2.

Its regions are ours with even sides at even places, under the same thresholds. So its active rows
are rows of ours, and its multipliers are ours but for the ratio of the two objectives.
"""

from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..alm import ALMResult
from ..detector.storage import Storage
from ..multiscale import RegionSystem
from .feasible_set import FeasibleSet
from .loss import WarmStart, WorkingSetLoss

_SMALLEST_SIDE = 96  # of the binned image: below it an iteration's fixed cost outweighs the gain


def binned(feasible: FeasibleSet) -> FeasibleSet | None:
    """None where binning would not pay, or would give other regions."""
    regions, observation = feasible.regions, feasible.observation
    height, width = (length // 2 for length in regions.size)
    sides = [side // 2 for side in regions.scales if side % 2 == 0]
    if regions.shape != "square" or not sides or min(height, width) < _SMALLEST_SIDE:
        return None

    def pooled(name: str, plane: Tensor) -> Tensor:
        return F.avg_pool2d(plane[None], 2, divisor_override=4 if name == "exposure" else 1)[0]

    thresholds = feasible.thresholds[np.array(regions.scales) % 2 == 0]
    return FeasibleSet(
        observation.mapped(pooled),
        RegionSystem((height, width), sides),
        thresholds,
        Storage(torch.float64),
        ceiling=feasible.ceiling,
    )


def refined(
    feasible: FeasibleSet,
    coarse: WorkingSetLoss,
    result: ALMResult,
    objective: Callable[[Tensor], Tensor],
) -> tuple[Tensor, WarmStart]:
    """The image, rows, multipliers and dual variable of a run on `binned(feasible)`, for ours."""
    height, width = feasible.regions.size

    def enlarged(planes: Tensor, mode: str) -> Tensor:
        batch = F.interpolate(planes.reshape(1, -1, *planes.shape[-2:]), scale_factor=2, mode=mode)
        batch = F.pad(batch, (0, width % 2, 0, height % 2), mode="replicate")
        return batch.reshape(*planes.shape[:-2], height, width)

    image = enlarged(result.x, "nearest") / 4
    ratio = float(objective(image)) / result.objective if result.objective else 0.0
    active = result.multipliers.inequality > 0
    scale, top, left, sign = coarse.inequalities.rows[active].T
    even = torch.from_numpy(np.flatnonzero(np.array(feasible.regions.scales) % 2 == 0)).to(scale)
    rows = torch.stack([even[scale], 2 * top, 2 * left, sign], dim=1)
    dual = coarse.dual
    dual = enlarged(dual, "bilinear") if dual is not None and dual.numel() else None
    return image, WarmStart(rows, ratio * result.multipliers.inequality[active], dual)
