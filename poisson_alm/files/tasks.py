"""Doing one file's task, and telling from a record's entry whether it is done."""

import hashlib
import math
import time
from typing import TYPE_CHECKING, Any

from pydantic_core import to_json

from ..config import CAMERA_NAMES, Config, map_files
from ..errors import InputError
from ..io import open_images, split_name
from .maps import setting_files
from .ownership import Output, file_hash
from .planning import Request, Task
from .record import Entry

if TYPE_CHECKING:
    from ..pipeline.loop import Workers

# The estimate that a record means where it names none: the default of the first records.
_UNNAMED_OBJECTIVE = "nonlocal"


def perform(task: Task, workers: "Workers | None" = None) -> Entry:
    """A single file's errors are raised. In a folder, one failure must not stop the rest."""
    if task.request.makes_images:
        from .denoising import denoise_file as work
    elif task.request.command == "audit":
        from .auditing import audit_file as work
    else:
        from .measuring import measure_file as work

    started, output = time.perf_counter(), task.result
    if task.name is None:
        return {"input": str(task.source), "output": output and str(output), **work(task, workers)}
    try:
        inputs, summary = _input_hashes(task), work(task, workers)
        return {
            "input": task.name,
            "output": _output_name(task),
            "seconds": round(time.perf_counter() - started, 3),
            **inputs,
            "output_sha256": output and file_hash(output),
            "camera_given": bool(_camera_keys(task.request.config)),
            "camera_keys": _camera_keys(task.request.config),
            **({"ringed": True} if task.request.rings and task.figure else {}),
            **summary,
        }
    except (InputError, OSError) as error:
        return failure(task, str(error).removeprefix(f"{task.source.name}: "))
    except Exception as error:
        return failure(task, f"{type(error).__name__}: {error}")


def failure(task: Task, message: str) -> Entry:
    return {"input": task.name, "output": None, "status": "failed", "error": message}


def is_done(task: Task, entry: Entry | None, settings: str) -> bool:
    """Whether the entry is of this very input and these settings, and its outputs are there.

    A result to which the user has added something is done too, unless it may be overwritten.
    """
    if not entry or entry["status"] == "failed" or entry["settings_sha256"] != settings:
        return False
    request, result, keys = task.request, task.result, _camera_keys(task.request.config)
    try:
        intact = not result or entry["output_sha256"] == file_hash(result)
        if result and not intact and not request.overwrite:
            intact = Output(result).is_marked() and not Output(result).is_ours(
                entry["output_sha256"]
            )
        return (
            intact
            and entry["output"] == _output_name(task)
            and entry["camera_given"] in (None, bool(keys))
            and entry.get("camera_keys", keys) == keys
            and all(output.path.exists() for output in task.outputs)
            and (not (request.previews and request.rings) or entry.get("ringed", False))
            and _input_hashes(task).items() <= entry.items()
            and (entry.get("migrated_from") != 1 or _has_every_plane(task, entry))
        )
    except (InputError, OSError):
        return False


def _output_name(task: Task) -> str | None:
    folder = task.request.folder
    return task.result.relative_to(folder).as_posix() if task.result and folder else None


def _input_hashes(task: Task) -> dict[str, str]:
    files = {"input_sha256": task.source, "companion_sha256": task.companion}
    return {key: file_hash(split_name(path)[0]) for key, path in files.items() if path}


def _camera_keys(config: Config) -> list[str]:
    """Even a default value, which the settings' hash leaves out, is not estimated once given."""
    return [name for name in CAMERA_NAMES if name in config.detector.model_fields_set]


def _has_every_plane(task: Task, entry: Entry) -> bool:
    """The first release left out all series but one, and the fourth plane of some stacks."""
    config = task.request.config
    with open_images(task.source, config.input, config.limits) as images:
        headers = [image.header for image in images]
    alpha = sum(math.prod(h.planes_shape[:-3]) * len(h.metadata.get("alpha", ())) for h in headers)
    return len(entry["planes"]) == sum(math.prod(h.planes_shape[:-2]) for h in headers) - alpha


def settings_hash(request: Request) -> str:
    """Of what decides a result. Defaults are left out, so that a later release may add keys."""
    config, maps = request.config, map_files(request.config)
    files: dict[str, Any] = {"detector": set(maps), "objective": {"kind", "model"}, "psf": {"file"}}
    changed = config.model_dump(
        mode="json", exclude_defaults=True, exclude={"limits": True, "device": True, **files}
    )
    objective = changed.pop("objective", {})
    if config.objective.kind != _UNNAMED_OBJECTIVE:
        objective = {"kind": config.objective.kind, **objective}
    changed |= {"objective": objective} if objective else {}
    text = to_json({key: changed[key] for key in Config.model_fields if key in changed}).decode()
    if config.detector.gain == "auto":  # then a given 0 is not the same as none
        text += str(sorted(config.detector.model_fields_set & {"offset", "read_noise"}))
    text += "".join(sorted(maps)) + "".join(map(file_hash, setting_files(config)))
    images = {key: split_name(name)[1] for key, name in maps.items()}
    text += "".join(f"{key}[{image}]" for key, image in images.items() if image is not None)
    text += "".join(f"psf[{split_name(name)[1]}]" for name in config.psf.file or ())
    if request.command != "denoise":
        image = request.companion and split_name(request.companion)[1]
        text += str((request.command, request.weighted, request.simultaneous, image))
        text += f"{request.max_size or ''}"
    return hashlib.sha256(text.encode()).hexdigest()
