"""The options that several commands share, in groups."""

import inspect
import json
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

from typer import Option

from .. import settings
from ..config import Config, config_file, load_config, with_psf
from ..config.psf import psf_settings
from .printing import plain_errors

Group = dict[str, tuple[Any, Any, Any]]  # each option's type, default and description


def _declared(title: str) -> Group:
    """The settings under this heading. A PSF may be given for each channel."""
    return {
        setting.name: (
            list[str] | None if setting.key == "psf.file" else str | None,
            None,
            Option(metavar=setting.metavar, help=setting.help, rich_help_panel=title),
        )
        for setting in settings.SETTINGS
        if setting.group == title
    }


def _flag(name: str, text: str) -> Group:
    return {name: (bool, False, Option(f"--{name}", help=text))}


def _titled(title: str, group: Group) -> Group:
    for _, _, option in group.values():
        option.rich_help_panel = title
    return group


_CONFIG = Option(
    *("--config", "--preset", "-c"),
    metavar="NAME_OR_YAML",
    help="A YAML file of settings, or a preset: default; fast, for long movies; best, which is "
    "slower; untrained, with no learned prior; smooth or sobolev, the smoothest image consistent "
    "with the data; alm, almr or salmr, the paper's slow methods.",
)
_SET = Option(
    "--set", metavar="KEY=VALUE", help="Change one setting, as in constraints.alpha=0.05."
)
_GENERAL: Group = {
    "config": (str, "default", _CONFIG),
    "overrides": (list[str] | None, None, _SET),
    **_declared(settings.GENERAL),
    **_flag("overwrite", "Replace files that this program did not write, or that were changed."),
}
SETTINGS = (
    _titled(settings.GENERAL, _GENERAL) | _declared(settings.DETECTOR) | _declared(settings.MAPS)
)
MODEL, NETWORK, PSF = map(_declared, (settings.MODEL, settings.NETWORK, settings.PSF))
FOLDERS = _titled(
    "Folders and parallel work",
    {
        "pattern": (str, "*", Option(metavar="GLOB", help="Take only the files that match.")),
        "recursive": (bool, True, Option(help="Take the subfolders too.")),
        "workers": (int, 1, Option(min=1, metavar="N", help="Processes that share the work.")),
        "scheduler": (
            str | None,
            None,
            Option(metavar="ADDRESS", help="Run on this Dask cluster."),
        ),
    },
)
PICTURES = _titled(
    "Pictures",
    {
        **_flag("preview", "Draw input, result and residual to RESULT.preview.png."),
        **_flag("html", "Write a web page on which to compare input and result."),
        **_flag("rings", "Circle the significant features on the preview and the page."),
    },
)


def with_options(*groups: Group) -> Callable[[Callable[..., int]], Callable[..., None]]:
    """For a command that takes these options as keywords, and returns its exit status.

    It gets the settings as `config`, and their file, if any, as `config_file`.
    """

    def decorate(function: Callable[..., int]) -> Callable[..., None]:
        @wraps(function)
        def command(**options: Any) -> None:
            with plain_errors():
                name = options.pop("config")
                config = _chosen(name, options)
                raise SystemExit(function(config=config, config_file=config_file(name), **options))

        own = inspect.signature(function).parameters.values()
        kind = inspect.Parameter.KEYWORD_ONLY
        shared = [
            inspect.Parameter(name, kind, default=default, annotation=Annotated[type_, option])
            for group in groups
            for name, (type_, default, option) in group.items()
        ]
        listed = [parameter for parameter in own if parameter.kind is not parameter.VAR_KEYWORD]
        command.__signature__ = inspect.Signature([*listed, *shared])  # type: ignore[attr-defined]
        return command

    return decorate


def _chosen(name: str, options: dict[str, Any]) -> Config:
    """Takes the settings out. Each flag is quoted, so that no file name is read as YAML."""
    flags = {setting.key: options.pop(setting.name, None) for setting in settings.SETTINGS}
    given = {key: value for key, value in flags.items() if value is not None}
    short = given.pop("psf.file", None)
    psf = {key[4:]: given.pop(key) for key in list(given) if key.startswith("psf.")}
    psf |= {"fwhm": psf["fwhm"].split(",")} if "fwhm" in psf else {}
    psf |= (psf_settings(short) or {}) if short else {}
    quoted = [f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in given.items()]
    config = load_config(name, [*(options.pop("overrides") or ()), *quoted])
    return with_psf(config, psf) if psf else config
