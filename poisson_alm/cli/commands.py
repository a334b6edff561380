"""The commands. Each checks its config and paths before anything imports torch."""

import shlex
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from .._version import __version__
from ..errors import InputError
from ..notes import for_command
from . import printing
from .first_run import compile_side_by_side
from .help import GroupedCommand
from .options import FOLDERS, NETWORK, PICTURES, PSF, SETTINGS, with_options
from .printing import ERR, progress_bar, say, warning

if TYPE_CHECKING:
    from ..files.runner import Run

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
    "is 0 on success, 1 if an image failed or did not pass the tests, and 2 if the arguments, the "
    "config or the input cannot be used.",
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
    return _images("denoise", source, output, checkpoint=checkpoint, error=error, **options)


@command
@with_options(PSF, SETTINGS, NETWORK, PICTURES, FOLDERS)
def deconvolve(source: Source, output: Results, **options: Any) -> int:
    """Remove the noise and a known blur, in 2-D or 3-D.

    Give the point spread function with --psf or --fwhm. There is no number of iterations to choose.
    """
    return _images("deconvolve", source, output, **options)


@command
@with_options(SETTINGS, PSF, FOLDERS)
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

    def verdict(entry: dict[str, Any]) -> str:
        return printing.audit_verdict(entry["report"])

    try:
        run = _run(verdict, "audit", counts, json, companion=candidate, figure=figure, **options)
    except OSError as error:  # its exit status is not to be taken for a verdict
        raise InputError(f"the report cannot be written: {error}") from None
    passed = [entry for entry in run.entries if entry["status"] == "consistent"]
    if run.in_folder and (wrong := sum(map(printing.failed_check, run.entries))):
        sound = sum(not printing.failed_check(entry) for entry in passed)
        say(
            f"{sound:,} of {len(run.entries):,} candidates are consistent, and {wrong:,} have no "
            "verdict because their noise check failed."
        )
    elif run.in_folder:
        alpha = 100 * run.request.config.constraints.alpha
        say(
            f"{len(passed):,} of {len(run.entries):,} candidates are consistent. Each file is "
            f"tested alone, so about {alpha:g}% of true images fail."
        )
    else:
        printing.show_audit(run.entries[0]["report"])
    return int(len(passed) < len(run.entries))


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
    return _images("repair", counts, output, companion=candidate, weighted=weighted, **options)


