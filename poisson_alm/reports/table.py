"""The CSV table. Its columns depend on all files' axes, so its rows wait on disk until the end."""

import csv
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from .._atomic import atomic_path
from .._seal import BLANK
from ..io.spreadsheets import inert

Record = dict[str, Any]

_FIRST = ("file", "image")
_ALWAYS = ("plane", "label", "y", "x", "size", "flux", "low", "high", "significance", "pixels")


def write_table(path: Path, parts: Sequence[Path]) -> None:
    """Each part holds one file's rows, as a line of JSON each."""

    def records() -> Iterator[Record]:
        for part in parts:
            with part.open() as lines:
                yield from map(json.loads, lines)

    write_records(path, records, _ALWAYS)


def write_records(
    path: Path, records: Callable[[], Iterable[Record]], always: Sequence[str]
) -> None:
    """The seal is the first cell of a last column. Without rows, it is that column's name."""
    used = dict.fromkeys(name for record in records() for name in record)
    columns = dict.fromkeys([*(name for name in _FIRST if name in used), *always, *used])
    with (
        atomic_path(path, sealed=True) as partial,
        partial.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file,
    ):
        writer = csv.writer(file)
        writer.writerow([*columns, "checksum" if used else BLANK])
        for number, record in enumerate(records()):
            writer.writerow(
                [*(_cell(record.get(name)) for name in columns), "" if number else BLANK]
            )


def _cell(value: object) -> object:
    """NaN is left empty. Ten digits keep a position on the sky to a milliarcsecond."""
    if isinstance(value, float):
        return f"{value:.10g}" if value == value else None
    return inert(value)
