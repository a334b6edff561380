"""What the command shows. File names are never read as markup or as terminal codes."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

from rich.console import Console

from ..errors import ConfigError, plain_words
from ..settings import for_command

OUT = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
ERR = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def say(text: str, console: Console = OUT, style: str | None = None) -> None:
    shown = (letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
    console.print(
        "".join(shown).encode(console.encoding, "backslashreplace").decode(console.encoding),
        style=style,
    )


def warning(text: str, indent: str = "") -> None:
    say(f"{indent}warning: {for_command(text)}", ERR, "yellow")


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
    with _explaining_waits():
        try:
            yield
        except KeyboardInterrupt:
            say(
                "interrupted: the same command goes on from the last finished file or checkpoint",
                ERR,
            )
            raise SystemExit(130) from None
        except Exception as error:
            text = plain_words(error)
            if text is None:
                raise
            say(
                f"error: {text if isinstance(error, ConfigError) else for_command(text)}",
                ERR,
                "red",
            )
            raise SystemExit(2 if isinstance(error, ValueError) else 1) from None


@contextmanager
def progress_bar(unit: str) -> Iterator[Callable[..., None]]:
    """Gives the function to call with the work done, its total and perhaps a remark."""
    from rich import progress

    bar = progress.Progress(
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
    with bar:
        task = bar.add_task("", total=None)
        yield lambda done, total, text="": bar.update(
            task, completed=done, total=total, description=text
        )


def show_regions(listed: list[dict[str, Any]], most: int = 10) -> None:
    """An audit's worst regions."""
    from rich import box
    from rich.table import Table

    regions = [SimpleNamespace(**region) for region in listed]
    if not regions:
        return
    stack = ["plane"] if regions[0].plane else []
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for title in ("#", *stack, "row", "column", "size", "finding", "observed", "expected", "sigma"):
        table.add_column(title, justify="right", no_wrap=True)
    for number, region in enumerate(regions[:most], start=1):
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
