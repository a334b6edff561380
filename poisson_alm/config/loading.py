"""From a preset, a YAML file or a dict to a `Config`."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypedDict, TypeVar

from pydantic import ValidationError

from ..errors import ConfigError
from ..settings import KEYWORDS
from .detector import names_file
from .fields import Section, suggestion
from .psf import psf_settings
from .sections import CONFIG_VERSION, PRESETS, Config
from .yaml_reader import parse_yaml, read_yaml

ConfigLike = Config | Mapping[str, Any] | str | os.PathLike[str]
Model = TypeVar("Model", bound=Section)


class Settings(TypedDict, total=False):
    """The keywords that every function takes. Each is short for a config key."""

    gain: Any
    offset: Any
    read_noise: Any
    excess_noise: float | None
    hot_pixels: str | None
    stripes: str | None
    saturation: float | str | None
    exposure: Any
    background: Any
    mask: Any
    model_error: float | str | None
    along: int | str | None
    device: Any


def map_files(config: Config) -> dict[str, str]:
    """Each detector key that names a file, with that name as given, `[EXT]` included."""
    return {key: value for key, value in config.detector if names_file(key, value)}


def flat_settings(config: Config) -> dict[str, Any]:
    """Every setting under its dotted key."""
    flat = {}
    for name, value in config:
        entries = list(value) if isinstance(value, Section) else [("", value)]
        flat.update({f"{name}.{key}".rstrip("."): entry for key, entry in entries})
    return flat


def validated(model: type[Model], values: Any, source: str = "config") -> Model:
    """Validate, and word each failure with its key."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        lines = []
        for failure in error.errors():
            message = failure["msg"].removeprefix("Value error, ").replace("Input should", "must")
            if failure["type"] == "model_type":
                message = "must be a mapping of keys to values"
            if not isinstance(failure["input"], Mapping):
                message += f" (got {failure['input']!r:.80})"
            if failure["type"] == "literal_error":
                choices = re.findall(r"'(\w+)'", failure["ctx"]["expected"])
                hint = suggestion(failure["input"], choices)
                message += f"; {hint}" if hint.endswith("?") else ""
            key = ".".join(map(str, failure["loc"]))
            lines.append(f"{key}: {message}" if key else message)
        raise ConfigError(f"{source}: " + "; ".join(lines)) from None


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    result = dict(base)
    for key, value in changes.items():
        if isinstance(result.get(key), Mapping) and (value is None or isinstance(value, Mapping)):
            value = merged(result[key], value or {})
        result[key] = value
    return result


def with_overrides(values: Mapping[str, Any], overrides: Iterable[str]) -> dict[str, Any]:
    """Apply settings written as "solver.tau=0.9"."""
    result = dict(values)
    for override in [overrides] if isinstance(overrides, str) else overrides:
        path, equals, text = override.partition("=")
        if not equals or not path.strip():
            raise ConfigError(f"expected KEY=VALUE, such as detector.gain=2, not {override!r}")
        if not text.strip():  # as from a shell variable that is not set
            raise ConfigError(f"{override!r} has no value: write {path.strip()}=null to mean none")
        change = parse_yaml(text, override)
        for key in reversed(path.strip().split(".")):
            change = {key: change}
        result = merged(result, change)
    return result


def check_version(values: Mapping[str, Any], source: str) -> None:
    version = values.get("version", CONFIG_VERSION)
    if isinstance(version, int) and version > CONFIG_VERSION:
        raise ConfigError(
            f"{source} has version {version} and this release reads up to {CONFIG_VERSION}: "
            "upgrade poisson_alm"
        )


