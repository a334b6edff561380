"""The multiscale tests as a loss for training a network on noisy counts."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .._kernels import has_float64
from .calibration import calibrated_quantile
from .divergence import divergence
from .layers import BoxAverage, summed_area_table
from .observation import LEAST_READ_VARIANCE, skew_of
from .regions import RegionSystem

_LINEAR_BELOW = 0.02  # of a region's counts: T_B goes on along its tangent, not up to infinity
_NEUTRAL = {
    "excess_noise": 1,
    "gain": 1,
    "offset": 0,
    "read_noise": 0,
    "exposure": 1,
    "background": 0,
    "mask": 0,
}


class MultiscaleLoss(nn.Module):
    """The mean over scales and positions of max(0, T_B - q - pen(#B))^2, for each image.

    It is zero for a non-negative prediction that passes every test. The counts themselves pass, so
    train with it beside something that prefers a clean image: a smoothness term or a narrow
    network. A pixel that is d photons below zero is tested as 0, and adds d (d + 2) to the mean.

    Args:
        scales: the regions' sides.
        shape: "square", "rectangle", "disc" or "ellipse".
        quantile: q; calibrated for `alpha` and the images' size if None.
        alpha: the chance that the true image fails some test.
        reduction: "mean" or "sum" over the images, or "none" for a value for each.
        **detector: `gain`, `offset`, `read_noise`, `excess_noise`, `exposure`, `background` and
            `mask`, as for `denoise`, but never files. The loss estimates none of them.

    Examples:
        >>> import torch, poisson_alm as pa
        >>> counts, loss = torch.full((1, 1, 16, 16), 20.0), pa.MultiscaleLoss()
        >>> float(loss(counts, counts)), bool(loss(2 * counts, counts) > 0)
        (0.0, True)
    """

    reduction, detector = "mean", dict[str, Any]()  # for pickles from earlier releases

    def __init__(
        self,
        scales: Iterable[int] = (1, 2, 4, 8, 16, 32),
        shape: str = "square",
        quantile: float | None = None,
        alpha: float = 0.1,
        *,
        reduction: str = "mean",
        **detector: Any,
    ):
        super().__init__()
        if reduction not in ("mean", "sum", "none"):
            raise ValueError(f"reduction must be 'mean', 'sum' or 'none', not {reduction!r}")
        self.scales, self.shape, self.quantile, self.alpha = tuple(scales), shape, quantile, alpha
        self.reduction, self.detector = reduction, _checked(detector)

    def forward(self, prediction: Tensor, counts: Tensor, **detector: Any) -> Tensor:
        """Both are (..., H, W), in the detector's units. A NaN count is a missing pixel.

        Settings that are given here replace the module's, for this batch.
        """
        if prediction.shape != counts.shape:
            raise ValueError(
                f"the prediction has shape {tuple(prediction.shape)} "
                f"and the counts {tuple(counts.shape)}"
            )
        device = prediction.device if has_float64(prediction.device) else torch.device("cpu")
        given = _NEUTRAL | self.detector | _checked(detector)
        factor = float(given.pop("excess_noise"))
        predicted, values, gain, offset, read_noise, exposure, background, mask = (
            (x if isinstance(x, Tensor) else torch.tensor(x, dtype=torch.float64))
            .to(device)
            .double()
            for x in (prediction, counts, *given.values())
        )
        gain, background, skew = gain * factor**2, background / factor**2, skew_of(factor)
        photons, variance = (values - offset) / gain, (read_noise / gain).square()
        variance = variance.clamp(min=LEAST_READ_VARIANCE if skew else 0.0)
        present = (
            (photons + variance + exposure + background).isfinite() & (mask == 0) & (exposure > 0)
        )

        def seen(part: Tensor) -> Tensor:
            return part.where(present, 0.0)

        image = seen(predicted - offset) / gain.where(present, 1.0) * seen(exposure)
        expected, below = image.where(image >= 0, 0.0) + seen(background), (-image).relu()
        photons = seen(photons.where(variance > 0, photons.relu()))
        noisy = seen(variance) if variance.any() else None
        losses = self._excess(photons, expected, noisy, skew) + (below * (below + 2)).mean((-2, -1))
        reduced = losses if self.reduction == "none" else getattr(losses, self.reduction)()
        return reduced.to(prediction.dtype).to(prediction.device)

    def _excess(
        self, photons: Tensor, expected: Tensor, variance: Tensor | None, skew: float
    ) -> Tensor:
        regions, quantile = RegionSystem(photons.shape[-2:], self.scales, self.shape), self.quantile
        if quantile is None:
            quantile = calibrated_quantile(regions, self.alpha)
        tables = [summed_area_table(p) for p in (photons, expected, variance) if p is not None]
        terms = []
        for footprint, limit in zip(regions.footprints, regions.thresholds(quantile), strict=True):
            z, m, *noise = map(BoxAverage(footprint).sums, tables)
            v = (
                noise[0].where(noise[0] > 1e-9, 0.0) if noise else None
            )  # less is the table's rounding
            z = z.relu() if v is None else z.where(v > 0, z.relu())
            knee = torch.maximum(m, _LINEAR_BELOW * z.relu() + 1e-9)
            statistic = (2 * divergence(z, knee, v, skew)).clamp(min=1e-30).sqrt()
            slope = (1 / _LINEAR_BELOW - 1) / statistic.detach().clamp(min=1)
            statistic = statistic + slope * (knee - m) * (z > 0)
            terms.append((statistic - limit).relu().square().mean((-2, -1)))
        return torch.stack(terms).mean(0)


def _checked(detector: dict[str, Any]) -> dict[str, Any]:
    if unknown := detector.keys() - _NEUTRAL.keys():
        raise TypeError(f"unexpected keyword {unknown.pop()!r}: choose from {', '.join(_NEUTRAL)}")
    return {name: value for name, value in detector.items() if value is not None}
