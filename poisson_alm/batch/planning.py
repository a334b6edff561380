"""Which file becomes which, so that no input is overwritten and no two results share a name."""

import os
from collections.abc import Iterable, Iterator
from itertools import count
from pathlib import Path

from ..config import MAP_NAMES, Config
from ..errors import InputError
from ..io.folders import find_images
from ..io.formats import FLOAT_FORMATS, format_of, output_format

PREVIEW_SUFFIX = ".preview.png"


def map_files(config: Config) -> list[Path]:
    sources = (getattr(config.detector, name) for name in MAP_NAMES)
    paths = [Path(source) for source in sources if isinstance(source, str)]
    for path in paths:
        if not path.is_file():
            raise InputError(f"the detector's map {path} does not exist")
    return paths


def _identity(path: Path) -> object:
    """The same for every name of one file, links included."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def refuse_overwriting(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    protected = {_identity(path) for path in inputs}
    for path in outputs:
        if _identity(path) in protected:
            raise InputError(f"{path} is an input, which is never overwritten: name another output")


def result_name(path: Path) -> Path:
    """Formats that cannot hold floats gain .tif."""
    return path if format_of(path) in FLOAT_FORMATS else path.with_name(path.name + ".tif")


def _names(path: Path) -> Iterator[Path]:
    """a.tif, a.2.tif, a.3.tif, ..."""
    yield path
    ending = "".join(path.suffixes[-2:]) if path.suffix.lower() == ".gz" else path.suffix
    for number in count(2):
        yield path.with_name(f"{path.name.removesuffix(ending)}.{number}{ending}")


def file_target(source: Path, output: Path, config: Config, *others: Path) -> Path:
    """The result's path for one file; an existing folder gets it under the input's name."""
    if not source.exists():
        raise InputError(f"{source} does not exist")
    target = result_name(output / source.name) if output.is_dir() else output
    output_format(target)
    refuse_overwriting([source, *others, *map_files(config)], [target])
    return target


def plan_folder(
    folder: Path, output: Path, config: Config, pattern: str, recursive: bool
) -> dict[Path, Path]:
    """Each image and its result, as paths below `folder` and `output`."""
    if output.exists() and not output.is_dir():
        raise InputError(f"{output} is a file, and a folder's results need a folder")
    refuse_overwriting([folder], [output])
    maps = map_files(config)
    # Names are given out among all images, so that they do not depend on the pattern.
    skipped = {_identity(path) for path in maps}
    every = find_images(folder, "*", recursive, output)
    wanted = set(every if pattern == "*" else find_images(folder, pattern, recursive, output))
    wanted = {path for path in wanted if _identity(path) not in skipped}
    if not wanted:
        raise InputError(f"no image was found in {folder} besides the detector's maps")
    plan, taken = {}, set()
    for path in sorted(every, key=lambda path: result_name(path) != path):
        source = path.relative_to(folder)
        # Compared in any case: the output's disk may not tell A.tif from a.tif.
        name = next(n for n in _names(result_name(source)) if str(n).casefold() not in taken)
        taken.add(str(name).casefold())
        if path in wanted:
            plan[source] = name
    refuse_overwriting([*every, *maps], (output / name for name in plan.values()))
    return dict(sorted(plan.items()))
