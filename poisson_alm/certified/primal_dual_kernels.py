"""CPU kernels of one primal-dual step; `stepping.plain_steps` is their plain form."""

import numpy as np

from .._kernels import helper, lean_finite_kernel, lean_kernel


@helper
def _running_sums(a: np.ndarray, b: np.ndarray) -> None:
    """Two cumulative sums in place: each hides the other's latency."""
    total_a = total_b = 0.0
    for x in range(len(a)):
        total_a += a[x]
        total_b += b[x]
        a[x], b[x] = total_a, total_b


@lean_finite_kernel
def step_pixels(
    relaxation: float,
    image: np.ndarray,
    extrapolated: np.ndarray,
    pull: np.ndarray,
    step: np.ndarray,
    curvature: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    exposure: np.ndarray,
    table: np.ndarray,
    corners: np.ndarray,
    room: np.ndarray,
) -> None:
    """In one pass: spread and clear `corners`, step the image, and tabulate the extrapolation.

    Memory sets the pace. So `curvature` and `exposure` have one row if they are constant, and
    `extrapolated` if no one reads it.
    """
    height, width = image.shape
    spread, new, exposed = room[0], room[1], room[2]
    for x in range(width):
        spread[x] = exposed[x] = corners[height, x] = 0.0
    _running_sums(corners[0, :width], exposed)
    for y in range(height):
        u, bar, arriving = image[y], extrapolated[min(y, len(extrapolated) - 1)], corners[y]
        e, c = exposure[min(y, len(exposure) - 1)], curvature[min(y, len(curvature) - 1)]
        p, t, low, high = pull[y], step[y], lower[y], upper[y]
        for x in range(width):
            spread[x] += arriving[x]
            arriving[x] = 0.0
        for x in range(width):
            gradient = p[x] + e[x] * spread[x] + 2 * c[x] * u[x]
            new[x] = min(max(u[x] - t[x] * gradient, low[x]), high[x])
        for x in range(width):
            bar[x] = 2 * new[x] - u[x]
            exposed[x] = e[x] * bar[x]
            u[x] += relaxation * (new[x] - u[x])
        _running_sums(corners[y + 1, :width], exposed)
        above, below = table[y, 1:], table[y + 1, 1:]
        for x in range(width):
            below[x] = above[x] + exposed[x]


@lean_kernel
def step_rows(
    relaxation: float,
    chosen: np.ndarray,
    awake: np.ndarray,
    weights: np.ndarray,
    sign: np.ndarray,
    keep: np.ndarray,
    step: np.ndarray,
    shift: np.ndarray,
    starts: np.ndarray | None,
    at: np.ndarray,
    table: np.ndarray,
    corners: np.ndarray,
) -> int:
    """Step each chosen row's multiplier, and add it to the corners of its boxes.

    The rows whose multiplier is not 0 are counted, and listed in `awake`, which `chosen` may
    be a part of. `starts` is None if each row is one box.
    """
    count = 0
    for place in range(len(chosen)):  # without a branch on the multiplier, which is hard to predict
        i, total = chosen[place], 0.0
        for b in range(i, i + 1) if starts is None else range(starts[i], starts[i + 1]):
            total += (table[at[b, 3]] - table[at[b, 2]]) - (table[at[b, 1]] - table[at[b, 0]])
        moved = keep[i] * weights[i] + step[i] * total + shift[i]
        w = weights[i] + relaxation * (max(moved * sign[i], 0.0) * sign[i] - weights[i])
        weights[i], awake[count] = w, i
        count += w != 0
    for place in range(count):
        i = awake[place]
        w = weights[i]
        for b in range(i, i + 1) if starts is None else range(starts[i], starts[i + 1]):
            corners[at[b, 0]] += w
            corners[at[b, 1]] -= w
            corners[at[b, 2]] -= w
            corners[at[b, 3]] += w
    return count
