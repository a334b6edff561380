"""The paper's stochastic gradient: all regions of a few random scales."""

import math

import numpy as np
import torch
from torch import Tensor

from .._kernels import fast_kernel, has_kernels, in_threads, kernel
from ..alm.loss import (
    AugmentedLagrangianLoss,
    Box,
    Multipliers,
    TensorMap,
    inequality_term,
    value_and_gradient,
)
from .constraints import ZERO_SHARE, MultiscaleConstraints
from .cramer import transform_and_slope
from .table_kernels import row_sums, spread_corners, summed_area_table

# The paper's C: what a region with u_B = 0 < Z_B adds to the gradient of each of its pixels.
BOUNDARY_GRADIENT = -10.0
_PIECES = 4


class StochasticLoss(AugmentedLagrangianLoss):
    """The augmented Lagrangian over u >= 0, whose `gradient` samples scales.

    Outer iteration k draws `sampled_scales + k` scales afresh for every gradient, and sums their
    terms without rescaling, as the paper does. `forward` always has every scale.

    Args:
        objective: f, which returns a scalar.
        constraints: the tests of one plane.
        sampled_scales: how many scales a gradient has in the first outer iteration.

    Examples:
        >>> import torch, poisson_alm as pa
        >>> from poisson_alm.multiscale import StochasticLoss
        >>> counts = torch.full((8, 8), 20.0, dtype=torch.float64)
        >>> tests = pa.MultiscaleConstraints(counts, quantile=1.6)
        >>> loss = StochasticLoss(lambda image: image.square().mean(), tests)
        >>> float(loss(counts, loss.first_multipliers(counts), penalty=1.0))
        400.0
    """

    inequalities: MultiscaleConstraints

    def __init__(
        self, objective: TensorMap, constraints: MultiscaleConstraints, sampled_scales: int = 10
    ):
        super().__init__(objective, constraints, projection=Box(lower=0.0))
        self.sampled_scales = sampled_scales
        self._scratch = scratch_for(constraints)

    def gradient(
        self,
        x: Tensor,
        multipliers: Multipliers,
        penalty: float,
        iteration: int,
        generator: torch.Generator,
    ) -> Tensor:
        drawn = torch.randperm(len(self.inequalities.layers), generator=generator)
        scales = sorted(drawn[: self.sampled_scales + iteration].tolist())
        terms = (self.inequalities, x, multipliers.inequality, penalty, scales)
        fused = has_kernels(x) and not (self.inequalities.skew and self.inequalities.form == "kl")
        gradient = fused_gradient(*terms, self._scratch) if fused else layer_gradient(*terms)
        known = getattr(self.objective, "gradient", None)  # a closed form saves the backward pass
        return (known(x) if known else value_and_gradient(self.objective, x)[1]) + gradient.to(x)


def layer_gradient(
    constraints: MultiscaleConstraints, x: Tensor, v: Tensor, penalty: float, scales: list[int]
) -> Tensor:
    """The gradient of these scales' terms, by autograd through the conv2d layers."""

    def terms(image: Tensor) -> Tensor:
        total = image.new_zeros((), dtype=torch.float64)
        for scale, means in zip(scales, constraints.means(image, scales), strict=True):
            g, span = constraints.values(scale, means), constraints.span(scale)
            if constraints.form == "kl":
                # Read noise keeps the divergence and its slope finite at u_B = 0.
                edge = means <= 0
                if constraints.variance is not None:
                    edge &= constraints.variance[span] == 0
                g = torch.where(edge, -v[span] / penalty, g)
                starved = edge & (constraints.reference[span] > 0)
                pixels = constraints.regions.pixels[scale]
                total = total + BOUNDARY_GRADIENT * pixels * (means * starved).sum()
            total = total + inequality_term(g, v[span], penalty)
        return total

    return value_and_gradient(terms, x)[1]


def scratch_for(constraints: MultiscaleConstraints) -> np.ndarray:
    """Room for `fused_gradient`: mapping fresh pages on each call costs as much as the call."""
    height, width = constraints.regions.size
    return np.empty((_PIECES, height + 1, width + 1))


def fused_gradient(
    constraints: MultiscaleConstraints,
    x: Tensor,
    v: Tensor,
    penalty: float,
    scales: list[int],
    scratch: np.ndarray,
) -> Tensor:
    """`layer_gradient` in one pass over the regions."""
    regions = constraints.regions
    table = summed_area_table(constraints.expected(x).contiguous().numpy())
    reference, multipliers = constraints.reference.numpy(), v.numpy()
    variance = None if constraints.variance is None else constraints.variance.numpy()

    def corners_of(piece: int) -> np.ndarray:
        corners = scratch[piece]
        corners.fill(0.0)
        for k in scales[piece::_PIECES]:
            span = constraints.span(k)
            boxes = regions.boxes[regions.box_starts[k] : regions.box_starts[k + 1]]
            shape = (constraints.sides, *regions.positions[k])
            _add_scale(
                table,
                boxes,
                regions.pixels[k],
                reference[span].reshape(shape),
                None if variance is None else variance[span].reshape(shape[1:]),
                multipliers[span].reshape(shape),
                float(penalty),
                constraints.radii[k],
                corners,
            )
        return corners

    corners, *others = in_threads(corners_of, range(_PIECES))
    for other in others:
        corners += other
    gradient = torch.from_numpy(spread_corners(corners))
    return gradient if constraints.exposure is None else gradient * constraints.exposure


