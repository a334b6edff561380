"""What a user should hear about a run."""

from collections.abc import Iterable, Iterator
from enum import StrEnum, auto
from typing import NamedTuple


class Topic(StrEnum):
    """Of the notes on one topic, a stack keeps the first; see `_MOST` for the exceptions."""

    NOISE_CHECK = auto()
    FILE = auto()
    AXES = auto()
    LINKING = auto()
    UNITS = auto()
    NOISE_MODEL = auto()
    CONFIDENCE = auto()
    NEGATIVE = auto()
    GAPS = auto()
    SATURATION = auto()
    BORDER = auto()
    HOT_PIXELS = auto()
    RASTER = auto()
    PSF = auto()
    CANDIDATE_UNITS = auto()
    CANDIDATE_SIGN = auto()
    LABELS = auto()
    CHECKPOINT = auto()
    FEASIBILITY = auto()
    STATUS = auto()


# How many different notes on a topic are kept: a file's all, and one for each of a few channels.
_MOST = {Topic.FILE: 1000, Topic.PSF: 8, Topic.NOISE_MODEL: 8, Topic.NOISE_CHECK: 8}


class Note(NamedTuple):
    """`text` names settings by their config keys. `place` is a plane or a channel.

    A place of None is left to whoever knows the plane, and an empty one means all planes.
    """

    topic: Topic
    text: str
    place: str | None = None

    def __str__(self) -> str:
        return f"{self.place}: {self.text}" if self.place else self.text


class Notes:
    """In the order in which they were added, but with a failed noise check in front."""

    def __init__(self, notes: Iterable[Note] = ()) -> None:
        self._by_topic: dict[Topic, dict[str, Note]] = {Topic.NOISE_CHECK: {}}
        self.extend(notes)

    def add(self, topic: Topic, text: str, place: str | None = None) -> None:
        kept = self._by_topic.setdefault(topic, {})
        if len(kept) < _MOST.get(topic, 1):
            kept.setdefault(text, Note(topic, text, place))

    def extend(self, notes: Iterable[Note], place: str | None = None) -> None:
        for note in notes:
            self.add(note.topic, note.text, place if note.place is None else note.place)

    def __iter__(self) -> Iterator[Note]:
        return (note for kept in self._by_topic.values() for note in kept.values())
