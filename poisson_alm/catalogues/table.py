"""The CSV table. Its columns depend on all files' axes, so its rows wait on disk until the end."""

import csv
import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

from .._atomic import atomic_path
from ..io.spreadsheets import inert

Record = dict[str, Any]

_FIRST = ("file", "image")
_ALWAYS = ("plane", "label", "y", "x", "size", "flux", "low", "high", "significance", "pixels")
MARK = ",".join(_ALWAYS)


class Table:
    def __init__(self, spool: IO[bytes]):
        self._spool = spool

    def add(self, records: Iterable[Record]) -> None:
        self._spool.writelines(f"{json.dumps(record)}\n".encode() for record in records)

    @contextmanager
    def all_or_none(self) -> Iterator[None]:
        """What is added in a block that fails is taken out again."""
        start = self._spool.tell()
        try:
            yield
        except Exception:
            self._spool.truncate(self._spool.seek(start))
            raise

    def _records(self) -> Iterator[Record]:
        self._spool.seek(0)
        return map(json.loads, self._spool)

    def write(self, path: Path) -> None:
        used = dict.fromkeys(name for record in self._records() for name in record)
        columns = dict.fromkeys([*(name for name in _FIRST if name in used), *_ALWAYS, *used])
        with (
            atomic_path(path) as partial,
            partial.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file,
        ):
            writer = csv.writer(file)
            writer.writerow(columns)
            writer.writerows([_cell(r.get(name)) for name in columns] for r in self._records())


def _cell(value: object) -> object:
    """NaN is left empty. Ten digits keep a position on the sky to a milliarcsecond."""
    if isinstance(value, float):
        return f"{value:.10g}" if value == value else None
    return inert(value)


@contextmanager
def new_table() -> Iterator[Table]:
    with TemporaryFile() as spool:
        yield Table(spool)
