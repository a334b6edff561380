"""Which planes of a stack share one camera, and which of them are sampled for its noise model."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .arrays import Index

# A plane as the estimate should see it, with NaN where it is missing.
Plane = Callable[[Index], np.ndarray]

_MOST_PAIRS = 8
_PROBES, _SIDE = 6, 8
CHANNEL_LETTERS = "CS"
_MOST_COLOURS = 4
_MOST_UNNAMED_CHANNELS = 8


def shared_axes(
    plane: Plane, leading: Sequence[int], axes: str | None, chosen: int | None
) -> tuple[int, ...]:
    """The axes along which the camera stays the same. The one that the user has `chosen` does.

    In a file those are all but its channels, which a short axis may be if its planes differ in
    their noise. An array may be a batch of unrelated images, so its neighbouring planes must show
    one scene with one noise. The same holds for a file with several axes that it does not name.
    """
    free = [axis for axis, length in enumerate(leading) if length > 1]
    sure: list[int] = []
    agree = _Outline.matches
    if axes is not None:
        free = [axis for axis in free if axes[axis] not in CHANNEL_LETTERS]
        if len(free) < 2 or "Q" not in axes:
            sure = [a for a in free if axes[a] == "T" or leading[a] > _MOST_UNNAMED_CHANNELS]
            agree = _Outline.shares_noise
    elif len(leading) > 1 and leading[-1] <= _MOST_COLOURS:  # torch's (B, C, H, W)
        free = [axis for axis in free if axis < len(leading) - 1]

    if chosen is not None and leading[chosen] > 1:
        free, sure = sorted({*free, chosen}), [*sure, chosen]

    def along(axis: int, position: int) -> Index:
        return tuple(position * (other == axis) for other in range(len(leading)))

    probes = {
        axis: [
            (along(axis, start), along(axis, start + 1))
            for start in _starts(leading[axis], _PROBES)
        ]
        for axis in free
        if axis not in sure
    }
    wanted = {index for pairs in probes.values() for pair in pairs for index in pair}
    outlines = {index: _Outline.of(plane(index)) for index in sorted(wanted)}

    def is_linked(axis: int) -> bool:
        verdicts = {agree(outlines[a], outlines[b]) for a, b in probes[axis]}
        return True in verdicts and False not in verdicts

    return tuple(axis for axis in free if axis in sure or is_linked(axis))


def channel_of(index: Index, linked: Sequence[int]) -> Index:
    return tuple(position for axis, position in enumerate(index) if axis not in linked)


def sampled_pairs(
    channel: Index, leading: Sequence[int], shared: Sequence[int]
) -> list[list[Index]]:
    """Pairs of planes that follow each other, from all over a channel. One plane stays alone."""
    lengths = [leading[axis] for axis in shared]
    places = np.argsort([*shared, *(axis for axis in range(len(leading)) if axis not in shared)])

    def index(number: int) -> Index:
        parts = (*map(int, np.unravel_index(number, lengths)), *channel)
        return tuple(parts[place] for place in places)

    if (count := math.prod(lengths)) == 1:
        return [[index(0)]]
    # A pair does not straddle the end of the last axis.
    starts = {n - ((n + 1) % lengths[-1] == 0) for n in _starts(count, _MOST_PAIRS)}
    return [[index(start), index(start + 1)] for start in sorted(starts)]


def _starts(length: int, most: int) -> list[int]:
    """The first planes of at most `most` pairs of neighbours, evenly spread."""
    spread = np.linspace(0, length - 2, min(most, (length + 1) // 2))
    return sorted({round(start) for start in spread.tolist()})


class _Outline(NamedTuple):
    """A plane in outline: each block's mean and the power of its noise, NaN where missing."""

    means: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "_Outline":
        if min(values.shape) < _SIDE:
            return cls(np.empty(0), np.empty(0))
        stride = max(_SIDE // 2, math.ceil(math.sqrt(values.size / 1000)))
        blocks = np.lib.stride_tricks.sliding_window_view(values, (_SIDE, _SIDE))[
            ::stride, ::stride
        ]
        finest = np.diff(np.diff(blocks, 2, axis=2), 2, axis=3) / 6
        return cls(blocks.mean(axis=(2, 3)).ravel(), np.square(finest).mean(axis=(2, 3)).ravel())

    def matches(self, other: "_Outline") -> bool | None:
        """Whether both show one scene with one noise; None if either is blank."""
        if self.means.shape != other.means.shape:
            return False
        both = (self.noise > 0) & (other.noise > 0)
        if both.sum() < 4:
            return None
        a, b = self.means[both], other.means[both]
        # A block's mean has 1/64 of the variance of white noise; allow for shared noise too.
        noise = np.mean(self.noise[both] + other.noise[both]) / 16
        one_scene = np.mean((a - b) ** 2) <= 0.7 * (a.var() + b.var()) + noise
        ratio = np.median(np.log(self.noise[both] / other.noise[both]))
        return bool(one_scene and abs(ratio) < 0.2 + 1.5 / math.sqrt(both.sum()))

    def shares_noise(self, other: "_Outline") -> bool | None:
        """Whether both are as noisy where they are as bright, whatever they show."""
        if (verdict := self.matches(other)) is not False:
            return verdict
        mine, theirs = self.noise > 0, np.flatnonzero(other.noise > 0)
        theirs = theirs[np.argsort(other.means[theirs], kind="stable")]
        levels = other.means[theirs]
        mine &= (self.means >= levels.min(initial=np.inf)) & (self.means <= levels.max(initial=0))
        if mine.sum() < 4:
            return False
        ratios = self.noise[mine] / np.interp(self.means[mine], levels, other.noise[theirs])
        return bool(abs(np.median(np.log(ratios))) < 0.3 + 1.5 / math.sqrt(mine.sum()))
