"""The kinds of value in a config, and the base of its sections."""

import difflib
import os
from collections.abc import Iterable, Mapping
from typing import Annotated, Any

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


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


def expecting(description: str) -> WrapValidator:
    """One plain message for a union, in place of one for each of its members."""

    def validate(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(value)
        except ValidationError:
            raise ValueError(f"must be {description}") from None

    return WrapValidator(validate)


def path_to_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else _not_a_flag(value)


def as_number(value: Any) -> float | None:
    """A number, also from text as the command's flags pass it; None for anything else."""
    try:
        return float(_not_a_flag(value))
    except (TypeError, ValueError, OverflowError):
        return None


def _number_or_file(value: Any) -> Any:
    number = as_number(value) if isinstance(value, str) else None
    return path_to_text(value) if number is None else number


Number = Annotated[float, BeforeValidator(_not_a_flag)]
Whole = Annotated[int, BeforeValidator(_not_a_flag)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[Whole, Field(ge=1)]
Map = Annotated[
    NonNegative | str | None,
    BeforeValidator(_number_or_file),
    expecting("a file or a number that is not negative; an array goes to denoise as a keyword"),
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

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A pickle from an earlier release lacks later keys, and keeps the defaults of its day."""
        defaults = {name: field.default for name, field in type(self).model_fields.items()}
        values = defaults | state["__dict__"]
        changed = {name for name, default in defaults.items() if values[name] != default}
        given = state["__pydantic_fields_set__"] | changed
        super().__setstate__({**state, "__dict__": values, "__pydantic_fields_set__": given})

    @classmethod
    def _key_paths(cls) -> list[str]:
        paths = list(cls.model_fields)
        for name, field in cls.model_fields.items():
            if isinstance(field.default, Section):
                paths += [f"{name}.{key}" for key in type(field.default).model_fields]
        return paths


def suggestion(word: object, choices: Iterable[str]) -> str:
    """The nearest valid name, or all of them."""
    choices = list(choices)
    by_last_part = {choice.rpartition(".")[2]: choice for choice in reversed(choices)}
    near = difflib.get_close_matches(str(word).lower(), by_last_part, n=1, cutoff=0.5)
    if near:
        return f"did you mean {by_last_part[near[0]]!r}?"
    return "choose from " + ", ".join(choice for choice in choices if "." not in choice)
