"""The `train` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .options import (
    AlongOption,
    ConfigOption,
    GainOption,
    ModelOption,
    OffsetOption,
    ReadNoiseOption,
    SetOption,
    chosen_config,
)
from .printing import ERR, plain_errors, progress_bar, say


def train(
    raw: Annotated[Path, Argument(metavar="RAW", help="A noisy image, or a folder of them.")],
    target: Annotated[Path, Argument(metavar="MODEL", help="The file to write, as model.pt.")],
    minutes: Annotated[float, Option(help="How long to train.")] = 10.0,
    config: ConfigOption = "default",
    settings: SetOption = None,
    gain: GainOption = None,
    offset: OffsetOption = None,
    read_noise: ReadNoiseOption = None,
    along: AlongOption = None,
    model: ModelOption = None,
) -> None:
    """Adapt the estimate to your own noisy images. Run it again to go on after Ctrl-C."""
    with plain_errors():
        camera = {"gain": gain, "offset": offset, "read_noise": read_noise}
        chosen = chosen_config(config, settings, **camera, along=along, model=model)
        with progress_bar("seconds") as bar:
            task = bar.add_task("(reading the images)", total=None)
            from ..batch import training

            def show(done: float, so_far: float) -> None:
                text = f"(gain so far {so_far:.2%})" if so_far else ""
                total = round(60 * minutes)
                bar.update(task, completed=round(done * total), total=total, description=text)

            say(f"training for {minutes:g} minutes; Ctrl-C keeps the best model so far", ERR)
            report = training.train(raw, target, chosen, minutes=minutes, progress=show)
        for note in report.notes:
            say(f"warning: {note}", ERR, "yellow")
        say(
            f"{report.steps:,} steps; gain on held-out photons {report.gain:.2%} "
            f"± {report.uncertainty:.2%} of the noisy images' squared error"
        )
        if report.adapted:
            say(f"The new model suits these images better. Use it with: --model {target}")
        else:
            start = "those of --model" if chosen.objective.model else "the shipped weights"
            say(f"Training brought no clear gain, so {target} holds {start} unchanged.")
