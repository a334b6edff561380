"""The pass over a volume's cubes, against cubes taken one by one."""

import numpy as np
import pytest
import torch

from poisson_alm.estimates.nonlocal_estimate.cubes import cube_pass, match_cubes
from poisson_alm.estimates.nonlocal_estimate.filters import Ridge

both_paths = pytest.mark.parametrize("kernels", ["1", "0"])


def volumes(count, shape):
    return torch.tensor(np.random.default_rng(0).uniform(1, 4, (count, *shape))).float()


def cube(corner):
    return tuple(slice(at, at + 4) for at in corner)


@both_paths
def test_a_group_holds_the_nearest_cubes_of_its_window(kernels, monkeypatch):
    monkeypatch.setenv("POISSON_ALM_KERNELS", kernels)
    (guide,) = volumes(1, (13, 21, 25))
    corners = torch.tensor([[0, 0, 0], [9, 17, 21], [4, 8, 10], [9, 0, 14]])
    for corner, group in zip(corners, match_cubes(guide, corners, 16, 0.0), strict=True):
        distances = {
            place: float((guide[cube(place)] - guide[cube(corner)]).square().sum())
            for place in np.ndindex(10, 18, 22)
            if all(
                -7 <= a - b <= c for a, b, c in zip(place, corner.tolist(), (7, 7, 8), strict=True)
            )
        }
        assert group[0].tolist() == corner.tolist() and len(group.unique(dim=0)) == 16
        found = [distances[tuple(place)] for place in group.tolist()]
        assert found == pytest.approx(sorted(distances.values())[:16], rel=1e-3)


@both_paths
@pytest.mark.parametrize("shape", [(4, 12, 12), (6, 13, 101)])
def test_a_pass_is_the_weighted_mean_of_its_filtered_cubes(shape, kernels, monkeypatch):
    guide, data, pilot, variance = volumes(4, shape)
    method, taper = Ridge(16, 1.0), np.kaiser(8, 2.0)
    z, y, x = np.indices((4, 4, 4))
    window = torch.tensor(taper[2 * y + z // 2] * taper[2 * x + z % 2])
    corners = torch.cartesian_prod(*(torch.tensor([*range(0, n - 4, 4), n - 4]) for n in shape))
    totals, weights = torch.zeros(2, *shape)
    for group in match_cubes(guide, corners, 16, 0.0).tolist():
        d, p, v = (
            torch.stack([part[cube(place)].flatten() for place in group])[None]
            for part in (data, pilot, variance)
        )
        cubes, each = method(d, p, v.mean(2), 8)
        for place, values, weight in zip(group, cubes[0], each[0], strict=True):
            totals[cube(place)] += weight * window * values.view(4, 4, 4)
            weights[cube(place)] += weight * window
    monkeypatch.setenv("POISSON_ALM_KERNELS", kernels)
    found = cube_pass(method, 0.0, guide, data, pilot, variance)
    torch.testing.assert_close(found, totals / weights, atol=1e-3, rtol=0)
