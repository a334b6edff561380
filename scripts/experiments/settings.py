"""An experiment's YAML file."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from poisson_alm.config import (
    Config,
    Count,
    Positive,
    Section,
    Version,
    Whole,
    check_version,
    load_config,
    merged,
    validated,
    with_overrides,
)
from poisson_alm.config.yaml_reader import read_yaml


class Experiment(Section):
    """What to run; docs/paper.md lists the keys."""

    version: Version = 1
    output: str = "out/experiment"
    images: str | None = None
    patterns: tuple[str, ...] = ("*",)
    sample_size: Count = 64
    peak: Positive | None = None
    draws: Count = 10
    seed: Annotated[Whole, Field(ge=0)] = 0
    methods: Annotated[tuple[str, ...] | dict[str, dict[str, Any]], Field(min_length=1)] = (
        "alm",
        "almr",
        "salmr",
    )
    settings: dict[str, Any] = {}

    def configs(self) -> dict[str, Config]:
        """NAdam's output is measured as it stands, without restoring feasibility."""
        methods = self.methods
        named = methods if isinstance(methods, dict) else {name: {"base": name} for name in methods}
        common = merged({"solver": {"restore": False}}, self.settings)
        return {name: load_config(merged(common, values)) for name, values in named.items()}


def load_experiment(path: Path, overrides: Iterable[str] = ()) -> Experiment:
    values = with_overrides(read_yaml(path), overrides)
    check_version(values, str(path))
    return validated(Experiment, values, str(path))
