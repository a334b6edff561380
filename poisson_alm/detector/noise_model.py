"""One channel's noise model: what the user gave, completed by an estimate, and then checked."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import StrEnum, auto
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from ..config import CAMERA_NAMES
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

    def variance(self, level: np.ndarray | float) -> np.ndarray:
        return self.gain * np.maximum(level - self.offset, 0) + self.read_noise**2


class Fit(NamedTuple):
    """What the data alone say. The errors are relative, and about one standard deviation.

    Attributes:
        pixel_share: one pixel's variance over its share of a large region's.
        levels, variances: the photon transfer curve's points, one for each block.
    """

    camera: Camera
    gain_error: float
    variance_error: float
    pixel_share: float
    levels: np.ndarray
    variances: np.ndarray

    @property
    def is_correlated(self) -> bool:
        return self.pixel_share < _SHARED


@dataclass(frozen=True)
class NoiseModel:
    """`estimated` names the parts of `camera` that were not given and are not the defaults.

    `doubted` means that the data speak against it, though perhaps too weakly for the check to fail.
    """

    camera: Camera
    estimated: tuple[str, ...] = ()
    check: NoiseCheck = NoiseCheck.UNKNOWN
    doubted: bool = False
    fit: Fit | None = field(default=None, repr=False, compare=False)

    @property
    def is_trusted(self) -> bool:
        """Whether a stated confidence may rest on it."""
        return not (self.estimated or self.doubted)


@cache
def _network() -> NoiseNetwork:
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.device("cpu"):
        network = NoiseNetwork().float()
        network.load_state_dict(torch.load(WEIGHTS, "cpu", weights_only=True))
    return network.requires_grad_(False)


def _asked(sample: BlockStatistics, camera: Camera, given: Iterable[bool]) -> Assessment:
    """The network's verdict on this hypothesis, in plain numbers and in the sample's units."""
    summary = (len(sample.level), sample.step, sample.whole, sample.paired)
    scaled = np.divide([camera.gain, camera.offset - sample.dark, camera.read_noise], sample.unit)
    gain, offset, read_noise = np.clip(scaled, [1e-9, -1e9, 0], 1e9)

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
    sample: BlockStatistics, verdict: Assessment, given: Camera, free: set[str]
) -> Camera:
    """The curve with the given values that is nearest to the fitted one."""
    slope, zero, floor = map(float, verdict.curve)
    levels = sample.level.astype(np.float64).clip(0)
    variances = slope * (levels - zero) + floor
    weights = 1 / (variances + variances.mean())
    level, variance = (float(np.average(part, weights=weights)) for part in (levels, variances))
    gain, offset = given.gain / sample.unit, (given.offset - sample.dark) / sample.unit
    read = (given.read_noise / sample.unit) ** 2
    if "offset" in free:
        gain = slope if "gain" in free else gain
        at_dark = max(variance - gain * level, 0.25 * (floor - slope * zero))
        read = float(verdict.read_share) * at_dark if "read_noise" in free else read
        offset = -max(at_dark - read, 0) / gain
        # With next to no read noise, an offset just above the empty pixels could never be met.
        lowest = float(sample.least.min())
        offset = lowest if lowest < offset < lowest + _HAIR else offset
    elif "gain" in free:
        read = floor if "read_noise" in free else read
        # The fitted slope stands in as far as little light lies above the offset.
        light, lean = max(level - offset, 0), 0.1 * variance / slope
        gain = max((light * (variance - read) + slope * lean**2) / (light**2 + lean**2), slope / 10)
    else:
        read = max(floor + slope * (offset - zero), floor / 2)
    found = _stored(sample, gain, offset, read)
    return given._replace(**{name: getattr(found, name) for name in free})


def noise_model(
    sample: BlockStatistics | None, given: Camera, free: set[str], insist: bool = False
) -> NoiseModel:
    """`given` has the defaults in the place of the `free` settings.

    Those are estimated if the data reject the defaults, or whenever they are in doubt if the user
    does `insist`.
    """
    if sample is None:
        return NoiseModel(given)
    # The network leans towards what a user gives, but a gain of 1 comes from no data sheet.
    named = [name not in free and given != Camera() for name in CAMERA_NAMES]
    verdict = _asked(sample, given, named)
    share = min(float(verdict.pixel_share), 1.0)
    fit = Fit(
        _stored(sample, *map(float, verdict.curve)),
        math.sqrt(2) * float(verdict.gain_error),
        math.sqrt(2) * float(verdict.curve_error),
        share,
        sample.dark + sample.unit * sample.level.astype(np.float64),
        sample.unit**2 * sample.power.min(axis=1).astype(np.float64),
    )
    camera, estimated, odds = given, tuple[str, ...](), float(verdict.close)
    # Whole numbers may be counts, and a vague estimate may do more harm than the defaults. Each
    # calls for more evidence against them.
    needed = 0 if insist else REJECTED * (sample.whole + np.clip(fit.variance_error - _VAGUE, 0, 1))
    if free and min(float(verdict.exact), odds) < needed:
        camera = _completed(sample, verdict, given, free)
        estimated = tuple(name for name in CAMERA_NAMES if name in free)
        odds = float(_asked(sample, camera, (True,) * 3).close)
    # Where the read noise dominates, a wrong gain shows in the slope long before the variance.
    astray = abs(math.log(fit.camera.gain / camera.gain)) > _WRONG_SLOPE + 2 * fit.gain_error
    if odds < FAILED or ("gain" not in free and (odds < _GIVEN_FAILED or astray)):
        return NoiseModel(camera, estimated, NoiseCheck.FAILED, True, fit)
    sure = odds > _PASSED and not (estimated and fit.variance_error > _VAGUE)
    check = NoiseCheck.PASSED if sure else NoiseCheck.UNKNOWN
    return NoiseModel(camera, estimated, check, odds < -_PASSED, fit)
