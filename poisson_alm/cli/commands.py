"""The commands. Each checks its config and paths before anything imports torch."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from .. import __version__
from ..config import Config
from ..errors import InputError
from .first_run import compile_side_by_side
from .options import (
    AlongOption,
    Candidate,
    ConfigOption,
    Counts,
    GainOption,
    ModelOption,
    OffsetOption,
    OverwriteOption,
    PreviewOption,
    ReadNoiseOption,
    SetOption,
    chosen_config,
)
from .printing import (
    ERR,
    folder_meaning,
    meaning,
    plain_errors,
    progress_bar,
    say,
    show_audit,
    verdict,
)

if TYPE_CHECKING:
    from ..batch.folder import FolderRun

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
    help="Denoise photon counts, with a certificate that the result does not contradict them.",
    epilog="Exit status: 0 done or consistent; 1 an image failed, did not converge or is "
    "inconsistent; 2 unusable arguments, config or input.",
)


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"poisson-alm {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def denoise(
    source: Annotated[
        Path,
        Argument(metavar="IN", help="An image file, FILE[EXT] for one of its images, or a folder."),
    ],
    output: Annotated[Path, Argument(metavar="OUT", help="The result's file, or folder.")],
    config: ConfigOption = "default",
    settings: SetOption = None,
    gain: GainOption = None,
    offset: OffsetOption = None,
    read_noise: ReadNoiseOption = None,
    along: AlongOption = None,
    model: ModelOption = None,
    preview: PreviewOption = False,
    overwrite: OverwriteOption = False,
    checkpoint: Annotated[
        Path | None, Option(help="For a file: keep the solver's state here, and resume from it.")
    ] = None,
    pattern: Annotated[str, Option(help="For a folder: only the files that match.")] = "*",
    recursive: Annotated[bool, Option(help="For a folder: its subfolders too.")] = True,
    workers: Annotated[
        int, Option(min=1, help="Processes to share the files or planes out to.")
    ] = 1,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    html: Annotated[
        bool, Option("--html", help="For a folder: a sheet of before and after.")
    ] = False,
    rings: Annotated[
        bool, Option("--rings", help="Ring the proven features on the preview and the sheet.")
    ] = False,
) -> None:
    """Denoise a file or a folder. Run it again to go on with a folder that was interrupted."""
    with plain_errors():
        camera = {"gain": gain, "offset": offset, "read_noise": read_noise}
        chosen = chosen_config(config, settings, **camera, along=along, model=model)
        from ..batch.folder import FolderRun
        from ..batch.planning import is_folder

        preview = preview or (rings and not html)
        if not is_folder(source):
            if source.exists() and html:
                raise InputError("--html is for a folder, and IN is a file")
            raise typer.Exit(
                _one_file(
                    source,
                    output,
                    chosen,
                    preview,
                    overwrite,
                    checkpoint=checkpoint,
                    workers=workers,
                    scheduler=scheduler,
                    rings=rings,
                )
            )
        if checkpoint:
            raise InputError("--checkpoint is for one file: a folder resumes by itself")
        run = FolderRun(source, output, chosen, pattern, recursive, preview, overwrite, rings)
        raise typer.Exit(_folder(run, workers, scheduler, html, rings))


def _folder(run: "FolderRun", workers: int, scheduler: str | None, html: bool, rings: bool) -> int:
    from ..batch.record import SHEET
    from ..io.folders import unread_kinds

    if len(run.todo) < len(run.tasks):
        say(f"{len(run.tasks) - len(run.todo):,} of {len(run.tasks):,} images are already done")
    if run.todo and workers == 1 and not scheduler:
        compile_side_by_side(run.config)
    with progress_bar("files") as bar:
        task = bar.add_task("", total=len(run.todo))
        entries = run.run(workers, scheduler, lambda text: say(text, ERR, "yellow"))
        for number, entry in enumerate(entries, start=1):
            bar.advance(task)
            name = f"[{number}/{len(run.todo)}] {entry['input']}"
            if entry["status"] == "failed":
                say(f"{name}: failed: {entry['error']}", ERR, "red")
                continue
            say(f"{name}: {verdict(entry, run.config)}", ERR)
            for note in entry["notes"]:
                say(f"  warning: {note}", ERR, "yellow")
    # A sheet that is there is drawn again, or it would show earlier results.
    if html or (run.todo and (run.output / SHEET).exists()):
        from ..batch.sheet import write_sheet

        say(f"the sheet is {write_sheet(run.entries, run.folder, run.output, run.config, rings)}")
    say(f"the record is {run.record.path}")
    unfinished = [entry for entry in run.entries if entry["status"] != "converged"]
    for entry in unfinished:
        say(f"{entry['status'].replace('_', ' ')}: {entry['input']}")
    for line in unread_kinds(run.unread):
        say(line, style="yellow")
    say(folder_meaning(len(run.tasks) - len(unfinished), len(run.tasks), len(run.unread)))
    return int(bool(unfinished))


@app.command()
def audit(
    counts: Counts,
    candidate: Candidate,
    config: ConfigOption = "default",
    settings: SetOption = None,
    gain: GainOption = None,
    offset: OffsetOption = None,
    read_noise: ReadNoiseOption = None,
    along: AlongOption = None,
    json: Annotated[Path | None, Option(help="Write the report to this file.")] = None,
    figure: Annotated[Path | None, Option(help="Draw the failing regions to this file.")] = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Does this image, from any denoiser, contradict the photons, and where?"""
    with plain_errors():
        camera = {"gain": gain, "offset": offset, "read_noise": read_noise}
        chosen = chosen_config(config, settings, **camera, along=along)
        from ..batch.overwriting import (
            check_figure_name,
            is_picture_of_data,
            refuse_foreign,
            refuse_overwriting,
        )
        from ..batch.planning import setting_files

        reports = [path for path in (json, figure) if path]
        refuse_overwriting([counts, candidate, *setting_files(chosen)], reports)
        refuse_foreign([path for path in reports if not overwrite and is_picture_of_data(path)])
        check_figure_name(figure)
        from ..batch.audits import audit_files

        report = audit_files(counts, candidate, chosen, json, figure)
        for note in report.notes:
            say(f"warning: {note}", ERR, "yellow")
        show_audit(report)
        raise typer.Exit(int(not report.passed))


