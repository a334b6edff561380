"""Validated settings. Importing this module does not import torch."""

import difflib
import os
import re
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from .errors import ConfigError
from .yaml_reader import parse_yaml, read_yaml

CONFIG_VERSION = 1
PRESETS = ("default", "smooth", "sobolev", "alm", "almr", "salmr")
MAP_NAMES = ("exposure", "background", "mask")
_LARGEST_SCALE = 4096


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


def _expecting(description: str) -> WrapValidator:
    """One plain message for a union, in place of one for each of its members."""

    def validate(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(value)
        except ValidationError:
            raise ValueError(f"must be {description}") from None

    return WrapValidator(validate)


def _parse_scales(value: Any) -> tuple[int, ...] | None:
    """ "1-64", "dyadic", "1,2,8-16", a number, or a list of these."""
    if value is None:
        return None
    parts = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    sides: set[int] = set()
    for part in (piece.strip() for item in parts for piece in str(item).split(",")):
        if part == "dyadic":
            sides.update(2**power for power in range(7))
            continue
        match = re.fullmatch(r"(\d{1,9})(?:\s*[-–]\s*(\d{1,9}))?", part)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
        if not 1 <= first <= last <= _LARGEST_SCALE:
            raise ValueError(
                f"must be a range such as 1-64, a list such as [1, 2, 4] or 'dyadic', "
                f"with sides from 1 to {_LARGEST_SCALE}"
            )
        sides.update(range(first, last + 1))
    if not sides:
        raise ValueError("must hold at least one side")
    return tuple(sorted(sides))


def _path_to_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else _not_a_flag(value)


Number = Annotated[float, BeforeValidator(_not_a_flag)]
Whole = Annotated[int, BeforeValidator(_not_a_flag)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[Whole, Field(ge=1)]
Version = Annotated[Whole, Field(ge=1, le=CONFIG_VERSION)]
Map = Annotated[
    NonNegative | str | None,
    BeforeValidator(_path_to_text),
    _expecting("a file or a number that is not negative; pass an array as a keyword argument"),
]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        if values is None:  # a heading whose keys are all commented out
            return {}
        for key in values if isinstance(values, Mapping) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}: {suggestion(key, cls._key_paths())}")
        return values

    @classmethod
    def _key_paths(cls) -> list[str]:
        paths = list(cls.model_fields)
        for name, field in cls.model_fields.items():
            if isinstance(field.default, Section):
                paths += [f"{name}.{key}" for key in type(field.default).model_fields]
        return paths


class ConstraintsConfig(Section):
    form: Literal["affine", "kl"] = "affine"
    shape: Literal["square", "rectangle", "disc", "ellipse"] = "square"
    scales: Annotated[tuple[int, ...] | None, BeforeValidator(_parse_scales)] = None
    alpha: Annotated[Number, Field(ge=1e-12, lt=1)] = 0.1
    quantile: Annotated[Number | Literal["auto"], _expecting("a number or 'auto'")] = "auto"
    detail: NonNegative = 0.0

    @property
    def sides(self) -> tuple[int, ...]:
        return self.scales or _parse_scales("1-64" if self.shape == "square" else "dyadic") or ()


class ObjectiveConfig(Section):
    kind: Literal["nonlocal", "tv", "sobolev", "l2", "wavelet"] = "nonlocal"
    theta: Annotated[Number, Field(ge=0, le=4)] = 0.01


class SolverConfig(Section):
    """None leaves a value to the solver and the objective."""

    kind: Literal["working_set", "nadam"] = "working_set"
    tolerance: Positive | None = None
    max_iterations: Count | None = None
    steps: Count | None = None
    penalty: Positive | None = None
    tau: Annotated[Number, Field(gt=0, lt=1)] = 0.5
    gamma: Annotated[Number, Field(gt=1)] = 4.0
    multiplier_bound: Positive = 1e8
    safeguarded: bool = True
    first_steps: Count | None = None
    step_size: Positive = 1.0
    step_decay: Annotated[Number, Field(gt=0, le=1)] = 0.8
    min_step_size: Positive = 0.005
    sampled_scales: Count = 10
    restore: bool = True


class DetectorConfig(Section):
    gain: Annotated[Positive | Literal["auto"], _expecting("a positive number or 'auto'")] = 1.0
    offset: Number = 0.0
    read_noise: NonNegative = 0.0
    exposure: Map = None
    background: Map = None
    mask: Annotated[str | None, BeforeValidator(_path_to_text)] = None


class InputConfig(Section):
    image: Annotated[
        Annotated[Whole, Field(ge=0)] | str | None, _expecting("an index from 0, or a name")
    ] = None


class LimitsConfig(Section):
    max_pixels: Count = 2**28
    max_planes: Count = 1_000_000
    max_regions: Count = 200_000_000


class Config(Section):
    """Every setting of a run. Build one with `load_config`; docs/config.md lists the keys."""

    version: Version = 1
    padding: Annotated[Whole, Field(ge=0, le=1024)] = 0
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    constraints: ConstraintsConfig = ConstraintsConfig()
    objective: ObjectiveConfig = ObjectiveConfig()
    solver: SolverConfig = SolverConfig()
    detector: DetectorConfig = DetectorConfig()
    input: InputConfig = InputConfig()
    limits: LimitsConfig = LimitsConfig()


ConfigLike = Config | Mapping[str, Any] | str | os.PathLike[str]
Model = TypeVar("Model", bound=Section)


def flat_settings(config: Config) -> dict[str, Any]:
    """Every setting under its dotted key."""
    flat = {}
    for name, value in config.model_dump().items():
        entries = value.items() if isinstance(value, dict) else [("", value)]
        flat.update({f"{name}.{key}".rstrip("."): entry for key, entry in entries})
    return flat


def suggestion(word: object, choices: Iterable[str]) -> str:
    """The nearest valid name, or all of them."""
    choices = list(choices)
    by_last_part = {choice.rpartition(".")[2]: choice for choice in reversed(choices)}
    near = difflib.get_close_matches(str(word).lower(), by_last_part, n=1, cutoff=0.5)
    if near:
        return f"did you mean {by_last_part[near[0]]!r}?"
    return "choose from " + ", ".join(choice for choice in choices if "." not in choice)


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
    """Make the detector's file names relative to the folder of the YAML file that has them."""
    detector = values.get("detector")
    if not isinstance(detector, Mapping):
        return dict(values)
    files = {
        name: str(folder / os.path.expanduser(detector[name]))
        for name in MAP_NAMES
        if isinstance(detector.get(name), str) and not re.fullmatch(r"[\d.eE+-]+", detector[name])
    }
    return merged(values, {"detector": files})


@cache
def _preset(name: str) -> dict[str, Any]:
    return _on_base(read_yaml(Path(__file__).with_name("presets") / f"{name}.yaml"), name)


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

    Raises:
        ConfigError: naming the key and, for a misspelling, the nearest valid name.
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
