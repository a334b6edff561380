"""`audit`: does an image, from any denoiser, contradict the photons, and where?"""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any, Generic, NamedTuple

import numpy as np
import torch

from ._kernels import lending_threads
from .alm.trainer import own_mode
from .config import Config, ConfigLike, load_config
from .denoising import axis_notes, warn
from .detector import Detector, MapLike, Notes, arrays, candidate_image, check_same_shape
from .detector.arrays import Array, Index
from .errors import InputError
from .multiscale import RegionSystem, calibrated_quantile
from .multiscale.findings import Findings, examine
from .multiscale.findings import Region as Region
from .solving import calibrate
from .solving.axes import Layout, with_along
from .solving.job import naming_plane
from .solving.problem import Calibration
from .solving.result import PerPlane, Pixels

REPORT_VERSION = 2  # adds "passed"
_SMALLEST_ALPHA = 1e-12


@dataclass(frozen=True)
class AuditReport(Generic[Pixels]):
    """The verdict. For a stack, the first four are NumPy arrays with a value for each plane.

    Attributes:
        consistent: no region fails. That does not prove the candidate right.
        violated: how many of all regions fail.
        guaranteed: whether a true image passes with probability about 1 - alpha.
        regions: the worst failing regions, worst first. None overlaps another of its kind.
        map: in the image's shape, the significance of a failing region over each pixel:
            positive for too bright, negative for too dim, and 0 where nothing fails.
        passed: one verdict for all planes, which a true stack gets with probability about
            1 - alpha. Its tests allow for the number of planes, so it may hold although some
            plane is not `consistent`. For one plane the two are the same.
    """

    consistent: bool | PerPlane
    violated: int | PerPlane
    quantile: float | PerPlane
    guaranteed: bool | PerPlane
    regions: list[Region]
    map: Pixels = field(repr=False)
    notes: tuple[str, ...] = ()
    passed: bool = field(kw_only=True)

    def to_dict(self) -> dict[str, Any]:
        """Everything but the map, for JSON."""
        figures = ("consistent", "violated", "quantile", "guaranteed")
        return {
            "format": "poisson_alm audit",
            "version": REPORT_VERSION,
            "passed": self.passed,
            **{name: np.asarray(getattr(self, name)).tolist() for name in figures},
            "regions": [asdict(region) for region in self.regions],
            "notes": list(self.notes),
        }


def audit(
    counts: Any,
    candidate: Any,
    config: ConfigLike = "default",
    *,
    exposure: MapLike = None,
    background: MapLike = None,
    mask: MapLike = None,
    along: int | str | None = None,
    max_regions: int = 20,
) -> AuditReport:
    """Test a candidate image against the counts, on every region.

    A candidate of an integer dtype may be off by half a unit at each pixel, so that a 0 under a
    single photon is no finding. The other arguments are those of `denoise`; to audit one of its
    results, pass the config that made it.

    Args:
        candidate: in the counts' shape and units.
        max_regions: how many failing regions to list.
    """
    settings = with_along(load_config(config), along)
    counts = arrays.images(counts, "counts", settings)
    candidate = arrays.numeric(candidate, "the candidate")
    check_same_shape(counts.shape, candidate.shape)
    layout = Layout.unlinked(counts, settings.stack.along)
    counts, candidate = layout.planar(counts), layout.planar(candidate)
    maps = layout.maps(settings, exposure, background, mask)
    detector = Detector.of_array(counts, settings, **maps)
    auditor = _Auditor(counts, candidate, detector, settings)
    signed, leading = arrays.blank_like(counts), tuple(counts.shape[:-2])
    notes, largest = axis_notes(tuple(counts.shape)), torch.finfo(signed.dtype).max
    violated: dict[Index, int] = {}
    regions: list[Region] = []
    tested = 0
    for index in np.ndindex(leading):
        findings, has_counts = auditor.plane(index, notes, most=max_regions)
        signed[index] = torch.from_numpy(findings.map).clamp(-largest, largest)
        violated[index] = findings.violated
        regions += findings.regions
        tested += has_counts
    regions.sort(key=lambda region: region.threshold - region.significance)
    _, quantile, guaranteed = auditor.calibration
    failing = sorted(filter(violated.get, violated), key=violated.__getitem__, reverse=True)
    return AuditReport(
        passed=not failing or (tested > 1 and auditor.pass_as_stack(failing, tested)),
        consistent=arrays.figures([not count for count in violated.values()], leading, bool),
        violated=arrays.figures(list(violated.values()), leading, int),
        quantile=arrays.figures([quantile] * len(violated), leading, float),
        guaranteed=arrays.figures([guaranteed] * len(violated), leading, bool),
        regions=regions[:max_regions],
        map=arrays.like(layout.restored(signed), counts),
        notes=warn(notes, 2),
    )


class _Auditor(NamedTuple):
    """What all planes of one audit share."""

    counts: Array
    candidate: Array
    detector: Detector
    config: Config

    @property
    def calibration(self) -> Calibration:
        size = [
            length + 2 * self.config.padding for length in arrays.plane_shape(self.counts.shape)
        ]
        return calibrate(size, self.config.constraints)

    def plane(
        self, index: Index, notes: Notes, *, most: int, allowance: float = 0.0
    ) -> tuple[Findings, bool]:
        """A plane's findings at the quantile plus `allowance`, and whether it has any pixels."""
        with own_mode(), lending_threads(), naming_plane(index):
            reading = self.detector.read(index, self.counts[index], torch.float64)
            found = dict(reading.notes)
            stored = arrays.plane(self.candidate[index], reading.missing.device)
            findings = examine(
                reading.observation,
                candidate_image(reading, stored, found),
                *self._tests(allowance),
                slack=0.5 / reading.storage.gain if arrays.is_integer(self.candidate) else 0.0,
                plane=index,
                most=most,
            )
        if findings.negative:
            found["candidate sign"] = (
                f"the candidate expects a negative count at {findings.negative:,} pixels, each of "
                "which fails: clip it at zero, or repair it"
            )
        for topic, note in found.items():
            notes.setdefault(topic, note)
        return findings, not bool(reading.missing.all())

    def pass_as_stack(self, failing: Iterable[Index], planes: int) -> bool:
        """Whether these planes pass the tests that all of a true stack pass together.

        The planes' noise is independent, so each gets the level 1 - (1 - alpha)^(1 / planes).
        """
        regions, alpha = self.calibration.regions, self.config.constraints.alpha
        each = max(-math.expm1(math.log1p(-alpha) / planes), _SMALLEST_ALPHA)
        with lending_threads():
            allowance = calibrated_quantile(regions, each) - calibrated_quantile(regions, alpha)
        return not any(
            self.plane(index, {}, most=0, allowance=allowance)[0].violated for index in failing
        )

    def _tests(self, allowance: float) -> tuple[RegionSystem, np.ndarray]:
        """The regions inside the image, with the thresholds that they have in the padded image."""
        (padded, quantile, _), size = self.calibration, arrays.plane_shape(self.counts.shape)
        if padded.scales[0] > min(size):
            raise InputError(f"constraints.scales: no scale fits a {size[0]} x {size[1]} image")
        fits = (padded.extents <= size).all(axis=1)
        thresholds = padded.thresholds(quantile + allowance)[fits]
        return RegionSystem(size, padded.scales, padded.shape), thresholds
