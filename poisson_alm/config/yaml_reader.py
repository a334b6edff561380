"""Reading and writing YAML 1.2, within limits."""

import io
import os
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError, events
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.error import MarkedYAMLError
from ruamel.yaml.reader import ReaderError

from ..errors import ConfigError

# A config cannot raise the limits on its own reading, so environment variables do.
_LIMITS = {"BYTES": 1_000_000, "DEPTH": 20, "NODES": 100_000}


def _limit(name: str) -> tuple[int, str]:
    variable = f"POISSON_ALM_MAX_CONFIG_{name}"
    try:
        limit = int(os.environ.get(variable, _LIMITS[name]))
    except ValueError:
        raise ConfigError(f"{variable} must be a whole number") from None
    return limit, f"the limit of {limit:,}; set the environment variable {variable} to raise it"


class _Constructor(SafeConstructor):
    """No setting is a date, and an image's or a file's name may look like one."""


_Constructor.add_constructor("tag:yaml.org,2002:timestamp", SafeConstructor.construct_yaml_str)


def _yaml() -> YAML:
    yaml = YAML(typ="safe", pure=True)
    yaml.Constructor = _Constructor
    yaml.default_flow_style = False
    yaml.representer.sort_base_mapping_type_on_output = False
    return yaml


def _check_size(text: str | bytes, source: str) -> None:
    """Measure depth and size from the event stream, before aliases can multiply anything."""
    (depth, too_deep), (nodes, too_many) = _limit("DEPTH"), _limit("NODES")
    total = 0
    sizes: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    for event in _yaml().parse(text):
        if isinstance(event, events.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in opened):
                raise ConfigError(f"{source}: the alias *{event.anchor} contains itself")
            total += sizes.get(event.anchor, 1)
        elif isinstance(event, events.CollectionStartEvent):
            opened.append((event.anchor, total))
            total += 1
        elif isinstance(event, events.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = total - before
        else:
            total += 1
        if len(opened) > depth:
            raise ConfigError(f"{source}: its nesting is deeper than {too_deep}")
        if total > nodes:
            raise ConfigError(f"{source}: with aliases expanded, its values exceed {too_many}")


def parse_yaml(text: str | bytes, source: str) -> Any:
    try:
        _check_size(text, source)
        return _yaml().load(text)
    except ConfigError:
        raise
    except ReaderError:
        raise ConfigError(f"{source} is not text in UTF-8: save it as UTF-8") from None
    except MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = " (use spaces, not tabs)" if repr("\t") in str(error.problem) else ""
        raise ConfigError(f"{source}{line}: {error.problem}{hint}") from None
    except (YAMLError, ValueError, TypeError, RecursionError) as error:
        raise ConfigError(f"{source} is not valid YAML: {str(error).splitlines()[0]}") from None


def yaml_text(values: Any) -> str:
    text = io.StringIO()
    _yaml().dump(values, text)
    return text.getvalue()


def read_yaml(path: Path) -> dict[str, Any]:
    """The mapping in a YAML file. An empty file is refused: a failed copy leaves one."""
    size, too_large = _limit("BYTES")
    try:
        with path.open("rb") as file:
            content = file.read(size + 1)
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None
    if len(content) > size:
        raise ConfigError(f"{path}: its size in bytes exceeds {too_large}")
    values = parse_yaml(content, str(path))
    if not isinstance(values, dict):
        raise ConfigError(f"{path} must hold keys and values, such as 'base: smooth'")
    return values
