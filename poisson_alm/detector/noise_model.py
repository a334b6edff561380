"""One channel's noise model: what the user gave, completed by an estimate, and then checked."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from ..config import CAMERA_NAMES
from . import evidence
from .blocks import BlockStatistics
from .network import Assessment, Blocks, Curve, NoiseNetwork

WEIGHTS = Path(__file__).with_name("weights.pt")

# Log odds. The defaults, such as a gain of 1, stand unless the data speak this strongly against
# them; a check fails or passes beyond the others. docs/benchmarks.md has what they lead to.
REJECTED, FAILED, _GIVEN_FAILED, _PASSED = -3.0, -3.6, -0.6, 0.5
_VAGUE = 0.3  # an estimate whose log variance may be off by more than this passes no check
_HAIR = 0.02  # of the noise's deviation
_SHARED = 0.7  # a pixel's share of the variance below which the noise is called correlated
_WRONG_SLOPE = math.log(1.4)
_DIM, _SPARSE = 3.0, 0.1  # photons


class NoiseCheck(StrEnum):
    """Whether the data agree with the noise model. It compares equal to its lower-case name."""

    PASSED = auto()
    UNKNOWN = auto()
    FAILED = auto()


class Camera(NamedTuple):
    """variance = gain * (value - offset) + read_noise^2, so the gain includes any excess noise."""

    gain: float = 1.0
    offset: float = 0.0
    read_noise: float = 0.0

    def times(self, factor: float) -> "Camera":
        return Camera(*(factor * part for part in self))

    def variance(self, level: np.ndarray | float) -> np.ndarray:
        return self.gain * np.maximum(level - self.offset, 0) + self.read_noise**2


class Fit(NamedTuple):
    """What the data alone say. The errors are relative, and about one standard deviation.

    Attributes:
        pixel_share: one pixel's variance over its share of a large region's.
        levels, variances: the photon transfer curve's points, one for each block.
        excess_noise: a factor that errs high. It gives the tail of dim light's pulses.
    """

    camera: Camera
    gain_error: float
    variance_error: float
    pixel_share: float
    levels: np.ndarray
    variances: np.ndarray
    excess_noise: float = 1.0

    @property
    def is_correlated(self) -> bool:
        return self.pixel_share < _SHARED


@dataclass(frozen=True)
class NoiseModel:
    """`estimated` names the parts of `camera` that were not given and are not the defaults.

    `doubted` means that the data speak against it, though perhaps too weakly for the check to fail.
    `assumed` means that the values are taken for counts, and that the data cannot tell.
    """

    camera: Camera
    estimated: tuple[str, ...] = ()
    check: NoiseCheck = NoiseCheck.UNKNOWN
    doubted: bool = False
    fit: Fit | None = field(default=None, repr=False, compare=False)
    assumed: bool = False

    @property
    def excess_noise(self) -> float:
        """The estimated factor whose tail the tests allow for. It matters only in dim light."""
        if not self.fit or "gain" not in self.estimated:
            return 1.0
        photons = self.camera.variance(np.quantile(self.fit.levels, 0.25)) / self.camera.gain**2
        return self.fit.excess_noise if photons < _DIM and self.fit.excess_noise > 1.1 else 1.0

    @property
    def fine_variance(self) -> float:
        """A pixel's variance over an estimated model's: above 1 for anticorrelated noise."""
        if not self.fit or "gain" not in self.estimated:
            return 1.0
        modelled = np.maximum(self.camera.variance(self.fit.levels), 1e-300)
        return max(float(np.quantile(self.fit.variances / modelled, 0.3)), 1.0)

    @property
    def is_trusted(self) -> bool:
        """Whether a stated confidence may rest on it."""
        return not (self.estimated or self.doubted or self.assumed)


@cache
def _network() -> NoiseNetwork:
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.device("cpu"):
        network = NoiseNetwork().float()
        network.load_state_dict(torch.load(WEIGHTS, "cpu", weights_only=True))
    return network.requires_grad_(False)


def _asked(sample: BlockStatistics, camera: Camera, given: Iterable[bool]) -> Assessment:
    """The network's answer on this hypothesis, in plain numbers and in the sample's units."""
    summary = (len(sample.level), sample.step, sample.whole, sample.paired)
    scaled = np.divide([camera.gain, camera.offset - sample.dark, camera.read_noise], sample.unit)
    gain, offset, read_noise = np.clip(scaled, [1e-9, -1e9, 0], [1e3, 1e9, 1e9])

    def row(values: object) -> torch.Tensor:
        return torch.from_numpy(np.array(values, np.float32))[None]

    blocks = Blocks(*map(row, (sample.features, sample.level, sample.least, sample.power, summary)))
    with torch.no_grad(), torch.autocast("cpu", enabled=False):
        hypothesis = Curve(row([gain]), row([offset]), row([read_noise**2]))
        return _network()(blocks, hypothesis, row([*given]))[-1]


def _stored(sample: BlockStatistics, gain: float, offset: float, read_variance: float) -> Camera:
    """Rounded, so that the last bits of a matrix product decide nothing."""
    unit = sample.unit
    places = 3 - math.floor(math.log10(unit))
    return Camera(
        float(f"{gain * unit:.4g}"),
        round(sample.dark + offset * unit, places) + 0.0,  # never -0.0
        round(math.sqrt(read_variance) * unit, places),
    )


def _completed(
    sample: BlockStatistics, answer: Assessment, given: Camera, free: set[str]
) -> Camera:
    """The curve with the given values that is nearest to the fitted one."""
    slope, zero, floor = map(float, answer.curve)
    levels = sample.level.astype(np.float64).clip(0)
    variances = slope * (levels - zero) + floor
    weights = 1 / (variances + variances.mean())
    level, variance = (float(np.average(part, weights=weights)) for part in (levels, variances))
    gain, offset = given.gain / sample.unit, (given.offset - sample.dark) / sample.unit
    read = (given.read_noise / sample.unit) ** 2
    if "offset" in free:
        gain = slope if "gain" in free else gain
        at_dark = max(variance - gain * level, 0.25 * (floor - slope * zero))
        read = float(answer.read_share) * at_dark if "read_noise" in free else read
        offset = -max(at_dark - read, 0) / gain
        # With next to no read noise, an offset just above the empty pixels could never be met.
        lowest = float(sample.least.min())
        offset = lowest if lowest < offset < lowest + _HAIR else offset
        if "gain" in free:  # in sparse light, too low a gain makes spots, and too high does no harm
            sparse = 1 / (1 + ((level - offset) / gain / _SPARSE) ** 2)
            gain *= 1 + sparse * min(math.sqrt(2) * float(answer.gain_error), 0.6)
    elif "gain" in free:
        read = floor if "read_noise" in free else read
        # The fitted slope stands in as far as little light lies above the offset.
        light, lean = max(level - offset, 0), 0.1 * variance / slope
        gain = max((light * (variance - read) + slope * lean**2) / (light**2 + lean**2), slope / 10)
    else:
        read = max(floor + slope * (offset - zero), floor / 2)
    found = _stored(sample, gain, offset, read)
    return given._replace(**{name: getattr(found, name) for name in free})


def _fit(sample: BlockStatistics, answer: Assessment) -> Fit:
    return Fit(
        _stored(sample, *map(float, answer.curve)),
        math.sqrt(2) * float(answer.gain_error),
        math.sqrt(2) * float(answer.curve_error),
        min(float(answer.pixel_share), 1.0),
        sample.stored_level,
        sample.unit**2 * sample.power.min(axis=1).astype(np.float64),
        round(math.sqrt(1 + float(answer.excess)), 2),
    )


def noise_model(
    sample: BlockStatistics | None, given: Camera, free: set[str], insist: bool = False
) -> NoiseModel:
    """`given` has the defaults in the place of the `free` settings.

    Those are estimated if the data reject the defaults. If the user or the file does `insist`,
    they are estimated whenever they are in doubt. Values on a lattice are judged in its units.
    """
    if sample is None:
        return NoiseModel(given)
    if sample.lattice == 1 or "gain" not in free:
        return _decided(sample, given, free, insist)
    step = sample.lattice
    counted = sample._replace(dark=sample.dark / step, unit=sample.unit / step, whole=True)
    model = _decided(
        counted, given.times(1 / step)._replace(gain=given.gain), free, insist or not sample.whole
    )
    assert model.fit
    camera, levels, variances = model.fit.camera.times(step), model.fit.levels, model.fit.variances
    fit = model.fit._replace(camera=camera, levels=step * levels, variances=step**2 * variances)
    estimated = model.estimated or ("gain",)
    return replace(model, camera=model.camera.times(step), estimated=estimated, fit=fit)


def _says_counts(fit: Fit) -> bool:
    """Whether the estimate itself is that of counts, in its slope and at nearly every level."""
    levels = np.quantile(fit.levels, (0.25, 1))
    ratios = np.append(fit.camera.variance(levels) / np.maximum(levels, 1e-9), fit.camera.gain)
    return bool(np.abs(ratios - 1).max() < 0.15 and fit.gain_error < 0.15)


def _decided(sample: BlockStatistics, given: Camera, free: set[str], insist: bool) -> NoiseModel:
    """The one decision between the defaults and an estimate, and the check of what it chose."""
    # The network leans towards what a user gives, but a gain of 1 comes from no data sheet.
    named = [name not in free and given != Camera() for name in CAMERA_NAMES]
    answer = _asked(sample, given, named)
    camera, estimated = given, tuple[str, ...]()
    odds, fit = float(answer.close), _fit(sample, answer)
    # Whole numbers may be counts, and a vague estimate may do more harm than the defaults. Each
    # calls for more evidence against them.
    needed = 0 if insist else REJECTED * (sample.whole + np.clip(fit.variance_error - _VAGUE, 0, 1))
    rejected = min(float(answer.exact), odds) < needed or odds < FAILED
    contradicted = evidence.contradicts(sample, given.variance(fit.levels), given.gain, odds < 0)
    is_sparse = given == Camera() and sample.whole and sample.zeros > 0.5
    if is_sparse and fit.camera.gain < 1.2 and not contradicted:
        rejected, odds = False, max(odds, 0.0)  # among zeros, a step of 1 is a photon
    elif free and contradicted and not rejected:
        rejected = True  # so the network is shown a model that it cannot lean towards
        answer = _asked(
            sample, given._replace(gain=30 * given.gain) if "gain" in free else given, named
        )
        fit = _fit(sample, answer)
    elif given == Camera() and sample.whole and not insist and _says_counts(fit):
        rejected = False
    if free and rejected:
        camera = _completed(sample, answer, given, free)
        estimated = tuple(name for name in CAMERA_NAMES if name in free)
        odds = float(_asked(sample, camera, (True,) * 3).close)
    # Where the read noise dominates, a wrong gain shows in the slope long before the variance.
    astray = abs(math.log(fit.camera.gain / camera.gain)) > _WRONG_SLOPE + 2 * fit.gain_error
    astray &= not is_sparse
    if odds < FAILED or ("gain" not in free and (odds < _GIVEN_FAILED or astray)):
        return NoiseModel(camera, estimated, NoiseCheck.FAILED, True, fit)
    sure = odds > _PASSED and not (estimated and fit.variance_error > _VAGUE)
    check = NoiseCheck.PASSED if sure else NoiseCheck.UNKNOWN
    return NoiseModel(camera, estimated, check, odds < -_PASSED, fit)
