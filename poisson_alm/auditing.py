"""`audit`: does an image, from any denoiser, contradict the photons, and where?"""

from dataclasses import asdict, dataclass, field
from typing import Any, Generic

import numpy as np
import torch
from torch import Tensor

from ._kernels import kernel, lending_threads
from .alm.trainer import own_mode
from .config import Config, ConfigLike, load_config
from .denoising import axis_notes, warn
from .detector import Detector, MapLike, Notes, Reading, arrays, candidate_image, check_same_shape
from .detector.arrays import Index
from .errors import InputError
from .multiscale import RegionSystem
from .multiscale.divergence import divergence
from .multiscale.scan import scan
from .multiscale.working_set import WorkingSet
from .solving import calibrate
from .solving.job import naming_plane
from .solving.result import PerPlane, Pixels

REPORT_VERSION = 1
_SMALLEST_EXPECTED = 1e-30  # keeps the significance of a 0 under a photon finite


@dataclass(frozen=True)
class Region:
    """A region on which the candidate fails.

    Attributes:
        plane: the index of its plane; empty for one image.
        top, left, height, width: its bounding box, in pixels.
        kind: "too dim" or "too bright".
        observed, expected: its photons, as counted and as the candidate has them.
        significance: the likelihood-ratio statistic T_B, in standard deviations of one test.
        threshold: what T_B may reach at this size, given how many regions are tested.
    """

    plane: tuple[int, ...]
    top: int
    left: int
    height: int
    width: int
    kind: str
    observed: float
    expected: float
    significance: float
    threshold: float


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
    """

    consistent: bool | PerPlane
    violated: int | PerPlane
    quantile: float | PerPlane
    guaranteed: bool | PerPlane
    regions: list[Region]
    map: Pixels = field(repr=False)
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Everything but the map, for JSON."""
        figures = ("consistent", "violated", "quantile", "guaranteed")
        return {
            "format": "poisson_alm audit",
            "version": REPORT_VERSION,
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
    settings = load_config(config)
    counts = arrays.images(counts, "counts", settings)
    candidate = arrays.numeric(candidate, "the candidate")
    check_same_shape(counts.shape, candidate.shape)
    detector = Detector.of_array(
        counts, settings, exposure=exposure, background=background, mask=mask
    )
    signed, leading = arrays.blank_like(counts), tuple(counts.shape[:-2])
    notes, planes = axis_notes(tuple(counts.shape)), []
    for index in np.ndindex(leading):
        with own_mode(), lending_threads(), naming_plane(index):
            reading = detector.read(index, counts[index], torch.float64)
            found = dict(reading.notes)
            image = candidate_image(
                reading, arrays.plane(candidate[index], reading.missing.device), found
            )
            slack = 0.5 / reading.storage.gain if arrays.is_integer(candidate) else 0.0
            report = _audit_plane(index, reading, image, slack, settings, max_regions, found)
        signed[index] = torch.from_numpy(report.map)
        planes.append(report)
        notes = found | notes
    kinds = {"consistent": bool, "violated": int, "quantile": float, "guaranteed": bool}
    figures = {
        name: arrays.figures([getattr(report, name) for report in planes], leading, kind)
        for name, kind in kinds.items()
    }
    regions = [region for report in planes for region in report.regions]
    regions.sort(key=lambda region: region.threshold - region.significance)
    return AuditReport(
        regions=regions[:max_regions],
        map=arrays.like(signed, counts),
        notes=warn(notes, 2),
        **figures,
    )


def _tests(size: torch.Size, config: Config) -> tuple[RegionSystem, np.ndarray, float, bool]:
    """The regions inside the image, with the thresholds that they have in the padded image."""
    padded, quantile, guaranteed = calibrate(
        [length + 2 * config.padding for length in size], config.constraints
    )
    if padded.scales[0] > min(size):
        raise InputError(f"constraints.scales: no scale fits a {size[0]} x {size[1]} image")
    regions = RegionSystem(size, padded.scales, padded.shape)
    fits = (padded.extents <= size).all(axis=1)
    return regions, padded.thresholds(quantile)[fits], quantile, guaranteed


def _audit_plane(
    index: Index,
    reading: Reading,
    image: Tensor,
    slack: float,
    config: Config,
    max_regions: int,
    notes: Notes,
) -> AuditReport:
    observation = reading.observation
    regions, thresholds, quantile, guaranteed = _tests(image.shape, config)
    violated, parts = 0, []
    for sign in (+1, -1):
        lenient = observation.expected(image - sign * slack).clamp(min=0)
        found = scan(observation, lenient, regions, thresholds, sign=sign)
        violated += found.violated
        parts.append(_measured(found.worst, lenient, WorkingSet(observation, regions, thresholds)))
    rows, observed, significance = (np.concatenate(columns) for columns in zip(*parts, strict=True))
    order = np.argsort(thresholds[rows[:, 0]] - significance, kind="stable")
    signed = np.zeros(regions.size)
    distinct = _paint(order, rows, significance, regions.boxes, regions.box_starts, signed)

    expected = observation.expected(image).cpu().numpy()
    present = (~reading.missing).cpu().numpy()
    listed = []
    for row in distinct[:max_regions]:
        scale, top, left, sign = rows[row].tolist()
        footprint = regions.footprints[scale]
        window = np.s_[top : top + footprint.height, left : left + footprint.width]
        stand_in = reading.read_variance * present[window][footprint.mask()].sum()
        sums = (observed[row], expected[window][footprint.mask()].sum())
        listed.append(
            Region(
                index,
                top,
                left,
                footprint.height,
                footprint.width,
                "too bright" if sign > 0 else "too dim",
                float(sums[0] - stand_in),
                float(sums[1] - stand_in),
                float(significance[row]),
                float(thresholds[scale]),
            )
        )
    # A negative mean fails whatever was counted. The scan saw it as 0, which fails under a photon.
    negative = observation.expected(image + slack) < 0
    if bool(negative.any()):
        violated += int((negative & ((observation.counts == 0) | (regions.scales[0] > 1))).sum())
        signed[negative.cpu().numpy() & (signed == 0)] = -thresholds[0]
        notes["candidate sign"] = (
            f"the candidate expects a negative count at {int(negative.sum()):,} pixels, each of "
            "which fails: clip it at zero, or repair it"
        )
    return AuditReport(violated == 0, violated, quantile, guaranteed, listed, signed)


def _measured(found: Tensor, expected: Tensor, rows: WorkingSet) -> tuple[np.ndarray, ...]:
    """The regions, their counts and their T_B."""
    rows.revise(found)
    sums = rows.sums(expected).clamp(min=_SMALLEST_EXPECTED)
    significance = (2 * divergence(rows.counts, sums)).sqrt()
    return tuple(column.cpu().numpy() for column in (rows.rows, rows.counts, significance))


@kernel
def _paint(
    order: np.ndarray,
    rows: np.ndarray,
    significance: np.ndarray,
    boxes: np.ndarray,
    box_starts: np.ndarray,
    signed: np.ndarray,
) -> np.ndarray:
    """Choose the distinct regions, worst first, and draw them over the other failing ones."""
    taken = np.zeros((2, *signed.shape), np.bool_)
    distinct = np.zeros(len(order), np.bool_)
    for place, row in enumerate(order):
        scale, top, left, sign = rows[row, 0], rows[row, 1], rows[row, 2], rows[row, 3]
        mine, other = taken[(1 + sign) // 2], taken[(1 - sign) // 2]
        free = True
        for claiming in (False, True):
            for b in range(box_starts[scale], box_starts[scale + 1]):
                for y in range(top + boxes[b, 0], top + boxes[b, 0] + boxes[b, 2]):
                    for x in range(left + boxes[b, 1], left + boxes[b, 1] + boxes[b, 3]):
                        if signed[y, x] == 0 or (claiming and not other[y, x]):
                            signed[y, x] = sign * significance[row]
                        free &= claiming or not mine[y, x]
                        mine[y, x] |= claiming
            if not free:
                break
        distinct[place] = free
    return order[distinct]