@kernel
def _affine_weights(
    sums: np.ndarray, pixels: float, bounds: np.ndarray, v: np.ndarray, y: int, penalty: float
) -> None:
    """Replace each sum by (max(0, v_hi + rho (u_B - hi)) - max(0, v_lo + rho (lo - u_B))) / #B."""
    upper, lower, v_upper, v_lower = bounds[0, y], bounds[1, y], v[0, y], v[1, y]
    share = 1 / pixels
    for x in range(len(sums)):
        mean = sums[x] * share
        above = v_upper[x] + penalty * (mean - upper[x])
        below = v_lower[x] + penalty * (lower[x] - mean)
        sums[x] = ((above if above > 0 else 0.0) - (below if below > 0 else 0.0)) * share


@fast_kernel
def _divergences(sums: np.ndarray, pixels: float, counts: np.ndarray, etas: np.ndarray) -> None:
    """eta(Z_B, u_B). Unlike `log`, the series of ln(z / m) = 2 artanh(t) vectorises."""
    share, far = 1 / pixels, False
    for x in range(len(sums)):
        m, z = sums[x] * share, counts[x]
        t = (z - m) / (z + m + 1e-300)
        series = 0.0
        for power in range(25, 0, -2):
            series = series * (t * t) + 1 / power
        etas[x] = m - z + 2 * z * t * series
        far |= (z > 0) & (abs(t) > 1 / 3)
    for x in range(len(sums) if far else 0):
        m, z = sums[x] * share, counts[x]
        if z > 0 and m > 0 and 3 * abs(z - m) > z + m:
            etas[x] = m - z + z * math.log(z / m)


@kernel
def _kl_weights(
    sums: np.ndarray,
    pixels: float,
    counts: np.ndarray,
    etas: np.ndarray,
    v: np.ndarray,
    penalty: float,
    radius: float,
    zero: float,
) -> None:
    """Replace each sum by the paper's b: max(0, v + rho (eta - r)) (1 - Z_B / u_B) / #B."""
    share = 1 / pixels
    for x in range(len(sums)):
        total, z = sums[x], counts[x]
        force = v[x] + penalty * (etas[x] - radius)
        regular = (force if force > 0 else 0.0) * (share - z / total)
        sums[x] = regular if total > zero else BOUNDARY_GRADIENT * (z > 0)


@kernel
def _cramer_weights(
    sums: np.ndarray,
    pixels: float,
    counts: np.ndarray,
    variance: np.ndarray,
    v: np.ndarray,
    penalty: float,
    radius: float,
    zero: float,
) -> None:
    """`_kl_weights` with read noise. Most regions are cleared without solving for the tilt."""
    share = 1 / pixels
    for x in range(len(sums)):
        m, z, noise = sums[x] * share if sums[x] > zero else 0.0, counts[x], variance[x]
        if v[x] == 0 and (z - m) ** 2 <= 2 * radius * (noise + max(min(z, m), 0.0)):
            sums[x] = 0.0
        elif noise == 0 and m == 0:
            sums[x] = BOUNDARY_GRADIENT * (z > 0)
        else:
            if noise > 0:
                value, slope = transform_and_slope(z, m, noise)
            else:
                value, slope = m - z + (z * math.log(z / m) if z > 0 else 0.0), 1 - z / m
            sums[x] = max(v[x] + penalty * (value - radius), 0.0) * slope * share


@kernel
def _add_row(target: np.ndarray, weights: np.ndarray, sign: float) -> None:
    for x in range(len(weights)):
        target[x] += sign * weights[x]


@kernel
def _add_scale(
    table: np.ndarray,
    boxes: np.ndarray,
    pixels: float,
    reference: np.ndarray,
    variance: np.ndarray | None,
    v: np.ndarray,
    penalty: float,
    radius: float,
    corners: np.ndarray,
) -> None:
    sides, rows, columns = reference.shape
    weights, etas = np.empty(columns), np.empty(columns)
    zero = ZERO_SHARE * abs(table[-1, -1])
    for y in range(rows):
        weights[:] = 0.0
        row_sums(table, boxes, y, columns, weights, 0.0)
        if sides == 2:
            _affine_weights(weights, pixels, reference, v, y, penalty)
        elif variance is not None:
            _cramer_weights(
                weights, pixels, reference[0, y], variance[y], v[0, y], penalty, radius, zero
            )
        else:
            _divergences(weights, pixels, reference[0, y], etas)
            _kl_weights(weights, pixels, reference[0, y], etas, v[0, y], penalty, radius, zero)
        for b in range(len(boxes)):
            top, left, height, width = boxes[b, 0], boxes[b, 1], boxes[b, 2], boxes[b, 3]
            _add_row(corners[y + top, left:], weights, 1.0)
            _add_row(corners[y + top, left + width :], weights, -1.0)
            _add_row(corners[y + top + height, left:], weights, -1.0)
            _add_row(corners[y + top + height, left + width :], weights, 1.0)
