"""The settings for reading and writing files."""

from typing import Annotated

from pydantic import Field

from .fields import (
    Count,
    Section,
    Whole,
    expecting,
)


class InputConfig(Section):
    image: Annotated[
        Annotated[Whole, Field(ge=0)] | str | None, expecting("an index from 0, or a name")
    ] = None


class OutputConfig(Section):
    pass


class LimitsConfig(Section):
    max_pixels: Count = 2**28
    max_planes: Count = 1_000_000
    max_regions: Count = 200_000_000