@command
@with_options(SETTINGS, NETWORK, FOLDERS)
def measure(
    counts: Counts,
    output: Annotated[Path, Argument(metavar="OUT.csv", help="The table.")],
    labels: Annotated[
        Path | None,
        Option(help="Give each label's flux instead: a label image, or a folder of them."),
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
    """List significant features, or the flux in each label.

    Give it the raw image, never a denoised one. Each flux comes with a confidence interval.
    """

    def verdict(entry: dict[str, Any]) -> str:
        return printing.counted(entry["rows"], bool(labels), entry.get("confident", True))

    options |= {
        "companion": labels,
        "simultaneous": simultaneous,
        "figure": figure,
        "max_size": max_size,
    }
    run = _run(verdict, "measure", counts, output, **options)
    rows = [entry["rows"] for entry in run.entries if entry["status"] != "failed"]
    if regions := next((task.regions for task in run.plan.tasks if task.regions), None):
        folder = output.with_name(f"{output.stem}_regions")
        say(f"the DS9 regions are in {folder if run.in_folder else regions}")
    if figure:
        say(f"the figures are in {figure}" if run.in_folder else f"the figure is {figure}")
    if run.in_folder:
        say(f"{len(rows):,} of {len(run.entries):,} files were measured")
    if rows:
        promise = printing.promise(run.request.config, bool(labels), simultaneous, run.in_folder)
        total = {"rows": sum(rows), "confident": all(e.get("confident", True) for e in run.entries)}
        promise = (
            promise if total["confident"] else "; the warning says why no confidence is stated"
        )
        say(f"{output}: {verdict(total)}{promise * bool(sum(rows))}")
    if sum(rows) and not labels:
        spots = sum(entry.get("spots", 0) for entry in run.entries)
        say(f"compact spots: {spots:,}; extended regions: {sum(rows) - spots:,} (the column kind)")
    return int(len(rows) < len(run.entries))


@command
@with_options({name: SETTINGS[name] for name in ("config", "overrides", "along", "exposure")})
def info(
    file: Annotated[Path, Argument(metavar="FILE", help="An image file.")], **options: Any
) -> int:
    """List a file's images and their axes.

    It also says which of them denoise would read, and which planes would help each other.
    """
    from ..files.describing import describe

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
        from ..files.sampling import write_sample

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
    from ..files.calibrating import calibrate_files

    channels, maps, notes = calibrate_files(
        raw, target, options["config"], dark, figure, options["overwrite"]
    )
    for note in notes:
        warning(str(note))
    for number, found in enumerate(channels):
        say(printing.calibration(found, f"channel {number}: " * (len(channels) > 1)))
    if maps:
        say(f"the maps are {', '.join(map(str, maps))}")
    if figure:
        say(f"the figure is {figure}")
    say(f"Use the model with: --config {target}")
    return int(any(found.noise_check == "failed" for found in channels))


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
        from ..files import training
        from ..files.ownership import refuse_inputs

        def show(done: float, so_far: float) -> None:
            bar(done * seconds, round(seconds), f"(error lowered by {so_far:.2%})" * bool(so_far))

        refuse_inputs([Path(options["config_name"])], [target])
        say(f"training for {minutes:g} minutes; Ctrl-C keeps the best model so far", ERR)
        report = training.train(
            raw, target, config, minutes=minutes, overwrite=options["overwrite"], progress=show
        )
    for note in report.notes:
        warning(note)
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


def _run(
    verdict: Callable[[dict[str, Any]], str], *arguments: Any, config_name: str, **options: Any
) -> "Run":
    """Run a `Request`, with a bar, the warnings, and a line for each file of a folder."""
    from ..files.planning import Request
    from ..files.runner import Run, config_file
    from ..io.folders import unread_kinds

    options["config_file"] = config_file(config_name)
    run, numbers = Run(Request(*arguments, **options)), count(1)
    request, files, names = run.request, len(run.plan.tasks), run.plan.images
    if len(run.todo) < files:
        say(f"{files - len(run.todo):,} of {files:,} images are already done")
    if len(names) > 1 and request.makes_images:
        listed = ", ".join(names[:4]) + ", ..." * (len(names) > 4)
        say(f"{request.source.name} has {len(names):,} images ({listed}); input.image chooses one")
    if run.todo and request.command == "denoise" and not request.scheduler:
        compile_side_by_side(request.config)

    def finished(entry: dict[str, Any]) -> None:
        name = f"[{next(numbers)}/{len(run.todo)}] {entry['input']}"
        if entry["status"] == "failed":
            say(f"{name}: failed: {for_command(entry['error'])}", ERR, "red")
        elif run.in_folder:
            say(f"{name}: {verdict(entry)}", ERR)
        for note in entry.get("notes", ()):
            warning(note, "  " * run.in_folder)

    with progress_bar("files" if run.in_folder else "planes") as bar:
        run.execute(bar, finished, lambda text: say(text, ERR, "yellow"))
    for line in unread_kinds(run.plan.unread):
        say(line, style="yellow")
    return run


def _images(*arguments: Any, **options: Any) -> int:
    """`denoise`, `deconvolve` and `repair`."""
    run = _run(lambda entry: printing.verdict(entry, options["config"]), *arguments, **options)
    unfinished = [entry for entry in run.entries if entry["status"] != "converged"]
    for page in run.reports[run.in_folder :]:
        say(f"the page is {page.path}")
    if run.in_folder:
        say(f"the record is {run.record.path}")
        for entry in unfinished:
            say(f"{printing.STATUSES[entry['status']]}: {entry['input']}")
        say(printing.folder_meaning(run.entries, len(run.plan.unread)))
    else:
        [task], [entry] = run.plan.tasks, run.entries
        for line in entry.get("psf", ()):
            say(line)
        if task.error:
            say(f"the error map is {task.error}")
        if task.figure:
            say(f"the preview is {task.figure}")
        say(f"{task.result}: {printing.verdict(entry, options['config'])}")
        say(printing.meaning(entry))
    return int(bool(unfinished))