def anchored(values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Make file names relative to the folder of the YAML file that has them."""
    result = dict(values)
    for section, entries in values.items():
        for key, name in entries.items() if isinstance(entries, Mapping) else ():
            is_model = (section, key) == ("objective", "model") and isinstance(name, str)
            if is_model or (section == "detector" and names_file(key, name)):
                # Not by Path, which would tidy the slashes of an HDF5 [EXT].
                path = os.path.join(folder, os.path.expanduser(name))
                result = merged(result, {section: {key: path}})
            elif (section, key) == ("psf", "file") and isinstance(name, str | list | tuple):
                names = map(str, [name] if isinstance(name, str) else name)
                paths = [os.path.join(folder, os.path.expanduser(one)) for one in names]
                result = merged(result, {section: {key: paths}})
    return result


@cache
def _preset(name: str) -> dict[str, Any]:
    return _on_base(read_yaml(Path(__file__).parents[1] / "presets" / f"{name}.yaml"), name)


def _on_base(values: Mapping[str, Any], source: str) -> dict[str, Any]:
    changes = dict(values)
    if "base" not in changes:
        return changes
    base = changes.pop("base")
    if base not in PRESETS:
        raise ConfigError(
            f"{source}: base: no preset is named {base!r}: {suggestion(base, PRESETS)}"
        )
    return merged(_preset(base), changes)


def load_config(config: ConfigLike = "default", overrides: Iterable[str] = ()) -> Config:
    """Build a `Config` from a preset's name, a YAML file, a nested dict or a `Config`.

    Args:
        config: in a file or dict, `base` names the preset that it changes.
        overrides: settings such as "detector.gain=2", applied last.

    Returns:
        The settings, with every default filled in.

    Raises:
        ConfigError: naming the key and, for a misspelling, the nearest valid name.

    Examples:
        >>> import poisson_alm as pa
        >>> config = pa.load_config({"base": "smooth", "detector": {"gain": 2}}, ["seed=1"])
        >>> config.objective.kind, config.detector.gain, config.seed
        ('tv', 2.0, 1)
    """
    source = "config"
    if isinstance(config, Config):
        if not overrides:
            return config
        values = config.model_dump(exclude_unset=True)
    elif isinstance(config, Mapping):
        values = dict(config)
    elif isinstance(config, str) and config in PRESETS:
        values = {"base": config}
    elif not isinstance(config, str | os.PathLike):
        raise ConfigError(
            f"config must be a preset's name, a YAML file, a dict or a Config, "
            f"not {type(config).__name__}"
        )
    elif os.path.exists(config):
        source = os.fspath(config)
        values = anchored(read_yaml(Path(config)), Path(config).absolute().parent)
    else:
        raise ConfigError(
            f"{os.fspath(config)!r} is neither a file nor a preset: {suggestion(config, PRESETS)}"
        )
    check_version(values, source)
    return validated(Config, _on_base(with_overrides(values, overrides), source), source)


def with_settings(config: ConfigLike, settings: Mapping[str, Any]) -> Config:
    """A config with these `Settings`. One that is None leaves its key as it is."""
    for name in settings:
        if name not in KEYWORDS:
            raise TypeError(f"unexpected keyword {name!r}: {suggestion(name, KEYWORDS)}")
    given = {KEYWORDS[name]: value for name, value in settings.items() if value is not None}
    return _changed(load_config(config), given)


def with_psf(config: Config, psf: Any) -> Config:
    """A config whose `psf` keys follow the short form that `deconvolve` and `--psf` take.

    It takes the place of another kind of PSF in the config. Arrays leave the config with none.
    """
    values, given = config.model_dump(exclude_unset=True), psf_settings(psf)
    named = set(given or ()) - {"offset", "pixel_size", "fit"}
    optics, same = bool(named - {"file", "fwhm"}), given is not None and not named
    kept = {
        key: value
        for key, value in values.get("psf", {}).items()
        if key in ("offset", "pixel_size", "fit")
        or same
        or (optics and key not in ("file", "fwhm"))
    }
    return load_config(values | {"psf": kept | (given or {})})


def nearest_preset(config: Config, presets: Iterable[str] = PRESETS) -> tuple[str, dict[str, Any]]:
    """Its name, and the settings that must be added to it, under their dotted keys."""
    own = flat_settings(config)
    given = {f"detector.{name}" for name in config.detector.model_fields_set}  # even a gain of 1
    changes = {
        preset: {
            key: own[key]
            for key, value in flat_settings(load_config(preset)).items()
            if own[key] != value or (key in given and own[key] is not None)
        }
        for preset in presets
    }
    return min(changes.items(), key=lambda pair: len(pair[1]))


def nested(settings: Mapping[str, Any]) -> dict[str, Any]:
    """From dotted keys to sections."""
    sections: dict[str, Any] = {}
    for key, value in settings.items():
        section, _, name = key.rpartition(".")
        sections = merged(sections, {section: {name: value}} if section else {name: value})
    return sections


def with_files(config: Config, rename: Callable[[str], str]) -> Config:
    """With other names for its maps, its model and its PSFs."""
    names: dict[str, Any] = {f"detector.{k}": rename(v) for k, v in map_files(config).items()}
    if config.objective.model:
        names["objective.model"] = rename(config.objective.model)
    if config.psf.file:
        names["psf.file"] = [rename(name) for name in config.psf.file]
    return _changed(config, names)


def _changed(config: Config, settings: Mapping[str, Any]) -> Config:
    if not settings:
        return config
    return load_config(merged(config.model_dump(exclude_unset=True), nested(settings)))


def config_file(config: ConfigLike) -> Path | None:
    """The file from which a config is read, if any."""
    if isinstance(config, str | os.PathLike) and os.path.isfile(config):
        return Path(config)
    return None
