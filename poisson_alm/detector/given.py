"""What the user said of the detector, and what that leaves to be estimated."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..config import CAMERA_NAMES, DetectorConfig
from ..notes import Notes
from . import arrays, marks
from .arrays import Array, Index
from .maps import Maps, missing_pixels
from .noise_model import Camera, NoiseModel


@dataclass(frozen=True)
class DetectorSettings:
    """`kind` is what the file says of its values: "camera", "counts", "lossy" or nothing."""

    config: DetectorConfig
    maps: Maps
    kind: str = ""

    @property
    def named(self) -> set[str]:
        """Of the gain, the offset and the read noise, those that have a value."""
        named = {*self.config.model_fields_set, *self.maps.arrays}.intersection(CAMERA_NAMES)
        return named - {"gain"} if self.config.gain == "auto" else named

    @property
    def free(self) -> set[str]:
        """What may be estimated. A gain of 1 declares counts, and so may the file.

        A JPEG keeps too little noise.
        """
        gain = self.config.gain
        settled = "gain" in self.maps.arrays or (gain == 1 and "gain" in self.named)
        if settled or (self.kind not in ("", "camera") and gain != "auto"):
            return set()
        return set(CAMERA_NAMES) - self.named

    @property
    def flattens(self) -> bool:
        """Whether the noise is fitted after the offset is taken off and the gain is evened out."""
        return "gain" in self.maps.arrays or "offset" in self.maps.arrays

    def typical(self, name: str) -> float:
        """The gain or the offset: its number, its default, or the median of its map."""
        setting, default = (
            self.maps.arrays.get(name, getattr(self.config, name)),
            float(name == "gain"),
        )
        if isinstance(setting, float | str):
            return setting if isinstance(setting, float) else default
        median = float(arrays.plane(setting).nanmedian())
        return median if 0 < abs(median) < math.inf else default

    def camera(self, maps: dict[str, Tensor]) -> Camera:
        """For the values that the noise is fitted to, of a plane with these maps."""
        gain = self.typical("gain")
        read = torch.as_tensor(maps.get("read_noise", self.config.read_noise), dtype=torch.float64)
        squares = (read * gain / maps.get("gain", gain)).square()
        return Camera(
            gain * self.config.excess_noise**2,
            0.0 if self.flattens else self.typical("offset"),
            float(squares[squares.isfinite()].mean().sqrt().nan_to_num(0.0)),
        )

    def present(
        self, index: Index, values: Array, notes: Notes
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """The values with NaN wherever they are missing, and the plane's maps."""
        stored, config = torch.atleast_2d(arrays.plane(values)), self.config
        maps = self.maps.of_plane(index, stored.device)
        stored = stored.masked_fill(missing_pixels(stored, maps), torch.nan)
        is_32_bit = arrays.is_integer(values) and values.dtype.itemsize == 4
        signed = config.offset != 0 or config.read_noise != 0 or config.gain == "auto"
        return marks.without_gaps(stored, is_32_bit, signed, notes), maps

    def response(self, model: NoiseModel, maps: dict[str, Tensor], missing: Tensor) -> list[Any]:
        """The gain with its excess noise, the offset and the read noise: numbers or finite maps."""
        parts = []
        for name, neutral in zip(CAMERA_NAMES, Camera(), strict=True):
            part = getattr(self.config, name)
            if name in maps:
                part = maps[name].masked_fill(missing, neutral)
            part = neutral if isinstance(part, str) else part
            part = part * self.config.excess_noise**2 if name == "gain" else part
            parts.append(getattr(model.camera, name) if name in model.estimated else part)
        return parts
