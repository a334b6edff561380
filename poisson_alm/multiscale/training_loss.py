"""The multiscale tests as a loss for training a network on noisy counts."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from .calibration import calibrated_quantile
from .divergence import divergence
from .layers import BoxAverage, summed_area_table
from .regions import RegionSystem

_SMALLEST_SUM = 1e-6  # keeps the loss finite where the prediction is 0 under a photon


class MultiscaleLoss(nn.Module):
    """The mean over scales, images and positions of max(0, T_B - q - pen(#B))^2.

    It is zero for a prediction that passes every test. The counts themselves pass, so train with
    it beside something that prefers a clean image: a smoothness term or a narrow network.

    Args:
        scales: the regions' sides.
        shape: "square", "rectangle", "disc" or "ellipse".
        quantile: q; calibrated for `alpha` and the images' size if None.
    """

    def __init__(
        self,
        scales: Iterable[int] = (1, 2, 4, 8, 16, 32),
        shape: str = "square",
        quantile: float | None = None,
        alpha: float = 0.1,
    ):
        super().__init__()
        self.scales, self.shape = tuple(scales), shape
        self.quantile, self.alpha = quantile, alpha

    def forward(self, prediction: Tensor, counts: Tensor) -> Tensor:
        """Both are (..., H, W), in photons. Keep the prediction positive, with softplus, say."""
        if prediction.shape != counts.shape:
            raise ValueError(
                f"the prediction has shape {tuple(prediction.shape)} "
                f"and the counts {tuple(counts.shape)}"
            )
        regions = RegionSystem(counts.shape[-2:], self.scales, self.shape)
        quantile = self.quantile
        if quantile is None:
            quantile = calibrated_quantile(regions, self.alpha)
        observed, expected = summed_area_table(counts), summed_area_table(prediction)
        terms = []
        for footprint, limit in zip(regions.footprints, regions.thresholds(quantile), strict=True):
            layer = BoxAverage(footprint)
            z, m = layer.sums(observed).clamp(min=0), layer.sums(expected)
            m = m + (m.clamp(min=_SMALLEST_SUM) - m).detach()
            statistic = (2 * divergence(z, m)).clamp(min=1e-30).sqrt()
            terms.append((statistic - limit).relu().square().mean())
        return torch.stack(terms).mean().to(prediction.dtype)
