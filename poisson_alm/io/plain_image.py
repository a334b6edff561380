"""Which of a container's arrays is the image, where the file does not say."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .containers import is_map

Shape = tuple[int, ...]

_MUCH_SMALLER = 16  # times fewer values: such an array is no rival, but a kernel or an inset
_NAMED_AS_IMAGE = re.compile(r"(?i)(.*/)?(data|counts|raw|images?|frames)")


def _is_table(shape: Shape) -> bool:
    """A list of coordinates, or a small matrix."""
    lengths = [length for length in shape if length > 1]
    narrow = len(lengths) == 2 and min(lengths) <= min(max(max(lengths) / 8, 4), 12)
    return len(lengths) < 2 or narrow or max(shape[-2:]) <= 4


def _is_text(array: Any) -> bool:
    """JSON or XML that is stored as bytes, along the first or the last axis."""
    if array.dtype.kind not in "ui" or array.dtype.itemsize > 1:
        return False
    rest = (0,) * (len(array.shape) - 1)
    starts = (np.asarray(array[at]).tobytes() for at in ((slice(64), *rest), (*rest, slice(64))))
    return any(re.fullmatch(rb'\s*(\{\s*"|<[?\w])[\s -~]{6,}\0*', start) for start in starts)


def _is_level_of(name: str, other: str) -> bool:
    """A pyramid's levels differ only in a number."""
    return re.sub(r"\d+", "", name) == re.sub(r"\d+", "", other)


def main_arrays(shapes: Mapping[str, Shape], array: Callable[[str], Any]) -> list[str]:
    """The largest image and those with planes of its shape; none if another may be meant."""
    names = [name for name in shapes if len(shapes[name]) > 1] or list(shapes)
    names = [name for name in names if not is_map(name)] or names
    names = [name for name in names if len(shapes[name]) < 2 or not _is_text(array(name))]
    images = [name for name in names if not _is_table(shapes[name])]
    if not (names := images or names):
        return []
    best = max(names, key=lambda name: math.prod(shapes[name]))

    def is_alike(name: str) -> bool:
        return (len(shapes[name]), shapes[name][-2:]) == (len(shapes[best]), shapes[best][-2:])

    def is_rival(name: str) -> bool:
        if images and _MUCH_SMALLER * math.prod(shapes[name]) <= math.prod(shapes[best]):
            return False
        halved = all(
            n <= (full + 1) // 2
            for n, full in zip(shapes[name][-2:], shapes[best][-2:], strict=True)
        )
        outranked = _NAMED_AS_IMAGE.fullmatch(best) and not _NAMED_AS_IMAGE.fullmatch(name)
        # An array with the same planes but fewer axes is a sum or a mean of the stack.
        derived = shapes[name][-2:] == shapes[best][-2:] or (halved and _is_level_of(name, best))
        return len(shapes[name]) > 1 and not (outranked or derived)

    return [] if any(map(is_rival, names)) else list(filter(is_alike, names))
