"""The detector's maps as files: which they are, and what they mean for an image's result."""

import os
from pathlib import Path

import numpy as np

from ..config import DEBLURRING_MODEL, MAP_NAMES, Config, map_files
from ..errors import InputError
from ..io import Header, open_image, split_name
from ..notes import Notes, Topic

# An exposure without a unit is a flat field if its level is in this range.
_FLAT_FIELD = (0.5, 2.0)


def identity(path: Path) -> object:
    """The same for every name of one file, links included."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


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


def per_exposure(header: Header, config: Config, notes: Notes) -> Header:
    """The result's header, whose unit is the input's over the exposure's."""
    exposure, unit = config.detector.exposure, header.metadata.get("unit")
    if exposure is None or unit is None:
        return header
    divisor, level = "", exposure
    if isinstance(exposure, str):
        with open_image(exposure, None, config.limits) as source:
            divisor, frame = source.header.metadata.get("unit", ""), source.frames[0]
        level = float(np.median(frame[frame > 0])) if (frame > 0).any() else 1.0
    if divisor:
        counted = unit or ("count" if config.detector.gain == 1 else "adu")
        return header.with_metadata(unit=_quotient(counted, divisor))
    if not unit or _FLAT_FIELD[0] < float(level) < _FLAT_FIELD[1]:
        return header
    text = (
        f"the result is in {unit} for each unit of exposure, which has no name: BUNIT is left out"
    )
    notes.add(Topic.FILE, text)
    return header.with_metadata(unit="")


def _quotient(top: str, bottom: str) -> str:
    from astropy import units

    try:
        quotient = units.Unit(top, format="fits") / units.Unit(bottom, format="fits")
        return quotient.to_string("fits")
    except ValueError:  # a spelling of the instrument's own
        return f"{top}/({bottom})"
