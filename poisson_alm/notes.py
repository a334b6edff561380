"""What a user should hear about a run, and how each front end words it."""

import re
from collections.abc import Iterable, Iterator
from enum import StrEnum, auto
from typing import NamedTuple

# The config keys that are also a keyword in Python and a flag of the command, by their last part.
SHORT_SETTINGS = {
    key.rpartition(".")[2]: key
    for key in (
        *("detector.gain", "detector.offset", "detector.read_noise", "detector.excess_noise"),
        *("detector.hot_pixels", "detector.stripes", "detector.saturation"),
        *("detector.exposure", "detector.background", "detector.mask"),
        *("stack.along", "device"),
    )
}
# The keys of the PSF that are flags of the command. In Python they go into the argument `psf`.
PSF_FLAGS = {
    "psf": "psf.file",
    **{
        name: f"psf.{name}"
        for name in ("fwhm", "microscope", "na", "wavelength", "immersion", "pixel_size")
    },
}
_KEY = re.compile(r"((?:detector|stack|psf)\.\w+)(:?)")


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
    STRIPES = auto()
    MOSAIC = auto()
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
    """In the order in which they were first heard, but with a failed noise check in front."""

    def __init__(self) -> None:
        self._heard: dict[Topic, dict[str, Note]] = {Topic.NOISE_CHECK: {}}

    def add(self, topic: Topic, text: str, place: str | None = None) -> None:
        if len(heard := self._heard.setdefault(topic, {})) < _MOST.get(topic, 1):
            heard.setdefault(text, Note(topic, text, place))

    def extend(self, notes: Iterable[Note], place: str | None = None) -> None:
        for note in notes:
            self.add(note.topic, note.text, place if note.place is None else note.place)

    def __iter__(self) -> Iterator[Note]:
        return (note for heard in self._heard.values() for note in heard.values())


def _named(text: str, names: dict[str, str]) -> dict[str, str]:
    """The config keys in a text that have one of these short names, with that name."""
    name_of = {key: name for name, key in names.items()}
    return {key: name_of[key] for key, _ in _KEY.findall(text) if key in name_of}


def for_python(text: str) -> str:
    """With the keywords that stand for its config keys."""
    keywords = ", ".join(f"{name}=" for name in _named(text, SHORT_SETTINGS).values())
    return f"{text} (as keywords: {keywords})" if keywords else text


def for_command(text: str) -> str:
    """With flags in the place of its config keys: "detector.gain: 1" becomes "--gain 1"."""
    text, names = text.partition(" (as keywords: ")[0], _named(text, SHORT_SETTINGS | PSF_FLAGS)
    flags = {key: f"--{name.replace('_', '-')}" for key, name in names.items()}
    flagged = _KEY.sub(lambda found: flags.get(found[1], found[0]), text)
    return f"{flagged} (in a config: {', '.join(names)})" if names else text
