"""The settings of the detector."""

from typing import Annotated, Literal

from pydantic import BeforeValidator

from .fields import (
    Map,
    NonNegative,
    Number,
    Positive,
    Section,
    expecting,
    path_to_text,
)

MAP_NAMES = ("exposure", "background", "mask")


class DetectorConfig(Section):
    gain: Annotated[Positive | Literal["auto"], expecting("a positive number or 'auto'")] = 1.0
    offset: Number = 0.0
    read_noise: NonNegative = 0.0
    exposure: Map = None
    background: Map = None
    mask: Annotated[str | None, BeforeValidator(path_to_text)] = None
