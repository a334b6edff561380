"""Reading YAML as people write it, within limits."""

import codecs
import os
import re
from pathlib import Path
from typing import Any

import yaml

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


class _Loader(yaml.SafeLoader):
    """Refuses repeated keys, and reads numbers as YAML 1.2 does: 1e-2 is one, and 010 is ten."""

    yaml_implicit_resolvers = {
        first: [entry for entry in entries if not entry[0].endswith(("int", "float", "timestamp"))]
        for first, entries in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"the key {key.value!r} is repeated", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


for _kind, _pattern, _convert in (
    ("int", r"[-+]?\d[\d_]*$", int),
    ("float", r"[-+]?(\d[\d_]*\.?\d*|\.\d+)([eE][-+]?\d+)?$", float),
):
    _tag = f"tag:yaml.org,2002:{_kind}"
    _Loader.add_implicit_resolver(_tag, re.compile(_pattern), list("-+.0123456789"))
    _Loader.add_constructor(_tag, lambda _, node, convert=_convert: convert(node.value))  # type: ignore[misc]


def _check_size(text: str, source: str) -> None:
    """Measure depth and size from the event stream, before aliases can multiply anything."""
    (depth, too_deep), (nodes, too_many) = _limit("DEPTH"), _limit("NODES")
    total = 0
    sizes: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in opened):
                raise ConfigError(f"{source}: the alias *{event.anchor} contains itself")
            total += sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, total))
            total += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = total - before
        else:
            total += 1
        if len(opened) > depth:
            raise ConfigError(f"{source}: its nesting is deeper than {too_deep}")
        if total > nodes:
            raise ConfigError(f"{source}: with aliases expanded, its values exceed {too_many}")


def parse_yaml(text: str, source: str) -> Any:
    try:
        _check_size(text, source)
        return yaml.load(text, _Loader)
    except ConfigError:
        raise
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = (
            " (use plain spaces, not tabs or no-break spaces)"
            if re.search("[\t\xa0]", text)
            else ""
        )
        raise ConfigError(f"{source}{line}: {error.problem}{hint}") from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise ConfigError(f"{source} is not valid YAML: {str(error).splitlines()[0]}") from None


def _decode(content: bytes, path: Path) -> str:
    marks = {
        "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
        "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    }
    encoding = next((name for name, mark in marks.items() if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in content[:2]:  # UTF-16 without its mark
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path}, line {line}: this is not UTF-8; save it as UTF-8") from None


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
    values = parse_yaml(_decode(content, path), str(path))
    if not isinstance(values, dict):
        raise ConfigError(f"{path} must hold keys and values, such as 'base: smooth'")
    return values
