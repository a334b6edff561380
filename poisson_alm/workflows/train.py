"""`train`: adapting the trained estimate to a folder, a file or an array of noisy counts."""

import math
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import torch

from .._atomic import clear_up, locked
from ..config import SHIPPED_MODEL, Config, ConfigLike, Settings, with_settings
from ..detector import NoiseCheck, Reading
from ..detector.arrays import Index
from ..errors import ConfigError, InputError, naming
from ..estimates.learned.models import is_model, read_model
from ..files.finding import find_counts, is_folder
from ..files.inputs import open_stacks
from ..files.maps import setting_files
from ..files.ownership import is_vacant, refuse_inputs
from ..multiscale import Observation
from ..notes import Notes, Topic
from ..pipeline.devices import network_device
from ..pipeline.result import warn
from ..pipeline.stack import Stack
from ..training.adapting import TrainingReport, adapt
from ..training.sampling import LEAST_VOXELS, MOST_VOXELS, clips_of
from ..training.thinning import Clip

_FEWEST_PIXELS = 32 * 32


def _check_noise(reading: Reading) -> None:
    """Training splits each pixel's photons in two, and takes the halves' noise as independent."""
    model = reading.model
    if model.check is NoiseCheck.FAILED:
        cause = next(note.text for note in reading.notes if note.topic is Topic.NOISE_CHECK)
        raise InputError(f"a model would learn the noise, since {cause}")
    if model.fit and model.fit.is_correlated:
        raise InputError(
            "neighbouring pixels share their noise, as after registration or smoothing, and a "
            "model would learn it as detail: train on the raw frames"
        )


def _clips(stack: Stack, voxels: int, notes: Notes) -> Iterator[Clip]:
    def observation(index: Index) -> Observation:
        with naming(stack.plane_name(index)):
            reading = stack.detector.read(index, stack.counted(index), torch.float64)
            _check_noise(reading)
        notes.extend(reading.notes)
        return reading.observation

    return clips_of(observation, stack.layout.planes_shape, stack.layout.axis, voxels)


def _file_clips(path: Path, config: Config, voxels: int, notes: Notes) -> Iterator[Clip]:
    with open_stacks(path, config, links=True) as images:
        for image in images:
            share = max(voxels // len(images), LEAST_VOXELS // 4)
            yield from _clips(image.stack, share, notes)


def _folder_clips(folder: Path, config: Config, notes: Notes) -> Iterator[Clip]:
    paths, _ = find_counts(folder, config)
    paths = paths[:: math.ceil(len(paths) * LEAST_VOXELS / MOST_VOXELS)]
    for path in paths:
        try:
            yield from _file_clips(path, config, MOST_VOXELS // len(paths), notes)
        except InputError as error:
            notes.add(Topic.FILE, f"left out: {error}")


def _check_target(model: Path, checkpoint: Path, inputs: list[Path], overwrite: bool) -> None:
    """A model beside its checkpoint is an unfinished run's best so far."""
    refuse_inputs([*inputs, SHIPPED_MODEL], [model, checkpoint])
    if model.is_dir() or not (overwrite or is_vacant(model) or is_model(model)):
        raise InputError(
            f"{model} is there and is not a model file: name another, such as model.pt"
        )
    if not (overwrite or is_vacant(model) or checkpoint.exists()):
        raise InputError(
            f"{model} is a finished model: name another or add --overwrite. To train it further, "
            "name another and start from this one with --model"
        )
    model.parent.mkdir(parents=True, exist_ok=True)


def train(
    counts: Any,
    model: str | os.PathLike[str],
    config: ConfigLike = "default",
    *,
    minutes: float = 10.0,
    overwrite: bool = False,
    progress: Callable[[float, float], object] | None = None,
    **settings: Unpack[Settings],
) -> TrainingReport:
    """Adapt the denoising network to your own noisy images. No clean ones are needed.

    It starts from `objective.model`, or from the shipped weights, and keeps those unless new ones
    predict held-out photons better. After Ctrl-C, the same call goes on from its checkpoint.

    Args:
        counts: a folder, a file, or an array or tensor. A tensor's device does the training.
        model: the file to write, for `objective.model`.
        config: as for `denoise`.
        minutes: how long to train, in all. Ten is a good start.
        overwrite: replace a finished model, or another file, of that name.
        progress: called after each step with the share of the time used, and the gain so far.
        **settings: as for `denoise`.

    Returns:
        Whether the new weights were kept, and what they gain.

    Examples:
        >>> import numpy as np, poisson_alm as pa
        >>> counts = np.random.default_rng(0).poisson(5, (64, 64))
        >>> report = pa.train(counts, "model.pt", minutes=0.001)
        >>> pa.denoise(counts, {"objective": {"model": "model.pt"}}).violated
        0
    """
    show = progress or (lambda *_: None)
    return adapted(counts, Path(model), config, settings, minutes, overwrite, show, warn)


def adapted(
    counts: Any,
    model: Path,
    config: ConfigLike,
    settings: Mapping[str, Any],
    minutes: float,
    overwrite: bool,
    progress: Callable[[float, float], object],
    tell: Callable[[Notes], tuple[str, ...]],
) -> TrainingReport:
    """`tell` shows the notes before the training starts, and gives their texts."""
    notes, is_path = Notes(), isinstance(counts, str | os.PathLike)
    stack = None if is_path else Stack.of_array(counts, config, settings, links=True)
    config = with_settings(config, settings) if stack is None else stack.config
    if config.objective.kind != "learned":
        raise ConfigError(f"train adapts the learned estimate, not {config.objective.kind!r}")
    if not 0 < minutes < math.inf:
        raise ConfigError(f"minutes must be a positive number, not {minutes}")
    checkpoint = model.with_name(f"{model.name}.checkpoint")
    inputs = setting_files(config) + ([Path(counts)] if is_path else [])
    _check_target(model, checkpoint, inputs, overwrite)
    own = counts.device if isinstance(counts, torch.Tensor) else None
    network = read_model(config.objective.model_file).to(network_device(config, own))
    if stack is not None:
        clips = list(_clips(stack, MOST_VOXELS, notes))
    elif is_folder(Path(counts)):
        clips = list(_folder_clips(Path(counts), config, notes))
    else:
        clips = list(_file_clips(Path(counts), config, MOST_VOXELS, notes))
    if sum(np.count_nonzero(clip.weight) for clip in clips) < _FEWEST_PIXELS:
        reasons = "".join(f"; {note}" for note in notes)
        raise InputError(f"training needs images with photons, of 32 x 32 pixels in all{reasons}")
    texts = tell(notes)
    with locked(model):
        report = adapt(network, clips, model, checkpoint, minutes, config.seed, progress)
    clear_up(model.parent)
    return replace(report, notes=texts)
