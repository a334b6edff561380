"""Which planes of a stack share one camera, and a bounded sample of each such channel."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from .arrays import Index
from .gain import Sample
from .noise import MOST_BLOCKS, Blocks, cut

# A plane as the estimate should see it, with NaN where it is missing.
Plane = Callable[[Index], np.ndarray]

HORIZON = 64  # only a channel's first planes are sampled, since a file is read in order
_MOST_PAIRS = 8
_PROBES = 6
_BLOCKS_IN_MEMORY = 250_000
_CHANNEL_LETTERS = "CS"
_MOST_COLOURS = 4
_MOST_UNNAMED_CHANNELS = 8


def linked_axes(
    plane: Plane, leading: Sequence[int], axes: str | None, chosen: int | None
) -> tuple[int, ...]:
    """The axes along which the camera stays the same. The one that the user has `chosen` does.

    In a file those are all but its channels, which a short axis may be if its planes differ in
    their noise. An array may be a batch of unrelated images, so its neighbouring planes must show
    one scene with one noise. The same holds for a file with several axes that it does not name.
    """
    free = [axis for axis, length in enumerate(leading) if length > 1]
    sure: list[int] = []
    agree = _Look.matches
    if axes is not None:
        free = [axis for axis in free if axes[axis] not in _CHANNEL_LETTERS]
        if len(free) < 2 or "Q" not in axes:
            sure = [a for a in free if axes[a] == "T" or leading[a] > _MOST_UNNAMED_CHANNELS]
            agree = _Look.shares_noise
    elif len(leading) > 1 and leading[-1] <= _MOST_COLOURS:  # torch's (B, C, H, W)
        free = [axis for axis in free if axis < len(leading) - 1]

    if chosen is not None:
        free, sure = sorted({*free, chosen}), [*sure, chosen]

    def along(axis: int, position: int) -> Index:
        return tuple(position * (other == axis) for other in range(len(leading)))

    probes = {
        axis: [
            (along(axis, start), along(axis, start + 1))
            for start in _starts(min(leading[axis], HORIZON), _PROBES)
        ]
        for axis in free
        if axis not in sure
    }
    wanted = {index for pairs in probes.values() for pair in pairs for index in pair}
    looks = {index: _Look.of(plane(index)) for index in sorted(wanted)}

    def is_linked(axis: int) -> bool:
        verdicts = {agree(looks[a], looks[b]) for a, b in probes[axis]}
        return True in verdicts and False not in verdicts

    return tuple(axis for axis in free if axis in sure or is_linked(axis))


def channel_of(index: Index, linked: Sequence[int]) -> Index:
    return tuple(position for axis, position in enumerate(index) if axis not in linked)


def channel_samples(
    plane: Plane, leading: Sequence[int], linked: Sequence[int]
) -> Iterator[tuple[Index, Sample]]:
    """Each channel with its sample, as soon as that is complete."""
    lengths = [leading[axis] for axis in linked]
    members = list(islice(np.ndindex(*lengths), HORIZON))
    starts = _starts(len(members), _MOST_PAIRS)
    positions = sorted({start + step for start in starts for step in (0, 1)})
    pairs = [(positions.index(start), positions.index(start + 1)) for start in starts]
    others = [axis for axis in range(len(leading)) if axis not in linked]
    places = np.argsort([*linked, *others])
    channels = list(np.ndindex(*(leading[axis] for axis in others)))
    most = int(np.clip(_BLOCKS_IN_MEMORY // len(channels), 2000, 2 * MOST_BLOCKS)) // len(positions)
    for channel in channels:
        indices = (tuple((*members[at], *channel)[place] for place in places) for at in positions)
        yield channel, Sample([cut(plane(index), most) for index in indices], pairs)


def _starts(length: int, most: int) -> list[int]:
    """The first planes of at most `most` pairs of neighbours, evenly spread."""
    spread = np.linspace(0, length - 2, min(most, (length + 1) // 2))
    return sorted({round(start) for start in spread.tolist()})


class _Look(NamedTuple):
    """A plane in outline: each block's mean and the power of its noise, NaN where missing."""

    means: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "_Look":
        pixels = cut(values, 1000)
        return cls(pixels.mean(axis=1), Blocks.every(pixels).finest)

    def matches(self, other: "_Look") -> bool | None:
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

    def shares_noise(self, other: "_Look") -> bool | None:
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
