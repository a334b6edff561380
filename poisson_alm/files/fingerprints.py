"""Telling from a record's entry whether its file is done."""

import hashlib
from pathlib import Path
from typing import Any

from pydantic_core import to_json

from .._seal import file_hash
from .._version import __version__
from ..config import CAMERA_NAMES, Config, map_files
from ..errors import InputError
from ..io import split_name
from ..io.formats import linked_files
from .command import Job, Request
from .maps import setting_files
from .ownership import holds_result, is_replaceable
from .record import Entry


def _content_hash(name: Path) -> str:
    """Of a file, and of those from which it takes its values."""
    path = split_name(name)[0]
    files = dict.fromkeys(file.resolve() for file in (path, *linked_files(path)) if file.exists())
    if len(files) < 2:
        return file_hash(next(iter(files), path))
    return hashlib.sha256("".join(map(file_hash, files)).encode()).hexdigest()


def settings_hash(request: Request) -> str:
    """Of the settings that decide a result, and of the files that they name."""
    config, maps = request.config, map_files(request.config)
    files: dict[str, Any] = {"detector": set(maps), "objective": {"model"}, "psf": {"file"}}
    changed = config.model_dump(
        mode="json", exclude_defaults=True, exclude={"limits": True, "device": True, **files}
    )
    changed["objective"] = {"kind": config.objective.kind} | changed.get("objective", {})
    text = to_json({key: changed[key] for key in Config.model_fields if key in changed}).decode()
    text += "".join(sorted(maps)) + "".join(map(_content_hash, setting_files(config)))
    images = {key: split_name(name)[1] for key, name in maps.items()}
    text += "".join(f"{key}[{image}]" for key, image in images.items() if image is not None)
    text += "".join(f"psf[{split_name(name)[1]}]" for name in config.psf.file or ())
    return hashlib.sha256((text + request.command.hashed_text(request)).encode()).hexdigest()


def fingerprint(job: Job, settings: str) -> dict[str, Any]:
    """What a result depends on. Even a default, once it is given, is no longer estimated."""
    files = {"input_sha256": job.source, "companion_sha256": job.paired}
    given = job.request.config.detector.model_fields_set
    return {
        "release": __version__,
        "settings_sha256": settings,
        **{key: _content_hash(path) for key, path in files.items() if path},
        "camera_keys": [name for name in CAMERA_NAMES if name in given],
        **job.request.command.demands(),
    }


def is_done(job: Job, entry: Entry | None, settings: str) -> bool:
    """A result that the user has edited is done too, unless it may be overwritten."""
    if not entry or entry.failed or entry.output != job.entry(entry.verdict).output:
        return False
    result, recorded = job.result, entry.details.get("output_sha256")
    try:
        if not fingerprint(job, settings).items() <= entry.details.items():
            return False
        if not all(path.exists() for path in job.visible):
            return False
        if not result or file_hash(result) == recorded:
            return True
    except (InputError, OSError):
        return False
    edited = holds_result(result) and not is_replaceable(result, recorded)
    return edited and not job.request.overwrite
