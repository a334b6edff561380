"""`audit`: does an image, from any denoiser, contradict the photons, and where?"""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, Generic, Unpack

import numpy as np
import torch
from torch import Tensor

from .._kernels import lending_threads
from .._progress import Progress, tracking
from ..config import ConfigLike, Settings
from ..detector import NoiseCheck, Reading, arrays, candidate_image
from ..detector.arrays import Array, Index
from ..errors import InputError
from ..multiscale import calibrated_quantile
from ..multiscale.findings import Findings, examine
from ..multiscale.findings import Region as Region
from ..notes import Topic
from ..projection import calibrate
from ..projection.problem import Calibration
from .loop import Workers, naming_plane, run
from .result import PerPlane, Pixels, per_plane, warn
from .source import PlaneSource

REPORT_VERSION = 2  # adds "passed"
_SMALLEST_ALPHA = 1e-12


@dataclass(frozen=True)
class AuditReport(Generic[Pixels]):
    """The verdict of `audit`. For a stack, the first four have a value for each plane.

    Attributes:
        consistent: no region fails. That does not prove the candidate right.
        violated: how many of all regions fail.
        quantile: the q of the tests' thresholds.
        guaranteed: whether a true image passes with probability about 1 - alpha.
        regions: the worst failing regions, worst first. None overlaps another of its kind.
        map: in the image's shape, the significance of a failing region over each pixel:
            positive for too bright, negative for too dim, and 0 where nothing fails.
        notes: the text of each warning.
        passed: one verdict for all planes, which a true stack gets with probability about
            1 - alpha. Its tests allow for the number of planes, so it may hold although some
            plane is not `consistent`. For one plane the two are the same.
        noise_check: as a result's. If it failed, neither verdict means anything.

    Examples:
        >>> import numpy as np, poisson_alm as pa
        >>> report = pa.audit(np.full((16, 16), 50), np.full((16, 16), 45.0), gain=1)
        >>> report.passed, bool(report.map.min() < 0)
        (False, True)
    """

    consistent: bool | PerPlane
    violated: int | PerPlane
    quantile: float | PerPlane
    guaranteed: bool | PerPlane
    regions: list[Region]
    map: Pixels = field(repr=False)
    notes: tuple[str, ...] = ()
    passed: bool = field(kw_only=True)
    noise_check: NoiseCheck = field(default=NoiseCheck.UNKNOWN, kw_only=True)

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
    psf: Any = None,
    max_regions: int = 20,
    progress: Progress | None = None,
    **settings: Unpack[Settings],
) -> AuditReport:
    """Test whether an image, from any denoiser, agrees with the counts in every region.

    Args:
        counts: as for `denoise`.
        candidate: an image in the counts' shape and units. One of an integer dtype may be off by
            half a unit at each pixel, so that a 0 under a single photon does not fail.
        config: as for `denoise`. To audit one of its results, pass the config that made it.
        psf: as for `deconvolve`, if the candidate is a deconvolved image. It is blurred before it
            is tested, and the light from outside the field is fitted in its favour.
        max_regions: how many failing regions to list.
        progress: as for `denoise`.
        **settings: as for `denoise`.

    Returns:
        The verdict, the worst failing regions and a map of them.

    Examples:
        >>> import numpy as np, poisson_alm as pa
        >>> counts = np.random.default_rng(0).poisson(5, (32, 32))
        >>> pa.audit(counts, np.full((32, 32), 5.0)).passed
        True
        >>> pa.audit(counts, np.full((32, 32), 5.9)).regions[0].kind
        'too bright'
    """
    source = PlaneSource.of_array(counts, config, settings)
    if psf is not None or source.config.psf.is_given:
        source = source.with_psf(psf)
    signed = arrays.blank_like(source.array).zero_()
    largest = torch.finfo(signed.dtype).max

    def keep(index: Index, findings: Findings) -> None:
        signed[index] = torch.from_numpy(findings.map).clamp(-largest, largest)

    with tracking(progress, len(source)):
        report = audit_planes(source, source.alongside(candidate), max_regions, keep)
    drawn = arrays.like(source.layout.restored(signed), source.array)
    return replace(report, map=drawn, notes=warn(source.notes))


