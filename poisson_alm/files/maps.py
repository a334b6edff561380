"""The detector's maps as files: which they are, and how outputs name them."""

import os
from pathlib import Path

from ..config import DEBLURRING_MODEL, MAP_NAMES, Config, map_files, with_files
from ..errors import InputError
from ..io import Header, open_image, split_name
from .ownership import identity


def portable(config: Config, folder: Path) -> Config:
    """For outputs, which people pass on: a file goes by its path below `folder`, or by its name."""

    def shortened(name: str) -> str:
        file, image = split_name(os.path.expanduser(name))
        file = Path(os.path.normpath(folder / file))
        short = file.relative_to(folder) if file.is_relative_to(folder) else file.name
        return f"{os.curdir}/{short}{'' if image is None else f'[{image}]'}"

    return with_files(config, shortened)


def _map_paths(config: Config) -> dict[str, Path]:
    """The file of each detector key that names one, without `[EXT]`."""
    paths = {key: split_name(name)[0] for key, name in map_files(config).items()}
    for key, path in paths.items():
        if not path.exists():
            raise InputError(f"the map {path} of detector.{key} does not exist")
    return paths


def setting_files(config: Config) -> list[Path]:
    """Every file that a result depends on, besides its input."""
    model = config.objective.model_file
    if config.objective.model and not model.is_file():
        raise InputError(f"the model {model} of objective.model does not exist")
    psfs = [split_name(name)[0] for name in config.psf.file or ()]
    for path in psfs:
        if not path.exists():
            raise InputError(f"the PSF {path} of psf.file does not exist")
    models = [model, DEBLURRING_MODEL][: 1 + config.psf.is_given]
    return [*_map_paths(config).values(), *psfs, *models * (config.objective.kind == "learned")]


def map_headers(config: Config) -> dict[str, Header]:
    headers = {}
    for key, name in map_files(config).items():
        with open_image(name, None, config.limits) as source:
            headers[key] = source.header
    return headers


def grid_image(config: Config, companion: Path | None = None) -> Header | None:
    """The image on whose grid events are binned: the exposure, another map, or the companion."""
    maps = map_files(config)
    for name in filter(None, [*map(maps.get, MAP_NAMES), companion]):
        with open_image(name, None, config.limits) as source:
            return source.header
    return None


def maps_within(path: Path, config: Config) -> dict[int, str]:
    """The numbers of this file's images that serve as maps, with their keys."""
    keys = [key for key, file in _map_paths(config).items() if identity(file) == identity(path)]
    headers = map_headers(config) if keys else {}
    found = {headers[key].metadata["number"]: f"detector.{key}" for key in keys}
    for name in config.psf.file or ():
        if identity(split_name(name)[0]) == identity(path):
            with open_image(name, None, config.limits) as source:
                found[source.header.metadata["number"]] = "psf.file"
    return found


def map_notes(config: Config) -> list[str]:
    """Among them, which image was taken from a file that has several."""
    return [
        f"detector.{key}: {note}"
        for key, header in map_headers(config).items()
        for note in header.metadata["notes"]
    ]
