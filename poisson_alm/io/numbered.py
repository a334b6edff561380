"""Numbered files as one stack. Its name has the axis in the number's place: frame_{T}.tif."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from itertools import pairwise
from math import prod
from pathlib import Path

import numpy as np

from ..errors import InputError
from .source import Frames, Header, Source

_PLACE = re.compile(r"\{([A-W]|Z)\}")
# What acquisition programs write before a number. Any other word may stand for the named axis.
_WORDS = {
    "T": "t|tp|time|timepoint|frame|cycle",
    "Z": "z|zs|slice|depth",
    "C": "c|ch|chan|channel|w|wave|wavelength|d",
    "R": "s|p|pos|position|xy|site|field|fov|tile|series|scene|well|m",
}
# These describe one file's pages, or its place in a larger set.
_OF_ONE_FILE = ("shaped", "order", "ngff", "coordinates", "times")


def axis_in(path: Path) -> str | None:
    """The letter in a name that stands for numbered files. A real file of that name comes first."""
    found = _PLACE.search(path.name)
    return found[1] if found and not os.path.lexists(path) else None


def members(path: Path) -> dict[Path, int]:
    """The files and their numbers, in the order of those."""
    before, _, after = _PLACE.split(path.name, maxsplit=1)
    pattern = re.compile(f"{re.escape(before)}([0-9]+){re.escape(after)}")
    names = os.listdir(path.parent) if path.parent.is_dir() else []
    found = sorted((int(match[1]), name) for name in names if (match := pattern.fullmatch(name)))
    return {path.parent / name: number for number, name in found}


def plain_name(path: Path) -> Path:
    """Without the number: frame_{T}.tif gives frame.tif."""
    if not axis_in(path):
        return path
    name = re.sub(r"[-_ ]*\{.\}", "", path.name, count=1).lstrip("-_ ")
    return path.with_name(f"stack{name}" if name.startswith(".") else name)


def grouped(paths: Iterable[Path], axis: str, lacks_axis: Callable[[Path], bool]) -> list[Path]:
    """With one name for the files that differ in this axis's number alone, if they lack it."""
    kinds, found = defaultdict(list), set()
    for path in paths:
        kinds[path.parent, tuple(re.split("[0-9]+", path.name))].append(path)
    for (_, texts), alike in kinds.items():
        numbers = [re.findall("[0-9]+", path.name) for path in alike]
        varying = [at for at, column in enumerate(zip(*numbers, strict=True)) if len({*column}) > 1]
        if not varying or not lacks_axis(alike[0]):
            found.update(alike)
            continue
        at = _field(alike[0], {at: texts[at] for at in varying}, axis)
        for path, own in zip(alike, numbers, strict=True):
            parts = [f"{{{axis}}}" if place == at else number for place, number in enumerate(own)]
            found.add(path.with_name("".join(map("".join, zip(texts, [*parts, ""], strict=True)))))
    return sorted(found)


def _axis_after(text: str) -> str:
    """The letter that the last word of this text stands for, if any."""
    for letter, words in _WORDS.items():
        if re.search(f"(?i)(^|[^a-z])({words})[-_ ]?$", text):
            return letter
    return ""


def _field(example: Path, before: dict[int, str], axis: str) -> int | None:
    """Which of the numbers that vary counts this axis, by the text before each."""
    named = {at: _axis_after(text) for at, text in before.items()}
    choices = [at for at, letter in named.items() if letter == axis]
    choices = choices or [at for at, letter in named.items() if not letter]
    if len(choices) > 1:
        raise InputError(
            f"several numbers vary in names such as {example.name}: in place of the folder, give "
            f"one name with {{{axis}}} for the number that counts that axis"
        )
    return choices[0] if choices else None


def stacked(
    path: Path, opened: Callable[[Path], AbstractContextManager[Source]], files: ExitStack
) -> Source:
    """One file is open at a time."""
    numbers, axis = members(path), str(axis_in(path))
    paths, steps = [*numbers], [*np.diff([*numbers.values()])]
    for (before, after), step in zip(pairwise(paths), steps, strict=True):
        if step != min(steps) or not step:
            cause = "a file is missing between" if step else "the same number is in"
            raise InputError(f"{cause} {before.name} and {after.name}")
    current, sources = files.enter_context(ExitStack()), dict[int, Source]()

    def source(number: int) -> Source:
        if number not in sources:
            sources.clear()
            current.close()
            sources[number] = current.enter_context(opened(paths[number]))
        return sources[number]

    first = source(0).header
    if axis in first.axes and first.shape[first.axes.index(axis)] > 1:
        raise InputError(f"{paths[0].name} has the axis {axis} itself: name another")
    count = prod(first.leading)

    def frame(number: int) -> np.ndarray:
        header, frames = source(number // count)
        if header.shape != first.shape:
            name = paths[number // count].name
            raise InputError(f"{name} has shape {header.shape}, and {paths[0].name} {first.shape}")
        return frames[number % count]

    header = _with_axis(first, axis, len(paths))
    return Source(header, Frames(header, frame))


def _with_axis(first: Header, axis: str, length: int) -> Header:
    kept = [at for at, n in enumerate(first.shape) if n > 1 or at >= len(first.leading)]
    shape, axes = (first.shape[at] for at in kept), (first.axes[at] for at in kept)
    header = replace(first, shape=(length, *shape), axes=axis + "".join(axes))
    header = header.with_metadata(guessed_z=False, ome={})
    for key in _OF_ONE_FILE:
        header.metadata.pop(key, None)  # type: ignore[misc]
    return header
