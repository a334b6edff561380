"""What the command shows. File names are never read as markup or as terminal codes."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

from rich.console import Console

from ..config import Config
from ..errors import CheckpointError, ConfigError, InputError, PoissonWarning
from ..notes import for_command

_FITS = "no tested region is brighter or dimmer than the photons' noise allows"
_WRONG_NOISE = "the noise check failed, so the noise model is wrong; the warning says what to set"
_CAUTION = "That does not prove that faint details are real, or that none were smoothed away."
_PSF_CAUTION = "That checks neither the PSF nor any detail that is finer than it."

STATUSES = {
    "converged": "passed",
    "iteration_limit": "stopped at the iteration limit",
    "infeasible": "did not pass",
    "not_finite": "stopped on a value that is not finite",
    "failed": "failed",
}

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
            text = str(error) if isinstance(error, ConfigError) else for_command(str(error))
            say(f"error: {text or 'out of memory'}", ERR, "red")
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


def failed_check(entry: dict[str, Any]) -> bool:
    return entry.get("noise_check") == "failed"


def verdict(summary: dict[str, Any], config: Config) -> str:
    """One file's verdict, and what it rests on."""
    planes, status, violated = summary["planes"], summary["status"], summary["violated"]
    regions = f"{violated:,} regions disagree" if violated > 1 else "1 region disagrees"
    head = f"{STATUSES[status]}: {regions if violated else 'no region disagrees'} with the data"
    parts = []
    if summary["gap"]:
        parts.append(f"within {100 * summary['gap']:.2g}% of the optimum")
    if (images := len({plane["image"] for plane in planes})) > 1:
        parts.append(f"{images:,} images")
    if len(planes) > 1:
        parts.append(f"{len(planes):,} planes{_linking(summary)}")
    if check := summary.get("noise_check"):
        parts.append(f"noise check {check}")
    gains, detector = sorted(plane["gain"] for plane in planes), config.detector
    if detector.gain == "auto" or gains[0] != 1 or gains[-1] != 1:
        ends = dict.fromkeys(f"{gain:.4g}" for gain in (gains[0], gains[-1]))
        parts.append(f"{'estimated ' * (detector.gain in ('auto', 1))}gain {' to '.join(ends)}")
    if not summary["guaranteed"]:
        parts.append("guarantee off: the tests are stricter than the noise")
    head = "not certified" if failed_check(summary) else head
    return head + f" ({'; '.join(parts)})" * bool(parts)


def _linking(summary: dict[str, Any]) -> str:
    if not (letter := summary.get("along")):
        return ""
    if "psf" in summary:
        return " deconvolved in 3-D"
    if not summary["linked"]:
        return " one by one, as only the presets fast, default and best link them"
    axis = "their unnamed axis" if letter == "Q" else letter
    return f" linked along {axis}, which --along none turns off"


def meaning(summary: dict[str, Any]) -> str:
    """The certificate in plain words, as the command's last line."""
    status, violated = summary["status"], summary["violated"]
    if failed_check(summary):
        return f"The result is not certified: {_WRONG_NOISE}."
    if violated and "psf" in summary:
        return (
            f"The result is not certified: blurred again, it contradicts the measured photons in "
            f"{violated:,} regions. The warning names the worst, and audit --psf shows them all."
        )
    if violated:
        advice = "check --background" if status == "infeasible" else "do not rely on it"
        return (
            f"The result contradicts the measured photons in {violated:,} regions: {advice}. "
            "The command audit shows where."
        )
    if status != "converged":
        return f"The result is unfinished and may still be noisy, though {_FITS}."
    given = ", by the estimated noise model" if summary.get("estimated") else ""
    if "psf" in summary:
        return f"Blurred again, the result fits the measurement{given}: {_FITS}. {_PSF_CAUTION}"
    return f"The result fits the measurement{given}: {_FITS}. {_CAUTION}"


def folder_meaning(entries: list[dict[str, Any]], unread: int) -> str:
    done = [entry for entry in entries if entry["status"] == "converged"]
    good = sum(not failed_check(entry) for entry in done)
    line = f"{good:,} of {len(entries):,} images passed"
    line += f", and {unread:,} other file{'s were' if unread > 1 else ' was'} left out" * (
        unread > 0
    )
    if wrong := sum(map(failed_check, entries)):
        return f"{line}. For {wrong:,}, the result is not certified: {_WRONG_NOISE}."
    caution = _PSF_CAUTION if any("psf" in entry for entry in entries) else _CAUTION
    return f"{line}. In those that passed, {_FITS}. {caution}" if good else f"{line}."


def audit_verdict(report: dict[str, Any]) -> str:
    import numpy as np

    violated = int(np.sum(report["violated"]))
    if failed_check(report):
        return f"no verdict: {_WRONG_NOISE}. By that model, {violated:,} regions fail"
    if not report["passed"]:
        return f"inconsistent: the candidate contradicts the photons in {violated:,} regions"
    if not violated:
        return "consistent: no region contradicts the photons"
    failing, planes = np.count_nonzero(report["violated"]), np.size(report["violated"])
    return (
        f"consistent: the stack passes as a whole. Tested alone, {failing:,} of its {planes:,} "
        "planes fail, by no more than chance explains among so many"
    )


def show_audit(report: dict[str, Any], most: int = 10) -> None:
    import numpy as np
    from rich import box
    from rich.table import Table

    say(audit_verdict(report))
    if not np.all(report["guaranteed"]):
        say("guarantee off: the tests are stricter than the noise, so a true image may fail")
    if not (regions := [SimpleNamespace(**region) for region in report["regions"]]):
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


def counted(rows: int, labelled: bool, confident: bool) -> str:
    if labelled:
        return f"{rows:,} flux{'es' * (rows != 1)}"
    if rows and not confident:
        return f"{rows:,} possible feature{'s' * (rows != 1)}"
    if not rows:
        return "no feature is proven, though a faint one may be real"
    if rows == 1:
        return "1 feature brighter than its surroundings"
    return f"{rows:,} features brighter than their surroundings"


def promise(config: Config, labelled: bool, simultaneous: bool, in_folder: bool) -> str:
    level = f"{100 * (1 - config.constraints.alpha):.12g}% confidence"
    scope = " in each file" if in_folder else ""
    if not labelled:
        return f"; with {level}{scope}, none is noise"
    if simultaneous:
        return f"; with {level}{scope}, all intervals hold at once"
    return f"; each interval holds with {level}"


def calibration(found: Any, place: str) -> str:
    """One channel's `Calibration`."""
    if (found.gain, found.offset, found.read_noise) == (1, 0, 0):
        text = "photon counts: gain 1, no offset and no read noise"
    else:
        text = (
            f"gain {found.gain:.4g} ADU per photon (± {found.gain_error:.0%}), offset "
            f"{found.offset:.5g} ADU, read noise {found.read_noise:.3g} ADU"
        )
    if found.hot_pixels is not None:
        text += f", {found.hot_pixels.sum():,} hot pixels"
    return f"{place}{text}; noise check {found.noise_check}"
