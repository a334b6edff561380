"""The arguments that the YAML-driven scripts share."""

import argparse
from pathlib import Path


def yaml_arguments(description: str | None) -> tuple[Path, list[str]]:
    """The YAML file, and the KEY=VALUE settings that change it."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("config", type=Path)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    return arguments.config, arguments.set
