"""Block matching: for each reference patch, the most similar patches nearby."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..._kernels import has_kernels
from .matching_kernels import INDEX_BITS, NEVER, RANK, REACH, SHIFTS, WINDOW, nearest


def match(
    guide: Tensor,
    rows: Tensor,
    columns: Tensor,
    patch: int,
    group: int,
    reach: int,
    alike: float = 0.0,
) -> Tensor:
    """(references, group, 2): the corners of each reference's nearest patches, itself first.

    References start at every pair of `rows` and `columns`. Distances keep their 11 leading bits.
    Patches whose mean squared difference is below `alike` tie, and ties are spread over the
    window: choosing among them would pick out patterns in the noise, and draw them as stripes.
    """
    surround = F.pad(guide, (REACH, WINDOW - REACH, REACH, REACH))
    floor = int(np.float32(alike * patch**2).view(np.int32))
    if has_kernels(guide):
        arrays = (surround.numpy(), rows.numpy(), columns.numpy())
        ranks = torch.from_numpy(nearest(*arrays, patch, group, reach, floor))
    else:
        ranks = _nearest_torch(surround, rows, columns, patch, group, reach, floor)
    shifts = torch.from_numpy(SHIFTS)
    found = shifts.to(guide.device).index_select(0, ranks.flatten()).view(-1, group, 2)
    return found + torch.cartesian_prod(rows, columns)[:, None]


def _nearest_torch(
    surround: Tensor,
    rows: Tensor,
    columns: Tensor,
    patch: int,
    group: int,
    reach: int,
    floor: int,
) -> Tensor:
    height, width = surround.shape[0] - 2 * REACH, surround.shape[1] - WINDOW
    guide = surround[REACH : REACH + height, REACH : REACH + width]
    shifts = torch.arange(-reach, reach + 1, device=guide.device)
    left = shifts[:, None, None] + columns
    keys = []
    for dy in range(-reach, reach + 1):
        moved = surround[REACH + dy : REACH + dy + height].unfold(1, width, 1).transpose(0, 1)
        squares = (moved[REACH + shifts] - guide).square()
        distances = F.avg_pool2d(squares, patch, 1, divisor_override=1)[:, rows][:, :, columns]
        order = torch.from_numpy(RANK[REACH + dy]).to(guide.device)[REACH + shifts, None, None]
        key = distances.view(torch.int32).clamp(min=floor) >> INDEX_BITS << INDEX_BITS | order
        top = rows[:, None] + dy
        inside = (top >= 0) & (top <= height - patch) & (left >= 0) & (left <= width - patch)
        keys.append(torch.where(inside, key, int(NEVER)).flatten(1))
    smallest = torch.cat(keys).topk(group, dim=0, largest=False).values.T
    return smallest & (1 << INDEX_BITS) - 1
