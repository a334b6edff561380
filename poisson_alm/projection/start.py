"""Where the working-set method starts."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..multiscale import RegionSystem
from .feasible_set import FeasibleSet


def blurred_counts(feasible: FeasibleSet) -> Tensor:
    """The counts under a small tent filter, in the image's units and inside the box."""
    observation = feasible.observation
    planes = torch.stack([feasible.centre, torch.ones_like(feasible.centre)])
    planes = observation.expose(planes)
    for _ in range(2):
        planes = F.avg_pool2d(F.pad(planes, (2, 2, 2, 2)), 5, stride=1)
    return feasible.box((planes[0] / planes[1]).nan_to_num(0.0))


def feasible_constant(feasible: FeasibleSet) -> Tensor | None:
    """A flat image that passes every test, if a few scans find one.

    It is the minimiser of total variation, with the value 0, which iterations would only approach.
    """
    observation, box = feasible.observation, feasible.box
    low, high = float(box.lower.max()), float(box.upper.min())
    exposure = observation.expose(torch.ones_like(box.lower))
    mean = float((exposure * feasible.centre).sum() / exposure.sum().clamp(min=1e-300))
    rows, found = feasible.working_set(), _some_regions(feasible.regions).to(exposure.device)
    value, image = 0.0, torch.zeros_like(exposure)
    for _ in range(8):
        rows.revise(found)
        limits = value - rows.sign * rows.violation(image) * rows.width / rows.sums(exposure)
        seen = limits.isfinite()
        low = max(low, float(torch.where(seen & (rows.sign < 0), limits, low).max()))
        high = min(high, float(torch.where(seen & (rows.sign > 0), limits, high).min()))
        if low > high:
            return None
        inside = 1e-3 * (high - low)
        value = mean if low <= mean <= high else min(max(mean, low + inside), high - inside)
        image = feasible.storage.rounded(torch.full_like(exposure, value))
        violated, found = feasible.scan(image)
        if not violated:
            return image
    return None


def _some_regions(regions: RegionSystem) -> Tensor:
    """Both sides of a middling scale, on a grid: most scenes show here that they are not flat."""
    scale = len(regions.footprints) // 3
    places = (torch.arange(0, count, count // 12 + 1) for count in regions.positions[scale])
    return torch.cartesian_prod(torch.tensor([scale]), *places, torch.tensor([-1, 1]))
