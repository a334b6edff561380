"""`audit`: does an image, from any denoiser, contradict the photons, and where?"""

import math
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, Generic, NamedTuple, Unpack

import numpy as np
import torch
from torch import Tensor

from .._kernels import lending_threads
from .._progress import Progress, tracking
from ..config import MOST_MODEL_ERROR, ConfigLike, Settings
from ..detector import NoiseCheck, Reading, arrays, candidate_image
from ..detector.arrays import Index
from ..errors import InputError, naming
from ..multiscale import calibrated_quantile
from ..multiscale.findings import Region, examine
from ..notes import Topic
from ..projection import calibrated_tests
from ..projection.problem import CalibratedTests
from .executor import Chunk, Operation, PlaneReport, PlaneResult, Report, execute, report_of
from .result import PerPlane, Pixels, per_plane, warn
from .sinks import Arrays
from .stack import Stack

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
            plane is not `consistent`. It is false if the noise check failed.
        noise_check: as a result's.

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
            is tested, and the light from outside the field is fitted in its favour. With a
            `model_error`, the lamp and the PSF are fitted too, as `deconvolve` does.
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
    stack = Stack.of_array(counts, config, settings)
    if psf is not None or stack.config.psf.is_given:
        stack = stack.with_psf(psf)
    stack = as_allowed(stack.with_candidate(candidate))
    operation, sink = Audit.of(stack, max_regions), Arrays(stack)
    with tracking(progress, len(stack)):
        report = execute(stack, operation, sink)
    return replace(operation.public(stack, report), **sink.whole(), notes=warn(report.notes))


def as_allowed(stack: Stack) -> Stack:
    """An audit that is asked to allow for the model's error fits the instrument first."""
    if not (stack.psfs and stack.config.constraints.model_error):
        return stack
    from .instrument import fitted  # SciPy's parts are slow to import

    return fitted(stack)


def worst_first(regions: list[Region]) -> list[Region]:
    return sorted(regions, key=lambda region: region.threshold - region.significance)


class _Findings(NamedTuple):
    violated: int
    regions: list[Region]
    has_counts: bool


@dataclass(frozen=True)
class Audit(Operation):
    """It lists the `most` worst regions, and tests at the calibrated quantile plus `allowance`."""

    tests: CalibratedTests
    alpha: float
    most: int
    allowance: float | None = None
    model_error: float = 0.0
    dtype = torch.float64

    @property
    def follows_raster(self) -> bool:
        return True  # the tests hold for any image

    @classmethod
    def of(cls, stack: Stack, most: int, images: int = 1) -> "Audit":
        """So many `images` share the chance that a true file fails."""
        config = stack.config
        size = [length + 2 * config.padding for length in stack.layout.planes_shape[-2:]]
        alpha = config.constraints.alpha / images
        shared = config.constraints.model_copy(update={"alpha": alpha})
        share = MOST_MODEL_ERROR if shared.model_error == "auto" else shared.model_error
        return cls(calibrated_tests(size, shared), alpha, most, model_error=float(share or 0))

    def finish(self, stack: Stack, planes: dict[Index, PlaneReport]) -> Report:
        found: dict[Index, _Findings] = {index: plane.figures for index, plane in planes.items()}
        failing = {index for index, plane in found.items() if plane.violated}
        tested = sum(plane.has_counts for plane in found.values())
        status = "inconsistent" if failing else "consistent"
        if failing and tested > 1 and self.allowance is None:
            # The planes' noise is independent, so each gets the level 1 - (1 - alpha)^(1 / planes).
            each = max(-math.expm1(math.log1p(-self.alpha) / tested), _SMALLEST_ALPHA)
            with lending_threads():
                wide, own = (calibrated_quantile(self.tests.regions, a) for a in (each, self.alpha))
            lenient = replace(self, most=0, allowance=wide - own)
            status = execute(stack, lenient, spans=self.spans(stack, failing)).verdict.status
        return report_of(
            stack,
            planes,
            status,
            violated=sum(plane.violated for plane in found.values()),
            guaranteed=self.tests.guaranteed,
            model_error=self.model_error,
            confidence=1 - stack.config.constraints.alpha,
        )

    def public(self, stack: Stack, report: Report) -> AuditReport:
        """With no map and no notes."""
        leading, (_, quantile, guaranteed) = stack.layout.leading, self.tests
        violated = {index: plane.violated for index, plane in report.figures.items()}
        regions = [region for plane in report.figures.values() for region in plane.regions]
        return AuditReport(
            passed=report.verdict.certified,
            noise_check=NoiseCheck(report.verdict.noise_check),
            consistent=per_plane({at: not count for at, count in violated.items()}, leading, True),
            violated=per_plane(violated, leading, 0),
            quantile=per_plane({(): quantile}, leading, quantile),
            guaranteed=per_plane({(): guaranteed}, leading, guaranteed),
            regions=worst_first(regions)[: self.most],
            map=np.empty(0),
        )

    def __call__(self, chunk: Chunk) -> list[PlaneResult]:
        readings = [
            replace(one, observation=replace(one.observation, model_error=self.model_error))
            for one in chunk.readings
        ]
        chunk, candidates = chunk._replace(readings=readings), chunk.paired
        size, images = tuple(readings[0].missing.shape), []
        for reading, candidate in zip(readings, candidates, strict=True):
            with lending_threads(), naming(reading.name):
                if self.tests.regions.scales[0] > min(size):
                    raise InputError(
                        f"constraints.scales: no scale fits a {size[0]} x {size[1]} image"
                    )
                images.append(candidate_image(reading, candidate))
        if readings[0].psf is not None:
            from .deconvolving import blurred_candidate

            tests = partial(self.tests.within, allowance=self.allowance or 0)
            images = list(blurred_candidate(readings, chunk.wanted, images, tests))
        rounded = arrays.is_integer(candidates[0])
        pairs = zip(chunk.solved, images, strict=True)
        return [self._examined(reading, image, rounded) for reading, image in pairs]

    def _examined(self, reading: Reading, image: Tensor, rounded: bool) -> PlaneResult:
        with lending_threads():
            findings = examine(
                reading.tested,
                image,
                *self.tests.within(image.shape, self.allowance or 0),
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
        figures = _Findings(findings.violated, findings.regions, not reading.missing.all())
        return PlaneResult({"map": findings.map}, figures)
