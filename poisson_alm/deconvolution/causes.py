"""Why no scene passed, in words: where the misfit is, how large, and what is the likely cause."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..multiscale import Observation
from ..multiscale.findings import Region, examine
from .allowance import failing, share_needed
from .projection import Tests

_CUT_OFF = 0.7  # of the pixels
_ALONE = 0.5  # of the failures; a plane with more than this share is to blame


class Cause(NamedTuple):
    """`needed` is the model error that would pass, if there is one."""

    plane: int
    region: Region | None
    text: str
    needed: float | None
    is_background: bool = False

    def message(self, place: str) -> str:
        text = "no image was found whose blur fits the counts, so this is the estimate"
        if region := self.region:
            dimmer, brighter = sorted((max(region.expected, 0), max(region.observed, 0)))
            share = (brighter - dimmer) / max(brighter, 1)
            size = f"{region.height} x {region.width} pixels"
            text += f". It is {region.kind} by {share:.0%} of the light in the {size} at {place}"
        text += f": {self.text}"
        if self.needed:
            text += f". It would pass with constraints.model_error: {self.needed:g}"
        return text


def cause_of(planes: Sequence[Observation], field: Tensor, tests: Tests) -> Cause:
    counts = failing(planes, field, tests, planes[0].model_error)
    needed = share_needed(planes, field, tests)
    at = counts.index(max(counts))
    seen, image = planes[at], field[at]
    listed = examine(seen, image, *tests(image.shape), slack=0.0, plane=(), most=1).regions
    region, text = next(iter(listed), None), "the PSF may be wrong, or detector.gain too low"
    if region and region.kind == "too bright":
        window = (
            slice(region.top, region.top + region.height),
            slice(region.left, region.left + region.width),
        )
        if float(seen.expected(torch.zeros_like(image))[window].sum()) > region.expected / 2:
            text = "most of that light is detector.background, which seems too bright"
            return Cause(at, region, text, needed, True)
        if region.observed < 0:
            text = "the values there lie below detector.offset, which seems too high"
    elif region and region.height * region.width <= 4:
        text = (
            "that spot is sharper than the PSF. If it is a hot pixel or a cosmic ray, set "
            f"detector.hot_pixels to remove; otherwise {text}"
        )
    if (
        len(planes) > 4
        and sum(counts[max(at - 1, 0) : at + 2]) > 0.8 * sum(counts) < counts[at] / _ALONE
    ):
        text = "this plane does not match its neighbours, as when the sample moved. Mask it"
    if (zeros := _cut_off(planes)) > _CUT_OFF:
        text = (
            f"{zeros:.0%} of the values are 0 or missing, as when a black level or a threshold has "
            "cut off the dim light, so the data lack the PSF's wings"
        )
    return Cause(at, region, text, needed)


def _cut_off(planes: Sequence[Observation]) -> float:
    """The share of a camera's pixels that show neither light nor noise."""
    if all(plane.read_variance is None for plane in planes):
        return 0.0
    modes = (plane.counts == plane.counts.flatten().mode().values for plane in planes)
    return float(torch.stack([mode.double().mean() for mode in modes]).mean())