def audit_planes(
    source: PlaneSource,
    candidate: Callable[[Index], Array],
    most: int,
    see: Callable[[Index, Findings], object],
    workers: Workers | None = None,
) -> AuditReport:
    """A report with no map and no notes. `see` is shown each plane's findings."""
    config, leading, source.dtype = source.config, source.layout.leading, torch.float64
    size = [length + 2 * config.padding for length in source.layout.planes_shape[-2:]]
    task = Auditor(calibrate(size, config.constraints), most, links=bool(source.psfs))
    violated, regions, tested = {}, list[Region](), 0
    for index, _, outcome in run(source, task, candidate, workers=workers):
        if outcome:
            findings, has_counts = outcome
            see(index, findings)
            violated[index], tested = findings.violated, tested + has_counts
            regions = worst_first([*regions, *findings.regions])[:most]
    failing = {index for index, count in violated.items() if count}
    passed = not failing
    if failing and tested > 1:
        # The planes' noise is independent, so each gets the level 1 - (1 - alpha)^(1 / planes).
        system, alpha = task.calibration.regions, config.constraints.alpha
        each = max(-math.expm1(math.log1p(-alpha) / tested), _SMALLEST_ALPHA)
        with lending_threads():
            allowance = calibrated_quantile(system, each) - calibrated_quantile(system, alpha)
        again = run(source, replace(task, most=0, allowance=allowance), candidate, only=failing)
        passed = not any(outcome and outcome[0].violated for _, _, outcome in again)
    _, quantile, guaranteed = task.calibration
    return AuditReport(
        passed=passed,
        noise_check=source.noise_check,
        consistent=per_plane({at: not count for at, count in violated.items()}, leading, True),
        violated=per_plane(violated, leading, 0),
        quantile=per_plane({(): quantile}, leading, quantile),
        guaranteed=per_plane({(): guaranteed}, leading, guaranteed),
        regions=regions,
        map=np.empty(0),
    )


def worst_first(regions: list[Region]) -> list[Region]:
    return sorted(regions, key=lambda region: region.threshold - region.significance)


@dataclass(frozen=True)
class Auditor:
    """The loop's task for `audit`. It tests at the calibrated quantile plus `allowance`."""

    calibration: Calibration
    most: int
    allowance: float = 0.0
    links: bool = False

    def __call__(
        self, readings: list[Reading], wanted: range, candidates: list[Any]
    ) -> list[tuple[Findings, bool]]:
        """Each plane's findings, and whether it has any pixels."""
        size, images = tuple(readings[0].missing.shape), []
        for reading, candidate in zip(readings, candidates, strict=True):
            with lending_threads(), naming_plane(reading.index):
                if self.calibration.regions.scales[0] > min(size):
                    raise InputError(
                        f"constraints.scales: no scale fits a {size[0]} x {size[1]} image"
                    )
                images.append(candidate_image(reading, candidate))
        if readings[0].psf is not None:
            from .deconvolving import blurred_candidate

            tests = partial(self.calibration.within, allowance=self.allowance)
            images = list(blurred_candidate(readings, wanted, images, tests))
        rounded = arrays.is_integer(candidates[0])
        pairs = zip(wanted, images, strict=True)
        return [self._examined(readings[place], image, rounded) for place, image in pairs]

    def _examined(self, reading: Reading, image: Tensor, rounded: bool) -> tuple[Findings, bool]:
        with lending_threads():
            findings = examine(
                reading.tested,
                image,
                *self.calibration.within(image.shape, self.allowance),
                slack=0.5 / reading.storage.gain if rounded else 0.0,
                plane=reading.index,
                most=self.most,
            )
        if findings.negative:
            below = "" if reading.saturated is None else ", or far less than a saturated one,"
            reading.notes.add(
                Topic.CANDIDATE_SIGN,
                f"the candidate expects a negative count{below} at {findings.negative:,} pixels, "
                "each of which fails: clip it at zero, or repair it",
            )
        return findings, not bool(reading.missing.all())
