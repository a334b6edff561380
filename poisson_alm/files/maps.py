"""The detector's maps as files: which they are, and how outputs name them."""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..config import DEBLURRING_MODEL, MAP_NAMES, Config, map_files, with_files
from ..errors import InputError
from ..io import Header, open_image, split_name
from ..io.sky import sky_of
from ..notes import Notes
from .ownership import identity

_SAME_PLACE = 1.5  # pixels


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
    files = [*_map_paths(config).values(), *psfs]
    if config.objective.kind == "learned":
        files += [model, DEBLURRING_MODEL] if config.psf.is_given else [model]
    return files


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
            return source.header.with_metadata(is_exposure=name == maps.get("exposure"))
    return None


def check_same_sky(header: Header, config: Config) -> None:
    """A map is applied pixel for pixel, so its sky coordinates must be those of the counts."""
    for key, other in map_headers(config).items() if header.metadata.get("sky") else ():
        ours, theirs = sky_of(header, Notes()), sky_of(other, Notes())
        if ours and theirs and other.shape[-2:] == header.shape[-2:]:
            corners = np.array([(1, 3, 1), (1, 1, 3)]) / 4 * np.array(header.shape[:-3:-1])[:, None]
            places = (sky.wcs.pixel_to_world(*corners) for sky in (ours, theirs))
            apart = 0.0
            with suppress(AttributeError, ValueError):  # astropy does not know one of the frames
                apart = np.max(next(places).separation(next(places)).arcsec)
            if apart > _SAME_PLACE * ours.arcseconds:
                raise InputError(
                    f"the map of detector.{key} lies {apart / 3600:.3g} degrees from the counts "
                    "on the sky: take this observation's map, or reproject it"
                )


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