@app.command()
def repair(
    counts: Counts,
    candidate: Candidate,
    output: Annotated[Path, Argument(metavar="OUT", help="The result's file.")],
    config: ConfigOption = "default",
    settings: SetOption = None,
    gain: GainOption = None,
    offset: OffsetOption = None,
    read_noise: ReadNoiseOption = None,
    along: AlongOption = None,
    weighted: Annotated[
        bool,
        Option("--weighted", help="Measure nearness by each pixel's noise: for bright sources."),
    ] = False,
    preview: PreviewOption = False,
    overwrite: OverwriteOption = False,
) -> None:
    """Write the image nearest to the candidate that does not contradict the photons."""
    with plain_errors():
        camera = {"gain": gain, "offset": offset, "read_noise": read_noise}
        chosen = chosen_config(config, settings, **camera, along=along)
        raise typer.Exit(
            _one_file(
                counts, output, chosen, preview, overwrite, candidate=candidate, weighted=weighted
            )
        )


def _one_file(
    source: Path,
    output: Path,
    config: Config,
    preview: bool,
    overwrite: bool,
    *,
    candidate: Path | None = None,
    weighted: bool = False,
    checkpoint: Path | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    rings: bool = False,
) -> int:
    from ..batch.planning import file_target, preview_path
    from ..io import open_images

    # A bad header is refused before the wait for torch.
    with open_images(source, config.input, config.limits) as images:
        names = [str(image.header.metadata.get("name") or "unnamed") for image in images]
    target = file_target(source, output, config, *filter(None, [candidate]), overwrite=overwrite)
    if len(names) > 1:
        listed = ", ".join(names[:4]) + ", ..." * (len(names) > 4)
        say(f"{source.name} has {len(names):,} images ({listed}); input.image would choose one")
    picture = preview_path(target, preview)
    if not (candidate or scheduler):
        compile_side_by_side(config)
    with progress_bar("planes") as bar, ExitStack() as stack:
        task = bar.add_task("", total=None)
        from ..batch.files import process_file
        from ..batch.sharing import shared_solver

        solver = shared_solver(workers, scheduler, lambda text: say(text, ERR, "yellow"))

        def show(done: int, total: int, iteration: int) -> None:
            step = f"(iteration {iteration})" if iteration else ""
            bar.update(task, completed=done, total=total, description=step)

        summary = process_file(
            source,
            target,
            config,
            candidate=candidate,
            weighted=weighted,
            preview=picture,
            rings=rings,
            checkpoint=checkpoint,
            progress=show,
            solver=stack.enter_context(solver),
        )
    for note in summary["notes"]:
        say(f"warning: {note}", ERR, "yellow")
    if picture:
        say(f"the preview is {picture}")
    say(f"{target}: {verdict(summary, config)}")
    say(meaning(summary))
    return int(summary["status"] != "converged")
