"""All of the paper's constraints as one module: (VPD) in the KL form, (VPD_aff) in the affine."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from .calibration import calibrated_quantile
from .divergence import divergence, interval
from .layers import BoxAverage, summed_area_table
from .observation import Observation, expected_counts
from .regions import RegionSystem

# A sum below this share of the image's total is the rounding of the summed-area table.
ZERO_SHARE = 2e-15


class MultiscaleConstraints(nn.Module):
    """g(u) <= 0 for every region, from one `BoxAverage` layer a scale.

    With Z_B and u_B the mean counts and expected counts on B, and r = (q + pen)^2 / (2 #B):

        "kl":      g = eta(Z_B, u_B) - r                  one value a region
        "affine":  g = (u_B - hi_B, lo_B - u_B)           two values a region

    With read noise, the Cramér transform stands in for eta. The output is flat and float64,
    scale after scale. The module stores a number or two for each region,
    about 54 regions a pixel for sides 1-64.

    Args:
        counts: an (H, W) tensor, or an `Observation`.
        regions: all squares with sides 1-64 if None.
        form: "affine" or "kl"; both allow the same images.
        quantile: q; calibrated for `alpha` if None.
        alpha: the chance that the true image fails some test.

    Examples:
        >>> import torch, poisson_alm as pa
        >>> counts = torch.full((8, 8), 20.0)
        >>> constraints = pa.MultiscaleConstraints(counts, quantile=1.6)
        >>> bool(constraints(counts).max() <= 0), bool(constraints(2 * counts).max() <= 0)
        (True, False)
    """

    reference: Tensor
    exposure: Tensor | None
    background: Tensor | None
    variance: Tensor | None
    skew = 0.0  # for pickles from earlier releases

    def __init__(
        self,
        counts: Tensor | Observation,
        regions: RegionSystem | None = None,
        form: str = "affine",
        quantile: float | None = None,
        alpha: float = 0.1,
    ):
        super().__init__()
        if form not in ("affine", "kl"):
            raise ValueError(f"form must be 'affine' or 'kl', not {form!r}")
        observation = counts if isinstance(counts, Observation) else Observation(counts)
        self.regions = regions = regions or RegionSystem(observation.counts.shape)
        if regions.size != observation.counts.shape:
            raise ValueError(
                f"the regions are for {regions.size} pixels "
                f"and the counts have {tuple(observation.counts.shape)}"
            )
        self.form, self.skew = form, observation.skew
        self.quantile = calibrated_quantile(regions, alpha) if quantile is None else quantile
        self.radii = regions.thresholds(self.quantile) ** 2 / (2 * regions.pixels)
        self.layers = nn.ModuleList(BoxAverage(footprint) for footprint in regions.footprints)
        self.sides = 2 if form == "affine" else 1
        references, variances = [], []
        for footprint, radius in zip(regions.footprints, self.radii.tolist(), strict=True):
            sums, variance = observation.sums(BoxAverage(footprint).sums)
            pixels = footprint.pixels
            parts = (
                interval(sums, radius * pixels, variance, self.skew)[::-1]
                if form == "affine"
                else (sums,)
            )
            references += [part.flatten() / pixels for part in parts]
            if form == "kl" and variance is not None:
                variances.append(variance.flatten() / pixels)
        # Laid out like g: (hi_B, lo_B) or Z_B.
        self.register_buffer("reference", torch.cat(references), persistent=False)
        self.register_buffer(
            "variance", torch.cat(variances) if variances else None, persistent=False
        )
        self.register_buffer("exposure", observation.exposure, persistent=False)
        self.register_buffer("background", observation.background, persistent=False)
        self.to(observation.counts.device)

    def span(self, scale: int) -> slice:
        """Where the values of the scale with this index lie in g."""
        starts = self.regions.starts
        return slice(self.sides * int(starts[scale]), self.sides * int(starts[scale + 1]))

    def expected(self, image: Tensor) -> Tensor:
        return expected_counts(image.double(), self.exposure, self.background)

    def means(self, image: Tensor, scales: Iterable[int]) -> list[Tensor]:
        """u_B, flat, for the scales with these indices."""
        table = summed_area_table(self.expected(image))
        means = []
        for scale in scales:
            mean = self.layers[scale](table).flatten()
            if self.form == "kl":
                zero = ZERO_SHARE * table[-1, -1].detach().abs() / self.regions.pixels[scale]
                mean = mean - (mean * (mean.abs() <= zero)).detach()
            means.append(mean)
        return means

    def values(self, scale: int, means: Tensor) -> Tensor:
        """One scale's part of g, from its means."""
        reference = self.reference[self.span(scale)]
        if self.form == "kl":
            variance = None if self.variance is None else self.variance[self.span(scale)]
            return divergence(reference, means, variance, self.skew) - self.radii[scale]
        upper, lower = reference.view(2, -1)
        return torch.cat([means - upper, lower - means])

    def forward(self, image: Tensor) -> Tensor:
        if image.shape != self.regions.size:
            raise ValueError(f"expected an image of {self.regions.size}, not {tuple(image.shape)}")
        means = self.means(image, range(len(self.layers)))
        return torch.cat([self.values(scale, mean) for scale, mean in enumerate(means)])

    def extra_repr(self) -> str:
        return f"{self.form}, {len(self.regions):,} regions, quantile={self.quantile:.3f}"
