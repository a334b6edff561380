"""`train`: adapting the trained estimate to a folder, a file or an array of noisy counts."""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ..config import SHIPPED_MODEL, Config, ConfigLike, load_config, merged
from ..denoising import warn
from ..detector import Detector, MapLike, Notes, arrays
from ..detector.arrays import Index
from ..errors import ConfigError, InputError
from ..estimates.learned.models import is_model, read_model
from ..io import Source
from ..io.folders import find_files
from ..solving.axes import Layout, can_link, file_axis, with_along
from ..training.adapting import TrainingReport, adapt
from ..training.sampling import LEAST_VOXELS, MOST_VOXELS, clips_of
from ..training.thinning import Clip
from .inputs import file_detector, naming, open_counts, without_alpha
from .overwriting import is_result, is_vacant, refuse_overwriting
from .planning import is_folder, is_only_maps, setting_files

_FEWEST_PIXELS = 32 * 32


def _plane(image: Source, index: Index) -> np.ndarray:
    return without_alpha(image.header, index, image.plane(index))


def _file_clips(path: Path, config: Config, voxels: int, notes: Notes) -> Iterator[Clip]:
    with open_counts(path, config) as images, naming(path):
        for image in images:
            header, share = image.header, max(voxels // len(images), LEAST_VOXELS // 4)
            axis, detector = (
                file_axis(config.stack.along, header),
                file_detector(path, header, config),
            )
            yield from clips_of(
                partial(_plane, image), header.planes_shape, axis, detector, share, notes
            )


def _folder_clips(folder: Path, config: Config, notes: Notes) -> Iterator[Clip]:
    """Our own results are left out: they have no noise to learn from."""
    found, _ = find_files(folder, "*", True, None)
    paths = [path for path in found if not is_only_maps(path, config)]
    paths = paths[:: math.ceil(len(paths) * LEAST_VOXELS / MOST_VOXELS) or 1]
    for path in paths:
        try:
            if not is_result(path):
                yield from _file_clips(path, config, MOST_VOXELS // len(paths), notes)
        except InputError as error:
            notes[str(path)] = f"left out: {error}"


def _checked_target(model: Path, config: Config) -> None:
    refuse_overwriting([*setting_files(config), SHIPPED_MODEL], [model])
    if model.is_dir() or not (is_vacant(model) or is_model(model)):
        raise InputError(
            f"{model} is there and is not a model file: name another, such as model.pt"
        )
    model.parent.mkdir(parents=True, exist_ok=True)


def train(
    counts: Any,
    model: str | os.PathLike[str],
    config: ConfigLike = "default",
    *,
    minutes: float = 10.0,
    along: int | str | None = None,
    exposure: MapLike = None,
    background: MapLike = None,
    mask: MapLike = None,
    progress: Callable[[float, float], object] | None = None,
) -> TrainingReport:
    """Adapt the trained estimate to noisy images. No clean ones are needed.

    It starts from `objective.model`, or from the shipped weights, and keeps those unless new ones
    predict held-out photons better. After Ctrl-C, the same call goes on from its checkpoint.
    The other arguments are those of `denoise`.

    Args:
        counts: a folder, a file, or an array or tensor. A tensor's device does the training.
        model: the file to write, for `objective.model`.
        minutes: how long to train, in all.
        progress: called after each step with the share of the time used, and the gain so far.
    """
    settings, model, notes = with_along(load_config(config), along), Path(model), Notes()
    if not can_link(settings):
        raise ConfigError(f"train adapts the learned estimate, not {settings.objective.kind!r}")
    if not 0 < minutes < math.inf:
        raise ConfigError(f"minutes must be a positive number, not {minutes}")
    _checked_target(model, settings)
    network = read_model(settings.objective.model_file)
    if isinstance(counts, str | os.PathLike):
        maps = {"exposure": exposure, "background": background, "mask": mask}
        given = {name: map_ for name, map_ in maps.items() if map_ is not None}
        settings = load_config(merged(settings.model_dump(exclude_unset=True), {"detector": given}))
        path = Path(counts)
        if is_folder(path):
            clips = list(_folder_clips(path, settings, notes))
        else:
            clips = list(_file_clips(path, settings, MOST_VOXELS, notes))
    else:
        counts = arrays.images(counts, "counts", settings)
        if isinstance(counts, Tensor):
            network.to(counts.device)
        layout = Layout.of(counts, settings.stack.along)
        planes = layout.planar(counts[None] if counts.ndim == 1 else counts)
        detector = Detector.of_array(
            planes, settings, **layout.maps(settings, exposure, background, mask)
        )
        clips = list(
            clips_of(planes.__getitem__, planes.shape, layout.axis, detector, MOST_VOXELS, notes)
        )
    if sum(np.count_nonzero(clip.weight) for clip in clips) < _FEWEST_PIXELS:
        reasons = "".join(f"; {note}" for note in notes.values())
        raise InputError(f"training needs images with photons, of 32 x 32 pixels in all{reasons}")
    told = warn(notes, 2)
    checkpoint = model.with_name(f"{model.name}.checkpoint")
    report = adapt(
        network, clips, model, checkpoint, minutes, settings.seed, progress or (lambda *_: None)
    )
    return replace(report, notes=told)
