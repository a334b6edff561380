"""The commands. Each checks its config and paths before anything imports torch."""

import shlex
from collections.abc import Iterable
from dataclasses import fields
from itertools import count
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from .._version import __version__
from ..errors import InputError, plain_words
from ..files.command import Command, Request
from ..files.ownership import refuse_inputs
from ..files.record import Entry
from ..files.runner import Run, planned
from ..io.folders import unread_kinds
from ..settings import for_command
from ..verdict import exit_status, folder_headline, folder_meaning
from ..workflows import table
from . import printing
from .help import GroupedCommand
from .options import FOLDERS, MODEL, NETWORK, PICTURES, PSF, SETTINGS, with_options
from .printing import ERR, progress_bar, say, warning

_OUTPUT_NAMES = {
    "error": "the error map is",
    "psf": "the PSF is saved as",
    "regions": "the DS9 regions are in",
    "within": "each label's count is in",
}

Source = Annotated[
    Path,
    Argument(metavar="IN", help="An image file, FILE[EXT] for one of its images, or a folder."),
]
Counts = Annotated[
    Path, Argument(metavar="COUNTS", help="The raw image: FILE, FILE[EXT] or a folder.")
]
Candidate = Annotated[
    Path, Argument(metavar="CANDIDATE", help="A denoised version of it, or a folder of them.")
]
Results = Annotated[Path, Argument(metavar="OUT", help="The result's file, or folder.")]

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
    help="Denoise photon counts, with a certificate that the result does not contradict them.",
    epilog="To start, run: poisson-alm sample. Each command has its own --help.\n\nThe exit status "
    "is 0 if all is certified, 1 if an image failed or is not certified, and 2 if the arguments, "
    "the config or the input cannot be used.",
)
command = app.command(cls=GroupedCommand)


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


@command
@with_options(SETTINGS, NETWORK, PICTURES, FOLDERS)
def denoise(
    source: Source,
    output: Results,
    checkpoint: Annotated[
        Path | None, Option(help="For a file: keep the solver's state here, and resume from it.")
    ] = None,
    error: Annotated[
        bool, Option("--error", help="Write each pixel's standard error to NAME.error.EXT.")
    ] = False,
    **options: Any,
) -> int:
    """Denoise a file or a folder.

    The result is in the input's units, and is tested against the measured photons. If a folder's
    run is interrupted, the same command goes on with it.
    """
    return _run(table.DenoiseCommand, source, output, checkpoint=checkpoint, error=error, **options)


@command
@with_options(PSF, MODEL, SETTINGS, NETWORK, PICTURES, FOLDERS)
def deconvolve(
    source: Source,
    output: Results,
    save_psf: Annotated[
        bool, Option("--save-psf", help="Write the PSF that was used to RESULT.psf.tif.")
    ] = False,
    **options: Any,
) -> int:
    """Remove the noise and a known blur, in 2-D or 3-D.

    Give the point spread function with --psf or --fwhm. There is no number of iterations to choose.
    """
    return _run(table.DeconvolveCommand, source, output, save_psf=save_psf, **options)


@command
@with_options(SETTINGS, PSF, MODEL, FOLDERS)
def audit(
    counts: Counts,
    candidate: Candidate,
    json: Annotated[Path | None, Option(help="Write the report to this file.")] = None,
    figure: Annotated[
        Path | None, Option(help="Draw the failing regions to this file or folder.")
    ] = None,
    **options: Any,
) -> int:
    """Test any denoiser's result against the raw image.

    It lists the regions in which the candidate is brighter or dimmer than the noise allows.
    """
    try:
        return _run(table.AuditCommand, counts, json, paired=candidate, figure=figure, **options)
    except OSError as error:  # its exit status is not to be taken for a verdict
        raise InputError(f"the report cannot be written: {plain_words(error)}") from None


@command
@with_options(SETTINGS, PICTURES, FOLDERS)
def repair(
    counts: Counts,
    candidate: Candidate,
    output: Results,
    weighted: Annotated[
        bool,
        Option("--weighted", help="Weigh each pixel by its noise, as bright stars need."),
    ] = False,
    **options: Any,
) -> int:
    """Correct any denoiser's result where audit fails it.

    It writes the image nearest to the candidate that is consistent with the raw image.
    """
    return _run(table.RepairCommand, counts, output, paired=candidate, weighted=weighted, **options)


