"""What a user should hear about a run, and how each front end words it."""

import re
from collections.abc import Iterable, Iterator
from enum import StrEnum, auto
from typing import NamedTuple

# The config keys that are also a keyword in Python and a flag of the command, by their last part.
SHORT_SETTINGS = {
    key.rpartition(".")[2]: key
    for key in (
        *("detector.gain", "detector.offset", "detector.read_noise"),
        *("detector.exposure", "detector.background", "detector.mask"),
        *("stack.along", "device"),
    )
}
_KEY = re.compile(r"(?:detector|stack)\.(\w+)(:?)")


class Topic(StrEnum):
    """Of the notes on one topic, a stack keeps the first. Those on `FILE` all differ."""

    FILE = auto()
    AXES = auto()
    LINKING = auto()
    UNITS = auto()
    GAIN = auto()
    NEGATIVE = auto()
    GAPS = auto()
    SATURATION = auto()
    MOSAIC = auto()
    CANDIDATE_UNITS = auto()
    CANDIDATE_SIGN = auto()
    LABELS = auto()
    CHECKPOINT = auto()
    FEASIBILITY = auto()
    STATUS = auto()


class Note(NamedTuple):
    """`text` names settings by their config keys. `place` is a plane or an image, or empty."""

    topic: Topic
    text: str
    place: str = ""

    def __str__(self) -> str:
        return f"{self.place}: {self.text}" if self.place else self.text


class Notes:
    """The first note on each topic, in order."""

    def __init__(self, notes: Iterable[Note] = ()):
        self._first: dict[object, Note] = {}
        self.extend(notes)

    def add(self, topic: Topic, text: str, place: str = "") -> None:
        self._first.setdefault(text if topic is Topic.FILE else topic, Note(topic, text, place))

    def extend(self, notes: Iterable[Note], place: str = "") -> None:
        for note in notes:
            self.add(note.topic, note.text, note.place or place)

    def discard(self, topic: Topic) -> None:
        self._first.pop(topic, None)

    def __iter__(self) -> Iterator[Note]:
        return iter(self._first.values())


def _named(text: str) -> list[str]:
    return list(dict.fromkeys(name for name, _ in _KEY.findall(text) if name in SHORT_SETTINGS))


def for_python(text: str) -> str:
    """With the keywords that stand for its config keys."""
    keywords = ", ".join(f"{name}=" for name in _named(text))
    return f"{text} (as keywords: {keywords})" if keywords else text


def for_command(text: str) -> str:
    """With flags in the place of its config keys: "detector.gain: 1" becomes "--gain 1"."""
    text, names = text.partition(" (as keywords: ")[0], _named(text)
    flagged = _KEY.sub(lambda k: f"--{k[1].replace('_', '-')}" if k[1] in names else k[0], text)
    keys = ", ".join(SHORT_SETTINGS[name] for name in names)
    return f"{flagged} (in a config: {keys})" if keys else text
