"""The run record: settings, versions, and an entry for each image, as JSON and CSV.

While a run lasts, entries are appended to a journal, which survives a kill at the cost of one line.
Several runs may share a record: each change is made under a lock, to what is on the disk then.
"""

import csv
import io
import json
import platform
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .._atomic import locked, write_text
from .._seal import BLANK
from .._version import __version__
from ..config import Config
from ..errors import InputError
from ..io.spreadsheets import inert
from ..verdict import ChannelNoise, Verdict

FORMAT = "poisson_alm run"
VERSION = 2
NAME = "poisson_alm_run"
_COLUMNS = ("input", "output", "status", "gap", "violated", "guaranteed", "gain", "seconds")
_COLUMNS_AFTER = ("noise_check", "certified")
_ALWAYS = ("violated", "guaranteed", "noise_check", "confident", "along", "linked")


@dataclass(frozen=True)
class Entry:
    """What became of one file. `details` has the other keys that docs/folders.md lists."""

    input: str
    output: str | None
    verdict: Verdict
    notes: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def failed(self) -> bool:
        return self.verdict.status == "failed"

    def to_dict(self) -> dict[str, Any]:
        verdict, always = asdict(self.verdict), () if self.failed else _ALWAYS
        stored: dict[str, Any] = {"input": self.input, "output": self.output}
        stored["certified"] = self.verdict.certified
        for key in fields(Verdict):
            if key.name in always or verdict[key.name] != key.default:
                stored[key.name] = verdict[key.name]
        stored |= {"verdict": self.verdict.line, "estimated": self.verdict.estimated}
        return json.loads(json.dumps(stored | {"notes": self.notes} | self.details))

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Entry":
        rest = {key: value for key, value in stored.items() if key not in ("certified", "verdict")}
        facts = {key.name: rest.pop(key.name) for key in fields(Verdict) if key.name in rest}
        facts["cameras"] = tuple(
            ChannelNoise(**camera | {"estimated": tuple(camera["estimated"])})
            for camera in facts.get("cameras", ())
        )
        facts |= {name: tuple(facts[name]) for name in ("psf", "defects") if name in facts}
        notes = tuple(rest.pop("notes", ()))
        return cls(rest.pop("input"), rest.pop("output"), Verdict(**facts), notes, rest)

    def row(self) -> dict[str, object]:
        """Of the CSV file."""
        stored, message = self.to_dict(), self.verdict.error or "; ".join(self.notes)
        names = (*_COLUMNS, "message", *_COLUMNS_AFTER)
        return {name: inert(message if name == "message" else stored.get(name)) for name in names}


class Record:
    """`entries` maps each input, as a path below the input folder, to its latest entry."""

    def __init__(self, folder: Path):
        self.path, self.table = folder / f"{NAME}.json", folder / f"{NAME}.csv"
        self._journals = [folder / f".{NAME}.v{number}.journal" for number in range(1, VERSION + 1)]
        self.entries = self._load()

    def _load(self) -> dict[str, Entry]:
        entries = list(self.finished())
        for journal in self._journals:
            with suppress(FileNotFoundError, NotADirectoryError):
                for line in journal.read_bytes().splitlines():
                    with suppress(ValueError):  # a line that a kill cut short
                        entries.append(Entry.from_dict(json.loads(line)))
        return {entry.input: entry for entry in entries}

    def finished(self) -> Iterator[Entry]:
        """The entries in the JSON file. One that names no release is from that of the file."""
        if not self.path.exists():
            return
        try:
            stored = json.loads(self.path.read_bytes())
            newer = stored["format"] == FORMAT and stored["version"] > VERSION
            for entry in () if newer else stored["images"]:
                yield Entry.from_dict({"release": stored["versions"]["poisson_alm"]} | entry)
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self.path} is not a run record: move it away") from None
        if newer:
            raise InputError(
                f"{self.path} has version {stored['version']} and this release reads up to "
                f"{VERSION}: upgrade poisson_alm"
            )

    def add(self, entry: Entry) -> None:
        # A full disk only costs a redo.
        with suppress(OSError), locked(self.path), self._journals[-1].open("a") as file:
            file.write("\n" + json.dumps(entry.to_dict()))
        self.entries[entry.input] = entry

    def write(self, config: Config, unread: Iterable[Path]) -> None:
        if not self.entries:
            return
        with locked(self.path):
            entries = [entry for _, entry in sorted((self.entries | self._load()).items())]
            versions = {"poisson_alm": __version__, "python": platform.python_version()}
            stored = {
                "format": FORMAT,
                "version": VERSION,
                "versions": versions
                | {name: version(name) for name in ("torch", "numpy", "numba")},
                "settings": config.model_dump(mode="json"),
                "images": [entry.to_dict() for entry in entries],
                "left_out": [path.as_posix() for path in unread],
            }
            rows = [entry.row() for entry in entries]
            rows[0]["checksum"] = BLANK
            table = io.StringIO()
            writer = csv.DictWriter(table, list(rows[0]), lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)
            write_text(self.table, table.getvalue())
            write_text(self.path, json.dumps(stored, indent=1))
            for journal in self._journals:
                journal.unlink(missing_ok=True)
