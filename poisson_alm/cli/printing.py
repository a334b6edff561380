"""What the command shows. File names are never read as markup or as terminal codes."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rich.console import Console

from ..config import Config
from ..errors import CheckpointError, ConfigError, InputError, PoissonWarning

if TYPE_CHECKING:
    from rich.progress import Progress

    from ..auditing import AuditReport

_FITS = "no tested region is brighter or dimmer than the photons' noise allows"
_CAUTION = "That does not prove that faint details are real, or that none were smoothed away."

OUT = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
ERR = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def say(text: str, console: Console = OUT, style: str | None = None) -> None:
    shown = (letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
    console.print(
        "".join(shown).encode(console.encoding, "backslashreplace").decode(console.encoding),
        style=style,
    )


class _Waits(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage(), ERR, "dim")


@contextmanager
def _explaining_waits() -> Iterator[None]:
    logger, handler = logging.getLogger("poisson_alm"), _Waits()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def plain_errors() -> Iterator[None]:
    """Exit 2 for unusable input and 1 for a failure to write, each with one line."""
    with warnings.catch_warnings(), _explaining_waits():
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


def verdict(summary: dict[str, Any], config: Config) -> str:
    """One file's certificate in figures."""
    planes = summary["planes"]
    parts = [summary["status"].replace("_", " "), f"{summary['violated']:,} violated"]
    if summary["gap"] is not None:
        parts.append(f"gap {summary['gap']:.2g}")
    if (images := len({plane["image"] for plane in planes})) > 1:
        parts.append(f"{images:,} images")
    if len(planes) > 1:
        parts.append(f"{len(planes):,} planes{_linking(summary)}")
    gains, detector = sorted(plane["gain"] for plane in planes), config.detector
    if detector.gain == "auto" or gains[0] != 1 or gains[-1] != 1:
        ends = dict.fromkeys(f"{gain:.4g}" for gain in (gains[0], gains[-1]))
        parts.append(f"{'estimated ' * (detector.gain in ('auto', 1))}gain {' to '.join(ends)}")
    if not summary["guaranteed"]:
        parts.append("guarantee off (the quantile is below the calibrated one)")
    return ", ".join(parts)


def _linking(summary: dict[str, Any]) -> str:
    if not (letter := summary.get("along")):
        return ""
    if not summary["linked"]:
        return " one by one (only the presets default and best link them)"
    return (
        f" linked along {'their unnamed axis' if letter == 'Q' else letter} (--along none unlinks)"
    )


def meaning(summary: dict[str, Any]) -> str:
    """The certificate in plain words, as the command's last line."""
    status, violated = summary["status"], summary["violated"]
    if violated:
        advice = "check detector.background" if status == "infeasible" else "do not rely on it"
        return (
            f"The result contradicts the measured photons in {violated:,} regions: {advice}. "
            "The command audit shows where."
        )
    if status != "converged":
        return f"The result is unfinished and may still be noisy, though {_FITS}."
    return f"The result fits the measurement: {_FITS}. {_CAUTION}"


def folder_meaning(good: int, images: int, unread: int) -> str:
    line = f"{good:,} of {images:,} images converged"
    line += f", and {unread:,} other file{'s were' if unread > 1 else ' was'} left out" * (
        unread > 0
    )
    return f"{line}. In those that converged, {_FITS}. {_CAUTION}" if good else f"{line}."


def show_audit(report: "AuditReport", most: int = 10) -> None:
    import numpy as np
    from rich import box
    from rich.table import Table

    violated = int(np.sum(report.violated))
    if not report.passed:
        say(f"inconsistent: the candidate contradicts the photons in {violated:,} regions")
    elif violated:
        failing, planes = int(np.count_nonzero(report.violated)), np.size(report.violated)
        say(
            f"consistent: the stack passes as a whole. Tested alone, {failing:,} of its {planes:,} "
            "planes fail, by no more than chance explains among so many"
        )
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
