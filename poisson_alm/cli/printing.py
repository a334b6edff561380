"""What the command shows. File names are never read as markup or as terminal codes."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rich.console import Console

from ..errors import CheckpointError, ConfigError, InputError, PoissonWarning

if TYPE_CHECKING:
    from rich.progress import Progress

    from ..auditing import AuditReport

OUT = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
ERR = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def say(text: str, console: Console = OUT, style: str | None = None) -> None:
    shown = (letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
    console.print(
        "".join(shown).encode(console.encoding, "backslashreplace").decode(console.encoding),
        style=style,
    )


@contextmanager
def plain_errors() -> Iterator[None]:
    """Exit 2 for unusable input and 1 for a failure to write, each with one line."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PoissonWarning)  # they are printed as notes
        try:
            yield
        except KeyboardInterrupt:
            say(
                "interrupted: the same command goes on from the last finished file or checkpoint",
                ERR,
            )
            raise SystemExit(130) from None
        except (CheckpointError, ConfigError, InputError, OSError, MemoryError) as error:
            say(f"error: {str(error) or 'out of memory'}", ERR, "red")
            raise SystemExit(2 if isinstance(error, ValueError) else 1) from None


def progress_bar(unit: str) -> "Progress":
    from rich import progress

    return progress.Progress(
        progress.SpinnerColumn(),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn(unit + " {task.description}", markup=False),
        progress.TimeElapsedColumn(),
        progress.TextColumn("elapsed,"),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
        console=ERR,
        transient=True,
        speed_estimate_period=3600,
        disable=not ERR.is_terminal,
    )


def verdict(summary: dict[str, Any], estimated_gain: bool) -> str:
    """One file's certificate in a line."""
    planes = summary["planes"]
    parts = [summary["status"].replace("_", " "), f"{summary['violated']:,} violated"]
    if summary["gap"] is not None:
        parts.append(f"gap {summary['gap']:.2g}")
    if len(planes) > 1:
        parts.append(f"{len(planes):,} planes")
    if estimated_gain:
        gains = sorted(plane["gain"] for plane in planes)
        ends = dict.fromkeys(f"{gain:.4g}" for gain in (gains[0], gains[-1]))
        parts.append(f"estimated gain {' to '.join(ends)}")
    if not summary["guaranteed"]:
        parts.append("guarantee off (the quantile is below the calibrated one)")
    return ", ".join(parts)


def show_audit(report: "AuditReport", most: int = 10) -> None:
    import numpy as np
    from rich import box
    from rich.table import Table

    violated = int(np.sum(report.violated))
    if violated:
        say(f"inconsistent: the candidate contradicts the photons in {violated:,} regions")
    else:
        say("consistent: no region contradicts the photons (0 violated)")
    if not np.all(report.guaranteed):
        say("guarantee off: the quantile is below the calibrated one, so a true image may fail")
    if not report.regions:
        return
    stack = ["plane"] if report.regions[0].plane else []
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for title in ("#", *stack, "row", "column", "size", "finding", "observed", "expected", "sigma"):
        table.add_column(title, justify="right", no_wrap=True)
    for number, region in enumerate(report.regions[:most], start=1):
        place = [",".join(map(str, region.plane))] if stack else []
        table.add_row(
            *map(str, (number, *place, region.top, region.left)),
            f"{region.height}x{region.width}",
            region.kind,
            f"{region.observed:.6g}",
            f"{region.expected:.6g}",
            f"{region.significance:.1f}",
        )
    OUT.print(table)
