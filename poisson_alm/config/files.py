"""The settings for reading and writing files."""

import re
from itertools import pairwise
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from .fields import Count, Number, Positive, Section, Whole, expecting


def _rising(edges: tuple[float, ...] | None) -> tuple[float, ...] | None:
    if edges is not None and (len(edges) < 2 or any(low >= high for low, high in pairwise(edges))):
        raise ValueError("a band is empty")
    return edges


def _wide(region: tuple[float, ...] | None) -> tuple[float, ...] | None:
    if region and (region[0] == region[1] or region[2] == region[3]):
        raise ValueError("the region is empty")
    return region


def _axis_letters(axes: str | None) -> str | None:
    if axes is None:
        return None
    named = axes.upper().replace("Q", "")
    if not re.fullmatch("[A-Z]*YX[A-Z]?", axes.upper()) or len(set(named)) < len(named):
        raise ValueError("must be a letter for each axis, with at most one after YX, as in TYX")
    return axes.upper()


class InputConfig(Section):
    image: Annotated[
        Annotated[Whole, Field(ge=0)] | str | None, expecting("an index from 0, or a name")
    ] = None
    axes: Annotated[str | None, AfterValidator(_axis_letters)] = None
    columns: Annotated[tuple[str, str] | None, expecting("two names, as in [X, Y]")] = None
    region: Annotated[
        tuple[Number, Number, Number, Number] | None,
        AfterValidator(_wide),
        expecting("the ends along both columns, as in [4000, 4100, 3900, 4200]"),
    ] = None
    bin_size: Positive | None = None
    energy_band: Annotated[
        tuple[Number, ...] | None,
        AfterValidator(_rising),
        expecting("a lower and a higher energy, as in [500, 7000], or the edges of several bands"),
    ] = None


class OutputConfig(Section):
    dtype: Literal[
        "float32", "same", "uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64"
    ] = "float32"


class LimitsConfig(Section):
    max_pixels: Count = 2**28
    max_planes: Count = 1_000_000
    max_regions: Count = 200_000_000
