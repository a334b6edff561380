"""`calibrate`: one camera's noise model, from its frames and perhaps its dark frames."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import numpy as np
import torch

from ..config import CAMERA_NAMES, Config, ConfigLike, Settings
from ..detector import NoiseCheck, NoiseModel, arrays, channels
from ..detector.advice import model_notes
from ..detector.arrays import Index
from ..detector.blocks import Evidence
from ..detector.dark import DarkFrames, DarkMaps
from ..detector.given import DetectorSettings
from ..detector.noise_model import Camera, noise_model
from ..detector.survey import for_fit
from ..detector.transfer_curve import refined
from ..errors import InputError
from ..notes import Notes, Topic
from .result import warn
from .stack import Stack

_NO_DARK = (
    "without dark frames, only the variance at each level is measured, and the offset may lie "
    "above or below the true one. That is enough to denoise; a label's flux needs dark frames"
)


@dataclass(frozen=True)
class Calibration:
    """One channel's noise model, from `calibrate`.

    The variance at a level is `excess_noise^2 * gain * (level - offset) + read_noise^2`.

    Attributes:
        gain: stored units (ADU) per photon. Photon counts have 1.
        offset: the stored value without light; of a map, a typical value.
        read_noise: its standard deviation in stored units; of a map, a typical value.
        excess_noise: as it was given, or 1.
        gain_error: the gain's relative error, as about one standard deviation.
        variance_error: likewise, of the variance at a typical level.
        noise_check: whether the frames agree with this model: "passed", "failed" or "unknown".
        pixel_share: the share of the model's variance that one pixel shows. It is below 1 if
            neighbouring pixels share their noise.
        levels: the photon transfer curve's means, in blocks of 16 x 16 pixels.
        variances: a pixel's variance in those blocks. Fine detail lifts a point, unless there are
            frames to subtract.
        offset_map: (H, W), if there were dark frames.
        read_noise_map: likewise.
        hot_pixels: likewise; true at each hot pixel.
        notes: the text of each warning.

    Examples:
        >>> import numpy as np, poisson_alm as pa
        >>> light = np.linspace(2, 200, 96) * np.ones((4, 96, 1))
        >>> frames = 4 * np.random.default_rng(0).poisson(light)
        >>> camera = pa.calibrate(frames, offset=0)
        >>> pa.denoise(frames[0], "fast", **camera.settings).gain == camera.gain
        True
    """

    gain: float
    offset: float
    read_noise: float
    excess_noise: float
    gain_error: float
    variance_error: float
    noise_check: NoiseCheck
    pixel_share: float
    levels: np.ndarray = field(repr=False)
    variances: np.ndarray = field(repr=False)
    offset_map: np.ndarray | None = field(default=None, repr=False)
    read_noise_map: np.ndarray | None = field(default=None, repr=False)
    hot_pixels: np.ndarray | None = field(default=None, repr=False)
    notes: tuple[str, ...] = ()

    @property
    def settings(self) -> dict[str, Any]:
        """As keywords of `denoise`, `audit`, `measure` and the rest."""
        maps = {"offset": self.offset_map, "read_noise": self.read_noise_map}
        numbers = {name: getattr(self, name) for name in (*CAMERA_NAMES, "excess_noise")}
        return numbers | {name: map_ for name, map_ in maps.items() if map_ is not None}

    def variance(self, level: np.ndarray) -> np.ndarray:
        gain = self.excess_noise**2 * self.gain
        return Camera(gain, self.offset, self.read_noise).variance(level)


def calibrate(
    frames: Any, config: ConfigLike = "default", *, dark: Any = None, **settings: Unpack[Settings]
) -> Calibration:
    """Fit a camera's gain, offset and read noise to its frames.

    Args:
        frames: (..., H, W) of one channel, showing any scene with both dark and bright parts.
            Frames that follow each other give a better fit than one.
        config: as for `denoise`.
        dark: frames that were taken in the same way with no light; ten or more are best.
        **settings: as for `denoise`. Those that are given are kept, and the rest are estimated.

    Returns:
        The noise model, with its uncertainty and the photon transfer curve.

    Raises:
        ConfigError: a setting is unknown or out of range.
        InputError: the frames cannot be used; the message names the cause.

    Examples:
        >>> import numpy as np, poisson_alm as pa
        >>> light = np.linspace(2, 200, 96) * np.ones((4, 96, 1))
        >>> frames = 4 * np.random.default_rng(0).poisson(light)
        >>> round(pa.calibrate(frames, offset=0).gain)
        4
    """
    stack, notes = Stack.of_array(frames, config, settings), Notes()
    if (count := len(channels_of(stack))) > 1:
        raise InputError(f"the image has {count} channels: calibrate each alone")
    darks = [] if dark is None else [Stack.of_array(dark, config, settings)]
    [(_, found)] = calibrate_channels([stack], dark_maps(darks), stack.config, notes)
    return replace(found, notes=warn(notes))


def camera_axes(stack: Stack) -> list[int]:
    """All but those that a file names as channels."""
    header, every = stack.layout.header, range(len(stack.layout.leading))
    return [a for a in every if not (header and header.plane_axes[a] in channels.CHANNEL_LETTERS)]


def channels_of(stack: Stack) -> list[Index]:
    return list(np.ndindex(channels.channel_of(stack.layout.leading, camera_axes(stack))))


def dark_maps(stacks: Iterable[Stack]) -> list[DarkMaps]:
    """For each channel."""
    frames: list[DarkFrames] = []
    for stack in stacks:
        own, shared = channels_of(stack), camera_axes(stack)
        frames = frames or [DarkFrames(stack.layout.planes_shape[-2:]) for _ in own]
        _check_channels(len(own), len(frames))
        for index in np.ndindex(stack.layout.leading):
            plane = arrays.plane(stack.read(index)).cpu().numpy()
            frames[own.index(channels.channel_of(index, shared))].add(np.atleast_2d(plane))
    return [one.maps() for one in frames]


def calibrate_channels(
    stacks: Iterable[Stack], darks: list[DarkMaps], config: Config, notes: Notes
) -> list[tuple[str, Calibration]]:
    """Each channel's name and model. A stack is read before the next is asked for."""
    evidence, givens = defaultdict[int, Evidence](Evidence), dict[int, DetectorSettings]()
    cameras, names, last = {}, {}, dict[int, list[np.ndarray]]()
    for stack in stacks:
        own, shared, plain = channels_of(stack), camera_axes(stack), stack.unsurveyed
        _check_channels(len(own), len(darks) or len(evidence) or len(own))
        for number, channel in enumerate(own):
            given = givens[number] = _with_dark(plain, darks[number]) if darks else plain
            for pair in channels.sampled_pairs(channel, stack.layout.leading, shared):
                planes = [for_fit(given, index, stack.counted(index)) for index in pair]
                evidence[number].add((planes + last.get(number, []))[:2])
                last[number] = planes  # so that files of one frame each form pairs too
            others = [axis for axis in range(len(pair[0])) if axis not in shared]
            names[number] = stack.plane_name(pair[0], others)
            cameras[number] = given.camera(given.maps.of_plane(pair[0], torch.device("cpu")))
    found = {}
    for number, given in givens.items():
        place = names[number]
        sample = evidence[number].statistics()
        if sample is None:
            cause = "calibrating needs 32 x 32 noisy pixels or more"
            raise InputError(f"{place}: {cause}" if place else cause)
        model = refined(noise_model(sample, cameras[number], given.free, insist=True), sample)
        notes.extend(model_notes(model, config.detector.excess_noise, place))
        if "offset" in model.estimated:
            notes.add(Topic.CONFIDENCE, _NO_DARK)
        found[number] = place, calibration_of(model, given, darks[number] if darks else None)
    return list(found.values())


def _check_channels(count: int, expected: int) -> None:
    if count != expected:
        raise InputError(f"some frames have {count} channels, and others {expected}")


def _with_dark(given: DetectorSettings, dark: DarkMaps) -> DetectorSettings:
    shape = given.maps.shape
    if dark.offset.shape != shape[-2:]:
        raise InputError(
            f"the dark frames have shape {dark.offset.shape}, and the frames {shape[-2:]}"
        )
    front = (None,) * (len(shape) - 2)
    maps = {"offset": dark.offset[front], "read_noise": dark.read_noise[front]}
    return replace(given, maps=replace(given.maps, arrays=given.maps.arrays | maps))


def calibration_of(
    model: NoiseModel, given: DetectorSettings, dark: DarkMaps | None = None
) -> Calibration:
    assert model.fit
    (gain, offset, read_noise), excess_noise = model.camera, given.config.excess_noise
    taken = given.typical("offset") if given.flattens else 0.0
    return Calibration(
        gain / excess_noise**2,
        offset + taken,
        read_noise,
        excess_noise,
        model.fit.gain_error,
        model.fit.variance_error,
        model.check,
        model.fit.pixel_share,
        model.fit.levels + taken,
        model.fit.variances,
        *(dark or ()),
    )
