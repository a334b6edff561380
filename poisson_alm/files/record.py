"""The run record: settings, versions, and an entry for each image, as JSON and CSV.

While a run lasts, entries are appended to a journal, which survives a kill at the cost of one line.
"""

import csv
import io
import json
import platform
from collections.abc import Iterable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .._atomic import write_text
from .._version import __version__
from ..config import Config
from ..errors import InputError
from ..io.spreadsheets import inert

Entry = dict[str, Any]  # docs/folders.md lists the keys

FORMAT = "poisson_alm run"
VERSION = 2
NAME = "poisson_alm_run"
_COLUMNS = ("input", "output", "status", "gap", "violated", "guaranteed", "gain", "seconds")
CSV_MARK = ",".join(_COLUMNS)


class Record:
    """`entries` maps each input, as a path below the input folder, to its latest entry.

    Without a folder, nothing is stored.
    """

    def __init__(self, folder: Path | None):
        self.path = folder and folder / f"{NAME}.json"
        self.journals = {v: folder / f".{NAME}.v{v}.journal" for v in (1, VERSION) if folder}
        self.entries: dict[str | None, Entry] = {}
        if self.path and self.path.exists():
            self._load(self.path)
        for written, journal in self.journals.items():
            with (
                suppress(FileNotFoundError, NotADirectoryError),
                journal.open(errors="replace") as lines,
            ):
                for line in lines:
                    with suppress(ValueError):  # a line that a kill cut short
                        entry = _migrated(json.loads(line), written)
                        self.entries[entry["input"]] = entry

    def _load(self, path: Path) -> None:
        try:
            stored = json.loads(path.read_bytes())
            newer = stored["format"] == FORMAT and stored["version"] > VERSION
            if not newer:
                entries = (_migrated(entry, stored["version"]) for entry in stored["images"])
                self.entries = {entry["input"]: entry for entry in entries}
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path} is not a run record: move it away to start anew") from None
        if newer:
            raise InputError(
                f"{path} has version {stored['version']} and this release reads up to "
                f"{VERSION}: upgrade poisson_alm"
            )

    def hashes(self) -> dict[Path, str]:
        """Of the results."""
        done = [entry for entry in self.entries.values() if entry["output"]]
        return {self.path.parent / e["output"]: e["output_sha256"] for e in done if self.path}

    def add(self, name: str | None, entry: Entry) -> None:
        self.entries[name] = entry
        if self.path:
            with suppress(OSError):  # a full disk only costs a redo
                self.path.parent.mkdir(parents=True, exist_ok=True)
                with self.journals[VERSION].open("a") as file:
                    file.write("\n" + json.dumps(entry))

    def write(self, config: Config, unread: Iterable[Path]) -> None:
        if not (self.path and self.entries):
            return
        entries = sorted(self.entries.values(), key=lambda entry: entry["input"])
        libraries = {name: version(name) for name in ("torch", "numpy", "numba")}
        stored = {
            "format": FORMAT,
            "version": VERSION,
            "versions": {
                "poisson_alm": __version__,
                "python": platform.python_version(),
                **libraries,
            },
            "settings": config.model_dump(mode="json"),
            "images": entries,
            "left_out": [path.as_posix() for path in unread],
        }
        write_text(self.path, json.dumps(stored, indent=1))
        writer = csv.writer(table := io.StringIO(), lineterminator="\n")
        writer.writerow([*_COLUMNS, "message", "noise_check"])
        for entry in entries:
            cells = [*map(entry.get, _COLUMNS), message(entry), entry.get("noise_check")]
            writer.writerow(map(inert, cells))
        write_text(self.path.with_suffix(".csv"), table.getvalue())
        for journal in self.journals.values():
            journal.unlink(missing_ok=True)


def _migrated(entry: Entry, written: int) -> Entry:
    """An entry as this version has it. None stands for what version 1 did not note."""
    if written >= 2 or entry["status"] == "failed":
        return entry
    # It warned of values that were not counts only where no camera was given, and took them as
    # counts: that is today's result for a given gain of 1.
    warned = any("not photon counts" in note for note in entry["notes"])
    planes = [{"image": None, **plane} for plane in entry["planes"]]
    return {**entry, "planes": planes, "camera_given": warned or None, "migrated_from": written}


def message(entry: Entry) -> str:
    return entry.get("error") or "; ".join(entry.get("notes", ()))
