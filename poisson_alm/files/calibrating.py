"""The command `calibrate`: from files of frames to a config, its maps and a figure."""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from .._atomic import write_text
from .._version import __version__
from ..config import Config, map_files
from ..errors import InputError
from ..io import Image, write_images
from ..io.source import Stream, frames_of, header_of, stack_axes
from ..notes import Notes
from ..pipeline.calibrating import Calibration, calibrate_channels, dark_maps, shared_axes
from ..pipeline.source import PlaneSource
from ..reports import CONFIG_MARK, FIGURE_MARK
from .finding import find_counts, is_folder
from .inputs import naming_file, open_counts
from .maps import setting_files
from .ownership import Output, file_hash, refuse_foreign, refuse_inputs, remember
from .planning import check_figure_name

_MOST_FILES = 32  # of a folder of frames; all dark frames are read
_MAPS = ("gain", "offset", "read_noise", "hot_pixels")


def calibrate_files(
    raw: Path,
    target: Path,
    config: Config,
    dark: Path | None = None,
    figure: Path | None = None,
    overwrite: bool = False,
) -> tuple[list[Calibration], list[Path], Notes]:
    """Each channel's calibration, the maps that were written beside `target`, and the notes."""
    if target.suffix.lower() not in (".yaml", ".yml") or target.is_dir():
        raise InputError(f"{target} cannot hold a config: name a file such as camera.yaml")
    check_figure_name(figure)
    paths = {name: target.with_name(f"{target.stem}_{name}.tif") for name in _MAPS}
    darks = _files(dark, config, []) if dark else []
    frames = _files(raw, config, darks if dark != raw else [])
    outputs = [Output(target, CONFIG_MARK), *map(Output, paths.values())]
    outputs += [Output(figure, FIGURE_MARK)] if figure else []
    refuse_inputs([*frames, *darks, *setting_files(config)], [output.path for output in outputs])
    if not overwrite:
        refuse_foreign(outputs, {})

    notes, seen = Notes(), list[PlaneSource]()
    maps = dark_maps(_sources(darks, config, []))
    sources = _sources(frames[:: math.ceil(len(frames) / _MOST_FILES)], config, seen)
    found = calibrate_channels(sources, maps, config, notes)

    given = {key: os.path.abspath(name) for key, name in map_files(config).items()}
    detector = config.detector.model_dump(mode="json", exclude_unset=True) | given
    kept, written = {"gain"} & given.keys() if dark else given.keys(), []
    target.parent.mkdir(parents=True, exist_ok=True)
    for name, values in _columns(found).items():
        if name in kept:
            continue
        if isinstance(values, float):
            detector[name] = float(f"{values:.6g}")
            continue
        _write_map(paths[name], values, seen[0])
        written.append(paths[name])
        detector |= {} if name == "hot_pixels" else {name: paths[name].name}
    text = yaml.safe_dump({"version": config.version, "detector": detector}, sort_keys=False)
    write_text(target, f"{CONFIG_MARK}\n{text}")
    if figure:
        from ..reports import figures, transfer_curve  # Matplotlib is slow to import

        figures.save(transfer_curve.draw(found), figure)
    for path in (target, *written, *filter(None, [figure])):
        remember(path, file_hash(path))
    return found, written, notes


def _files(path: Path, config: Config, others: list[Path]) -> list[Path]:
    """A folder's images, without what this program wrote there."""
    if not is_folder(path):
        return [path]
    found, _ = find_counts(path, config, others=others)
    found = [p for p in found if not (Output(p).is_marked() or Output(p, FIGURE_MARK).is_marked())]
    if not found:
        raise InputError(f"{path} holds only results, and no frames from a camera")
    return found


def _sources(paths: list[Path], config: Config, seen: list[PlaneSource]) -> Iterator[PlaneSource]:
    for path in paths:
        with open_counts(path, config) as images, naming_file(path):
            for image in images:
                seen.append(PlaneSource.of_file(image, config))
                yield seen[-1]


def _columns(found: list[Calibration]) -> dict[str, Any]:
    """A number, or an array (channels, H, W) whose last two axes may have length 1."""
    columns = {name: [one.settings[name] for one in found] for name in _MAPS[:3]}
    if found[0].hot_pixels is not None:
        columns["hot_pixels"] = [one.hot_pixels for one in found]
    return {
        name: np.stack([np.atleast_2d(value) for value in values])
        if len(values) > 1 or np.ndim(values[0])
        else float(values[0])
        for name, values in columns.items()
    }


def _write_map(path: Path, values: np.ndarray, like: PlaneSource) -> None:
    """So that it broadcasts to files with these axes, of any length but the channels'."""
    shared = shared_axes(like)
    leading = [1 if axis in shared else n for axis, n in enumerate(like.layout.leading)]
    map_ = like.layout.restored(values.reshape(*leading, *values.shape[1:])).astype(np.float32)
    while map_.ndim > 2 and len(map_) == 1:
        map_ = map_[0]
    header = header_of(Image(map_, stack_axes(map_.ndim)))
    history = [f"poisson_alm {__version__} calibrate"]
    write_images(path, [Stream(header, frames_of(map_, header))], history)
