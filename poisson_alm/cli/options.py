"""The options that several commands share, in groups."""

import inspect
import json
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

from typer import Option

from ..config import Config, load_config, with_psf
from ..config.psf import psf_settings
from ..notes import PSF_FLAGS, SHORT_SETTINGS
from .printing import plain_errors

Group = dict[str, tuple[Any, Any, Any]]  # each option's type, default and description

_KEYS = SHORT_SETTINGS | {"model": "objective.model"}


def _setting(metavar: str, text: str) -> tuple[Any, Any, Any]:
    return str | None, None, Option(metavar=metavar, help=text)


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
    "along": _setting(
        "AXIS",
        "The axis whose planes help each other: Z, T, an index, or none. By default Z, else T.",
    ),
    **_flag("overwrite", "Replace files that this program did not write, or that were changed."),
}
_DETECTOR: Group = {
    "gain": _setting("G|auto|FILE", "Stored units (ADU) per photon: 1 / the data sheet's e-/ADU."),
    "offset": _setting("N|FILE", "The value without light in ADU, or a dark frame."),
    "read_noise": _setting("N|FILE", "The standard deviation without light, in ADU."),
    "excess_noise": _setting("F", "1.41 for an EMCCD, 1.1 to 1.3 for a photomultiplier."),
    "hot_pixels": _setting("keep|remove", "Remove hot pixels and cosmic rays, and fill them in."),
    "stripes": _setting("none|rows|columns", "Remove an offset that each line shares."),
    "saturation": _setting("N|auto|none", "The level at which the values are clipped."),
}
_MAPS: Group = {
    "exposure": _setting("N|FILE", "An exposure map or flat field. The result is per unit of it."),
    "background": _setting("N|FILE", "Expected photons that are no part of the image."),
    "mask": _setting("FILE", "An image that is not zero at the pixels to leave out."),
}
SETTINGS = (
    _titled("Settings", _GENERAL)
    | _titled(
        "Detector (a camera's gain, offset and read noise are estimated if left out)", _DETECTOR
    )
    | _titled("Exposure, background and mask", _MAPS)
)
NETWORK = _titled(
    "Network",
    {
        "model": _setting("FILE", "A model from `train`, in place of the shipped one."),
        "device": _setting("NAME", "Where the network runs: auto, cpu, cuda or mps."),
    },
)
_PSF = Option(
    metavar="FILE|FWHM|KIND",
    help="An image of a bead or a star (repeat it for each channel), a Gaussian's width, "
    "widefield, confocal, or auto for the optics in the file's metadata.",
)
PSF = _titled(
    "Point spread function (PSF)",
    {
        "psf": (list[str] | None, None, _PSF),
        "fwhm": _setting(
            "[Z,Y,]X", "A Gaussian's full width at half maximum: 2.5, 250nm, 1arcsec."
        ),
        "microscope": _setting(
            "KIND", "widefield, confocal or auto: compute the PSF from the optics."
        ),
        "na": _setting("NA", "The objective's numerical aperture."),
        "wavelength": _setting("NM[,NM...]", "The emitted light's wavelength, for each channel."),
        "immersion": _setting(
            "NAME|N", "air, water, silicone, glycerol, oil, or a refractive index."
        ),
        "pixel_size": _setting("[Z,Y,]X", "In µm, if the file has no pixel size or a wrong one."),
    },
)
FOLDERS = _titled(
    "Folders and parallel work",
    {
        "pattern": (str, "*", Option(metavar="GLOB", help="Take only the files that match.")),
        "recursive": (bool, True, Option(help="Take the subfolders too.")),
        "workers": (int, 1, Option(min=1, metavar="N", help="Processes that share the work.")),
        "scheduler": _setting("ADDRESS", "Run on this Dask cluster."),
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

    It gets the settings as `config`, and the name that was given for it as `config_name`.
    """

    def decorate(function: Callable[..., int]) -> Callable[..., None]:
        @wraps(function)
        def command(**options: Any) -> None:
            with plain_errors():
                name = options.pop("config")
                raise SystemExit(
                    function(config=_chosen(name, options), config_name=name, **options)
                )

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
    flags = {key: options.pop(flag, None) for flag, key in _KEYS.items()}
    quoted = [f"{k}={json.dumps(v, ensure_ascii=False)}" for k, v in flags.items() if v is not None]
    config = load_config(name, [*(options.pop("overrides") or ()), *quoted])
    short, *others = (options.pop(flag, None) for flag in PSF_FLAGS)
    keys = {key: value for key, value in zip([*PSF_FLAGS][1:], others, strict=True) if value}
    keys |= (psf_settings(short) or {}) if short else {}
    return with_psf(config, keys) if keys else config