@command
@with_options(SETTINGS, PSF, NETWORK, FOLDERS)
def measure(
    counts: Counts,
    output: Annotated[Path, Argument(metavar="OUT.csv", help="The table.")],
    labels: Annotated[
        Path | None,
        Option(help="Give each label's flux instead: a label image, or a folder of them."),
    ] = None,
    within: Annotated[
        Path | None,
        Option(help="Count the spots in each label, such as a cell: a label image, or a folder."),
    ] = None,
    simultaneous: Annotated[
        bool, Option("--simultaneous", help="Intervals that hold for all labels at once.")
    ] = False,
    max_size: Annotated[
        float | None, Option(min=1, help="Leave out features that are wider than this, in pixels.")
    ] = None,
    figure: Annotated[
        Path | None, Option(help="Mark them on the denoised picture, in this file or folder.")
    ] = None,
    **options: Any,
) -> int:
    """Find and fit spots, or give the flux in each label.

    Give it the raw image, never a denoised one. A spot's shape is learned, unless you give a PSF.
    """
    if labels and within:
        raise InputError("give --labels for their fluxes, or --within to count spots, and not both")
    options |= {"simultaneous": simultaneous, "max_size": max_size, "counts_within": bool(within)}
    options |= {"paired": labels or within, "figure": figure}
    return _run(table.MeasureCommand, counts, output, **options)


@command
@with_options({name: SETTINGS[name] for name in ("config", "overrides", "along", "exposure")})
def info(
    file: Annotated[Path, Argument(metavar="FILE", help="An image file.")], **options: Any
) -> int:
    """List a file's images and their axes.

    It also says which of them denoise would read, and which planes would help each other.
    """
    from ..workflows.info import describe

    for line in describe(file, options["config"]):
        say(for_command(line))
    return 0


@command
def sample(
    target: Annotated[Path, Argument(metavar="OUT", help="The file to write.")] = Path(
        "counts.tif"
    ),
    kind: Annotated[
        str, Option(help="cells, stack (a blurred z-stack), movie (a camera's) or stars.")
    ] = "cells",
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the file.")] = False,
) -> None:
    """Write a generated image to try the commands on."""
    with printing.plain_errors():
        from ..workflows.sample import write_sample

        values, axes, _, widths = write_sample(target, kind, overwrite)
    say(f"{target}: {' x '.join(map(str, values.shape))} pixels ({axes})")
    say(f"Try: poisson-alm denoise {shlex.quote(str(target))} clean{target.suffix} --preview")
    if widths:
        say(f"It is blurred too. For deconvolve, give --fwhm {','.join(map(str, widths))}")


@command
@with_options(SETTINGS)
def calibrate(
    raw: Annotated[Path, Argument(metavar="RAW", help="One camera's frames: a file or a folder.")],
    target: Annotated[Path, Argument(metavar="CAMERA.yaml", help="The config to write.")],
    dark: Annotated[
        Path | None, Option(help="Frames with no light, for maps of offset and read noise.")
    ] = None,
    figure: Annotated[Path | None, Option(help="Draw the photon transfer curve here.")] = None,
    **options: Any,
) -> int:
    """Fit a camera's gain, offset and read noise.

    It writes them as a config, which the other commands take with --config.
    """
    from ..workflows.calibrate import calibrate_files

    refuse_inputs(filter(None, [options["config_file"]]), [target])
    verdict, lines, notes = calibrate_files(
        raw, target, options["config"], dark, figure, options["overwrite"]
    )
    _warn(notes)
    lines += [f"the figure is {figure}"] if figure else []
    for line in (*map(str, verdict.cameras), *lines, verdict.headline):
        say(line)
    say(f"Use the model with: --config {target}" if verdict.certified else verdict.meaning)
    return exit_status([verdict])


