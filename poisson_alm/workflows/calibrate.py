"""The command `calibrate`: from files of frames to a config, its maps and a figure."""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._atomic import write_text
from .._seal import BLANK
from .._version import __version__
from ..config import Config, map_files
from ..config.yaml_reader import yaml_text
from ..errors import InputError
from ..files.finding import find_counts, is_folder
from ..files.inputs import open_stacks
from ..files.maps import setting_files
from ..files.ownership import refuse_foreign, refuse_inputs
from ..files.planning import check_figure_name
from ..io import Image, split_name, write_images
from ..io.source import Stream, frames_of, header_of, stack_axes
from ..notes import Notes
from ..pipeline.calibrating import Calibration, calibrate_channels, camera_axes, dark_maps
from ..pipeline.stack import Stack
from ..verdict import ChannelNoise, Verdict, worst_check

_MOST_FILES = 32  # of a folder of frames; all dark frames are read
_MAPS = ("gain", "offset", "read_noise", "hot_pixels")


def calibrate_files(
    raw: Path,
    target: Path,
    config: Config,
    dark: Path | None = None,
    figure: Path | None = None,
    overwrite: bool = False,
) -> tuple[Verdict, list[str], Notes]:
    """The verdict, a line on each kind of map that was written beside `target`, and the notes."""
    if target.suffix.lower() not in (".yaml", ".yml") or target.is_dir():
        raise InputError(f"{target} cannot hold a config: name a file such as camera.yaml")
    check_figure_name(figure)
    paths = {name: target.with_name(f"{target.stem}_{name}.tif") for name in _MAPS}
    darks = _files(dark, config, []) if dark else []
    frames = _files(raw, config, darks if dark != raw else [])
    outputs = [target, *paths.values(), *filter(None, [figure])]
    refuse_inputs([*frames, *darks, *setting_files(config)], outputs)
    if not overwrite:
        refuse_foreign(outputs)

    notes, seen = Notes(), list[Stack]()
    maps = dark_maps(_stacks(darks, config, []))
    stacks = _stacks(frames[:: math.ceil(len(frames) / _MOST_FILES)], config, seen)
    named = calibrate_channels(stacks, maps, config, notes)
    found = [calibration for _, calibration in named]

    given = {key: _seen_from(target.parent, name) for key, name in map_files(config).items()}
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
    text = yaml_text({"version": config.version, "detector": detector})
    write_text(target, f"# A noise model from poisson-alm calibrate {BLANK}\n{text}")
    if figure:
        from ..reports import figures, transfer_curve  # Matplotlib is slow to import

        figures.save(transfer_curve.draw(found), figure)
    lines = [f"the maps are {', '.join(map(str, written))}"] if written else []
    if dark:
        lines.append(f"{sum(int(one.hot.sum()) for one in maps):,} hot pixels")
    cameras = [
        ChannelNoise(name, one.gain, one.offset, one.read_noise, gain_error=one.gain_error)
        for name, one in named
    ]
    check = worst_check(one.noise_check for one in found)
    return Verdict("calibrated", noise_check=check, cameras=cameras), lines, notes


def _seen_from(folder: Path, name: str) -> str:
    """A config names files from its own folder."""
    file, image = split_name(name)
    return os.path.relpath(file, folder) + ("" if image is None else f"[{image}]")


def _files(path: Path, config: Config, others: list[Path]) -> list[Path]:
    return find_counts(path, config, others=others)[0] if is_folder(path) else [path]


def _stacks(paths: list[Path], config: Config, seen: list[Stack]) -> Iterator[Stack]:
    for path in paths:
        with open_stacks(path, config) as images:
            for image in images:
                seen.append(image.stack)
                yield image.stack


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


def _write_map(path: Path, values: np.ndarray, like: Stack) -> None:
    """So that it broadcasts to files with these axes, of any length but the channels'."""
    shared = camera_axes(like)
    leading = [1 if axis in shared else n for axis, n in enumerate(like.layout.leading)]
    map_ = like.layout.restored(values.reshape(*leading, *values.shape[1:])).astype(np.float32)
    while map_.ndim > 2 and len(map_) == 1:
        map_ = map_[0]
    header = header_of(Image(map_, stack_axes(map_.ndim)))
    history = [f"poisson_alm {__version__} calibrate"]
    write_images(path, [Stream(header, frames_of(map_, header))], history)
