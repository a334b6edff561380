"""Showing that a file from before release 0.4, which has no seal, is as its run left it."""

import csv
import hashlib
import json
import os
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from .._atomic import cache_folder
from .record import Record


def ledger_hash(path: Path) -> str | None:
    """Release 0.3 noted each file's hash in the cache, by the folder that it was written to."""
    folder = hashlib.sha256(os.fsencode(os.path.realpath(path.parent))).hexdigest()[:24]
    return _ledger(cache_folder() / "written" / folder).get(path.name)


@lru_cache(maxsize=4)
def _ledger(path: Path) -> dict[str, str | None]:
    hashes: dict[str, str | None] = {}
    with suppress(OSError):
        for line in path.read_bytes().splitlines():
            with suppress(ValueError):  # a line that a kill cut short
                hashes.update([json.loads(line)])
    return hashes


def table_repeats(record: Record) -> bool:
    """Whether the record's CSV file says nothing but what its JSON file does."""
    with suppress(OSError, ValueError, KeyError), record.table.open(encoding="utf-8") as file:
        pairs = zip(csv.DictReader(file), (entry.row() for entry in record.finished()), strict=True)
        return all(
            cell in ("", str(expected[name]))
            for row, expected in pairs
            for name, cell in row.items()
        )
    return False