@command
@with_options(SETTINGS, NETWORK)
def train(
    raw: Annotated[Path, Argument(metavar="RAW", help="A noisy image, or a folder of them.")],
    target: Annotated[Path, Argument(metavar="MODEL", help="The file to write, as model.pt.")],
    minutes: Annotated[float, Option(help="How long to train.")] = 10.0,
    **options: Any,
) -> int:
    """Adapt the network to your own noisy images.

    No clean images are needed. After Ctrl-C, the same command goes on.
    """
    config, seconds = options["config"], 60 * minutes
    with progress_bar("seconds") as bar:
        from ..workflows.train import adapted

        def show(done: float, so_far: float) -> None:
            remark = f"(error lowered by {so_far:.2%})" if so_far else ""
            bar(done * seconds, round(seconds), remark)

        refuse_inputs(filter(None, [options["config_file"]]), [target])
        say(f"training for {minutes:g} minutes; Ctrl-C keeps the best model so far", ERR)
        report = adapted(raw, target, config, {}, minutes, options["overwrite"], show, _warn)
    say(
        f"{report.steps:,} steps; on held-out photons the squared error fell by {report.gain:.2%} "
        f"± {report.uncertainty:.2%} of the noisy images' own"
    )
    if report.adapted:
        say(f"The new model suits these images better. Use it with: --model {target}")
    else:
        start = "those of --model" if config.objective.model else "the shipped weights"
        say(f"Training brought no clear gain, so {target} holds {start} unchanged.")
    return 0


def _warn(notes: Iterable[object], indent: str = "") -> tuple[str, ...]:
    texts = tuple(map(str, notes))
    for text in texts:
        warning(text, indent)
    return texts


def _run(kind: type[Command], source: Path, output: Path | None, **options: Any) -> int:
    """Run a command, with a bar, the warnings, and a line for each file of a folder."""
    own = kind(**{option.name: options.pop(option.name) for option in fields(kind)})
    with planned(Request(own, source, output, **options)) as run:
        files, names, numbers = len(run.plan.jobs), run.plan.images, count(1)
        if len(run.todo) < files:
            say(f"{files - len(run.todo):,} of {files:,} images are already done")
        if len(names) > 1:
            listed = ", ".join(names if len(names) <= 4 else [*names[:4], "..."])
            say(f"{source.name} has {len(names):,} images ({listed}); input.image chooses one")

        def finished(entry: Entry) -> None:
            if run.in_folder:
                line = f"[{next(numbers)}/{len(run.todo)}] {entry.input}: {entry.verdict.line}"
                say(for_command(line), ERR, "red" if entry.failed else None)
            _warn(entry.notes, "  " if run.in_folder else "")

        with progress_bar("files" if run.in_folder else "planes") as bar:
            run.execute(bar, finished, lambda text: say(text, ERR, "yellow"))
    (_show_folder if run.in_folder else _show_file)(run)
    return exit_status(entry.verdict for entry in run.entries)


def _show_file(run: Run) -> None:
    [job], [entry] = run.plan.jobs, run.entries
    is_image = run.request.command.writes_images
    for line in entry.verdict.psf:
        say(line)
    for kind, path in job.outputs.items():
        say(f"{_OUTPUT_NAMES.get(kind, f'the {kind} is')} {path}")
    if is_image and run.summary:
        say(f"the page is {run.summary}")
    printing.show_regions(entry.details.get("report", {}).get("regions", []))
    say(f"{job.result if is_image else run.summary or job.paired}: {entry.verdict.line}")
    say(entry.verdict.meaning)


def _show_folder(run: Run) -> None:
    request, verdicts = run.request, [entry.verdict for entry in run.entries]
    for line in unread_kinds(run.plan.unread):
        say(line, style="yellow")
    if request.figure:
        say(f"the figures are in {request.figure}")
    if run.summary:
        say(f"the {'page' if request.command.writes_images else 'report'} is {run.summary}")
    if run.record and request.command.writes_images:
        say(f"the record is {run.record.path}")
    for entry in run.entries:
        if not entry.verdict.certified:
            say(f"{'failed' if entry.failed else 'not certified'}: {entry.input}")
    say(f"{folder_headline(verdicts, len(run.plan.unread))}. {folder_meaning(verdicts)}")
