"""The arguments that several commands share."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..config import PRESETS, Config, load_config

ConfigOption = Annotated[
    str,
    Option("--config", "-c", metavar="NAME_OR_YAML", help=f"A YAML file or: {', '.join(PRESETS)}."),
]
SetOption = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change one setting, as in detector.gain=auto."),
]
PreviewOption = Annotated[
    bool, Option("--preview", help="Draw input, result and residual to RESULT.preview.png.")
]
OverwriteOption = Annotated[
    bool, Option("--overwrite", help="Replace files that no run of this program wrote.")
]
Counts = Annotated[Path, Argument(metavar="COUNTS", help="The measured image: FILE or FILE[EXT].")]
Candidate = Annotated[Path, Argument(metavar="CANDIDATE", help="A denoised version of it.")]
GainOption = Annotated[
    str | None, Option("--gain", metavar="G|auto|FILE", help="Stored units per photon.")
]
OffsetOption = Annotated[
    str | None, Option("--offset", metavar="N|FILE", help="The dark level, or a dark frame.")
]
ReadNoiseOption = Annotated[
    str | None,
    Option("--read-noise", metavar="N|FILE", help="Its standard deviation, in stored units."),
]

AlongOption = Annotated[
    str | None,
    Option("--along", metavar="AXIS", help="The axis whose planes help each other: Z, T, 0, none."),
]
ModelOption = Annotated[
    str | None, Option("--model", metavar="FILE", help="A model from `train`, in place of ours.")
]

_KEYS = {
    **{name: f"detector.{name}" for name in ("gain", "offset", "read_noise")},
    "along": "stack.along",
    "model": "objective.model",
}


def chosen_config(config: str, settings: list[str] | None, **flags: str | None) -> Config:
    """Each flag is short for a key. Its value is quoted, so that no file name is read as YAML."""
    quoted = [
        f"{_KEYS[name]}={json.dumps(value, ensure_ascii=False)}"
        for name, value in flags.items()
        if value is not None
    ]
    return load_config(config, [*(settings or ()), *quoted])
