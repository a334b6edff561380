"""The settings of the detector."""

import hashlib
import math
import os
import re
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, SerializationInfo

from .fields import Map, Number, Section, as_number, expecting, path_to_text

MAP_NAMES = ("exposure", "background", "mask")
CAMERA_NAMES = ("gain", "offset", "read_noise")

# A suffix, a folder or an [EXT] tells a file from a mistyped number or 'auto'.
_FILE_NAME = re.compile(r"[^.+-]\.[A-Za-z]|(?<!\d)[/\\]|[/\\](?!\d)|\]$")


class PixelValues(NamedTuple):
    """An array as a setting: unchangeable, comparable, and safe for `weights_only` loading."""

    shape: tuple[int, ...]
    content: bytes

    @classmethod
    def of(cls, values: Any) -> "PixelValues":
        if hasattr(values, "detach"):  # a tensor, on any device
            values = values.detach().cpu()
        array = np.ma.asarray(values)
        if array.dtype.kind not in "uif":
            raise ValueError(f"must hold real numbers, not values of dtype {array.dtype}")
        return cls(array.shape, np.asarray(np.ma.filled(array.astype("<f8"), np.nan)).tobytes())

    def array(self) -> np.ndarray:
        return np.frombuffer(self.content, "<f8").reshape(self.shape)

    def __repr__(self) -> str:
        digest = hashlib.sha256(self.content).hexdigest()[:16]
        return f"<{' x '.join(map(str, self.shape))} array {digest}>"


def _camera_setting(least: float, number: str, *words: str) -> PlainValidator:
    """A number from `least` up, one of `words`, a file or an array."""

    def validate(value: Any) -> float | str | PixelValues:
        if isinstance(value, os.PathLike):
            name = os.fspath(value)
            return name if _FILE_NAME.search(name) else os.path.join(os.curdir, name)
        if isinstance(value, tuple) and len(value) == 2 and isinstance(value[1], bytes):
            return PixelValues(*value)
        if getattr(value, "ndim", 0):
            return PixelValues.of(value)
        found = as_number(value)
        if found is not None and least <= found < math.inf:
            return found
        if (
            found is None
            and isinstance(value, str)
            and (value in words or _FILE_NAME.search(value))
        ):
            return value
        raise ValueError(f"must be {number}, or a map: an array, or a file with its suffix")

    return PlainValidator(validate)


def _dumped(value: Any, info: SerializationInfo) -> Any:
    if not isinstance(value, PixelValues):
        return value
    return repr(value) if info.mode_is_json() else tuple(value)


CameraSetting = float | str | PixelValues
_DUMP = PlainSerializer(_dumped)
_LOWEST, _TINIEST = math.nextafter(-math.inf, 0), math.nextafter(0, 1)


class DetectorConfig(Section):
    gain: Annotated[
        CameraSetting, _camera_setting(_TINIEST, "a positive number or 'auto'", "auto"), _DUMP
    ] = 1.0
    offset: Annotated[CameraSetting, _camera_setting(_LOWEST, "a number"), _DUMP] = 0.0
    read_noise: Annotated[
        CameraSetting, _camera_setting(0.0, "a number that is not negative"), _DUMP
    ] = 0.0
    excess_noise: Annotated[Number, Field(ge=1, le=2)] = 1.0
    hot_pixels: Literal["auto", "keep", "remove"] = "auto"
    stripes: Literal["auto", "none", "rows", "columns"] = "auto"
    saturation: Annotated[
        Number | Literal["auto", "none"], expecting("a number, 'auto' or 'none'")
    ] = "auto"
    exposure: Map = None
    background: Map = None
    mask: Annotated[str | None, BeforeValidator(path_to_text)] = None


def names_file(key: str, value: Any) -> bool:
    """Whether this value of a detector key, validated or not, is a file's name."""
    if not isinstance(value, str):
        return False
    if key in CAMERA_NAMES:
        return as_number(value) is None and bool(_FILE_NAME.search(value))
    return key == "mask" or (key in MAP_NAMES and as_number(value) is None)
