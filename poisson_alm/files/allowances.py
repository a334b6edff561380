"""What a deconvolved result's header says was fitted and allowed for, so that `audit` can too."""

import mmap
import re
from pathlib import Path

from .._seal import files_in
from ..io.source import ALLOWED

_STATEMENT = re.compile(ALLOWED.encode() + rb"(0\.\d{4})( fitted)?")


def statement(model_error: float, is_fitted: bool) -> list[str]:
    """A line of the header, if there is anything to state."""
    line = f"{ALLOWED}{model_error:.4f}{' fitted' if is_fitted else ''}"
    return [line] if model_error or is_fitted else []


def stated_in(path: Path) -> tuple[float, bool]:
    """The model error, and whether the instrument was fitted. Any format keeps the plain text."""
    for name in (name for name in files_in(path) if name.stat().st_size):
        with name.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            if found := _STATEMENT.search(data):
                return float(found[1]), bool(found[2])
    return 0.0, False
