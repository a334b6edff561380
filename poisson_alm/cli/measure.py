"""The `measure` command."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from ..config import Config
from ..errors import InputError
from .options import (
    ConfigOption,
    GainOption,
    OffsetOption,
    OverwriteOption,
    ReadNoiseOption,
    SetOption,
    chosen_config,
)
from .printing import ERR, plain_errors, progress_bar, say

if TYPE_CHECKING:
    from ..catalogues.planning import Target
    from ..catalogues.table import Table


def measure(
    counts: Annotated[
        Path, Argument(metavar="COUNTS", help="The raw image: FILE, FILE[EXT] or a folder.")
    ],
    output: Annotated[Path, Argument(metavar="OUT.csv", help="The table.")],
    labels: Annotated[
        Path | None,
        Option(help="Give each label's flux instead: a label image, or a folder of them."),
    ] = None,
    simultaneous: Annotated[
        bool, Option("--simultaneous", help="Intervals that hold for all labels at once.")
    ] = False,
    figure: Annotated[
        Path | None, Option(help="Mark them on the denoised picture, in this file or folder.")
    ] = None,
    config: ConfigOption = "default",
    settings: SetOption = None,
    gain: GainOption = None,
    offset: OffsetOption = None,
    read_noise: ReadNoiseOption = None,
    overwrite: OverwriteOption = False,
    pattern: Annotated[str, Option(help="For a folder: only the files that match.")] = "*",
    recursive: Annotated[bool, Option(help="For a folder: its subfolders too.")] = True,
) -> None:
    """List the features that the photons prove, or the flux in each label."""
    with plain_errors():
        chosen = chosen_config(config, settings, gain=gain, offset=offset, read_noise=read_noise)
        from ..batch.maps import map_notes
        from ..catalogues.planning import Request
        from ..catalogues.table import new_table
        from ..io.folders import unread_kinds

        request = Request(counts, output, labels, figure, pattern, recursive, overwrite)
        targets, unread = request.plan(chosen)
        for note in map_notes(chosen):
            say(f"warning: {note}", ERR, "yellow")
        with new_table() as table:
            found = [_measured(target, chosen, table, simultaneous) for target in targets]
            rows = [count for count in found if count is not None]
            if rows:
                table.write(output)
        for line in unread_kinds(unread):
            say(line, style="yellow")
        in_folder = targets[0].name is not None
        if regions := next((target.regions for target in targets if target.regions), None):
            folder = request.regions_folder
            say(f"the DS9 regions are in {folder if in_folder else regions}")
        if figure:
            say(f"the figures are in {figure}" if in_folder else f"the figure is {figure}")
        if in_folder:
            say(f"{len(rows):,} of {len(targets):,} files were measured")
        if rows:
            promise = _promise(chosen, labels is not None, simultaneous, in_folder)
            say(f"{output}: {_counted(sum(rows), labels is not None)}{promise * bool(sum(rows))}")
        raise typer.Exit(int(len(rows) < len(targets)))


def _measured(target: "Target", config: Config, table: "Table", simultaneous: bool) -> int | None:
    """The number of a file's rows, or None if it fails and a folder's other files go on."""
    prefix = f"{target.name}: " if target.name else ""
    with progress_bar("planes") as bar:
        task = bar.add_task(target.name or "", total=None)
        from ..catalogues.files import measure_file

        def show(done: int, total: int) -> None:
            bar.update(task, completed=done, total=total)

        try:
            summary = measure_file(target, config, table, simultaneous, show)
        except (InputError, OSError) as error:
            if not target.name:
                raise
            say(f"{prefix}failed: {str(error).removeprefix(f'{target.source.name}: ')}", ERR, "red")
            return None
    if target.name:
        say(prefix + _counted(summary.rows, target.labels is not None), ERR)
    for note in summary.notes:
        say(f"{'  ' * bool(prefix)}warning: {note}", ERR, "yellow")
    return summary.rows


def _counted(rows: int, labelled: bool) -> str:
    if labelled:
        return f"{rows:,} flux{'es' * (rows != 1)}"
    if not rows:
        return "no feature is proven, though a faint one may be real"
    if rows == 1:
        return "1 feature brighter than its surroundings"
    return f"{rows:,} features brighter than their surroundings"


def _promise(config: Config, labelled: bool, simultaneous: bool, in_folder: bool) -> str:
    level = f"{100 * (1 - config.constraints.alpha):.12g}% confidence"
    scope = " in each file" if in_folder else ""
    if not labelled:
        return f"; with {level}{scope}, none is noise"
    if simultaneous:
        return f"; with {level}{scope}, all intervals hold at once"
    return f"; each interval holds with {level}"
