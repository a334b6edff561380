"""Which file becomes which, so that no input is overwritten and no two results share a name."""

from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import NamedTuple

from ..config import Config
from ..errors import InputError
from ..io import open_images, split_name
from ..io.folders import find_files
from ..io.formats import FORMATS, format_of, is_store, named_format, output_format
from .maps import map_paths, maps_within
from .overwriting import is_result, is_vacant, refuse_foreign, refuse_overwriting

PREVIEW_SUFFIX = ".preview.png"


class Plan(NamedTuple):
    """Each image's result, as paths below the two folders, and the files that are not read."""

    targets: dict[Path, Path]
    unread: list[Path]


def setting_files(config: Config) -> list[Path]:
    """Every file that a result depends on, besides its input."""
    model = config.objective.model_file
    if config.objective.model and not model.is_file():
        raise InputError(f"the model {model} of objective.model does not exist")
    return [*map_paths(config).values(), *([model] if config.objective.kind == "learned" else [])]


def is_folder(path: Path) -> bool:
    return path.is_dir() and not is_store(path)


def result_name(path: Path) -> str:
    """Formats that cannot hold floats, or are only read, gain .tif."""
    try:
        kept = FORMATS[output_format(path, path)].holds != "integers"
    except InputError:
        kept = False
    return path.name if kept else path.name + ".tif"


def preview_path(target: Path, wanted: bool) -> Path | None:
    """A preview that is there is drawn again, or it would show an earlier result."""
    path = Path(f"{target}{PREVIEW_SUFFIX}")
    return path if wanted or path.exists() else None


def _names(path: Path) -> Iterator[Path]:
    """a.tif, a.2.tif, a.3.tif, ..."""
    yield path
    ending = "".join(path.suffixes[-2:]) if path.suffix.lower() == ".gz" else path.suffix
    for number in count(2):
        yield path.with_name(f"{path.name.removesuffix(ending)}.{number}{ending}")


def file_target(
    source: Path, output: Path, config: Config, *others: Path, overwrite: bool = False
) -> Path:
    """The result's path for one file; an existing folder gets it under the input's name."""
    file = split_name(source)[0]
    if not file.exists():
        raise InputError(f"{file} does not exist")
    new_store = named_format(output) == "zarr" and is_vacant(output)
    target = output / result_name(file) if is_folder(output) and not new_store else output
    output_format(target, file)
    previews = filter(None, [preview_path(target, False)])
    refuse_overwriting([file, *others, *setting_files(config)], [target, *previews])
    if not (overwrite or is_vacant(target) or is_result(target)):
        refuse_foreign([target])
    return target


def is_only_maps(path: Path, config: Config) -> bool:
    """A data set may hold counts beside its maps."""
    if not (maps := maps_within(path, config)):
        return False
    try:
        with open_images(path, config.input, config.limits) as images:
            return all(image.header.metadata["number"] in maps for image in images)
    except InputError:  # it lacks the image that `input.image` names
        return True


def plan_folder(folder: Path, output: Path, config: Config, pattern: str, recursive: bool) -> Plan:
    if output.exists() and (output.is_file() or format_of(output)):
        raise InputError(f"{output} is a file, and a folder's results need a folder")
    refuse_overwriting([folder], [output])
    # Names are given out among all images, so that they do not depend on the pattern.
    every, unread = find_files(folder, "*", recursive, output)
    found, unread = (
        (every, unread) if pattern == "*" else find_files(folder, pattern, recursive, output)
    )
    wanted = {path for path in found if not is_only_maps(path, config)}
    if not wanted:
        raise InputError(f"no image was found in {folder} besides the detector's maps")
    targets, taken = {}, set()
    names = {path: result_name(path) for path in every}
    for path in sorted(every, key=lambda path: names[path] != path.name):
        source = path.relative_to(folder)
        # Compared in any case: the output's disk may not tell A.tif from a.tif.
        name = next(
            n for n in _names(source.with_name(names[path])) if str(n).casefold() not in taken
        )
        taken.add(str(name).casefold())
        if path in wanted:
            targets[source] = name
    refuse_overwriting([*every, *setting_files(config)], (output / n for n in targets.values()))
    return Plan(dict(sorted(targets.items())), unread)
