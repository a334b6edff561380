"""The commands `denoise` and `deconvolve`, as functions."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any

from .._progress import Progress
from ..config import ConfigLike, config_file, with_psf, with_settings
from ..config.psf import psf_settings
from ..errors import InputError
from ..files.command import Command, Request
from ..files.runner import planned
from ..io.folders import unread_kinds
from ..pipeline.result import warn
from .table import DeconvolveCommand, DenoiseCommand

_SHARED = ("pattern", "recursive", "workers", "scheduler", "overwrite")


def denoise_files(
    source: str | os.PathLike[str],
    output: str | os.PathLike[str],
    config: ConfigLike = "default",
    *,
    progress: Progress | None = None,
    **options: Any,
) -> list[dict[str, Any]]:
    """Denoise a file or a folder, as `poisson-alm denoise` does.

    Args:
        source: an image file, or a folder of them.
        output: the result's file, or a folder.
        config: as for `denoise`.
        progress: as for `denoise`. It counts a file's planes, or a folder's files.
        **options: the command's flags: `pattern`, `recursive`, `workers`, `scheduler`, `preview`,
            `html`, `rings`, `error`, `overwrite` and `checkpoint`; and the settings of `denoise`,
            of which an exposure, a background or a mask must be a file or a number. With `workers`,
            a script must make this call under `if __name__ == "__main__":`.

    Returns:
        A dict for each file, as in the run record. In a folder, a file that cannot be read has
            the `status` "failed", and the others are done.

    Examples:
        >>> import numpy as np, poisson_alm as pa
        >>> pa.write_image("raw/a.tif", np.random.default_rng(0).poisson(5, (32, 32)))
        >>> [(entry["output"], entry["certified"]) for entry in pa.denoise_files("raw", "clean")]
        [('a.tif', True)]
    """
    return _run(DenoiseCommand, source, output, config, None, progress, options)


def deconvolve_files(
    source: str | os.PathLike[str],
    output: str | os.PathLike[str],
    psf: Any = None,
    config: ConfigLike = "default",
    *,
    progress: Progress | None = None,
    **options: Any,
) -> list[dict[str, Any]]:
    """Deconvolve a file or a folder, as `poisson-alm deconvolve` does.

    Args:
        source: an image file, or a folder of them.
        output: the result's file, or a folder.
        psf: as for `deconvolve`, but not an array.
        config: as for `deconvolve`.
        progress: as for `denoise_files`.
        **options: as for `denoise_files`.

    Returns:
        A dict for each file, as from `denoise_files`.

    Examples:
        >>> import numpy as np, poisson_alm as pa
        >>> pa.write_image("raw.tif", np.random.default_rng(0).poisson(5, (32, 32)))
        >>> pa.deconvolve_files("raw.tif", "sharp.tif", 2.5)[0]["violated"]
        0
    """
    if psf is not None and psf_settings(psf) is None:
        raise InputError(
            "the PSF of a file must be a file too, a width or the optics: not an array"
        )
    return _run(DeconvolveCommand, source, output, config, psf, progress, options)


def _run(
    kind: type[Command],
    source: str | os.PathLike[str],
    output: str | os.PathLike[str],
    config: ConfigLike,
    psf: Any,
    progress: Progress | None,
    options: dict[str, Any],
) -> list[dict[str, Any]]:
    command = kind(**{f.name: options.pop(f.name) for f in fields(kind) if f.name in options})
    flags = {name: options.pop(name) for name in _SHARED if name in options}
    checkpoint = options.pop("checkpoint", None)
    flags |= {"checkpoint": checkpoint and Path(checkpoint), "config_file": config_file(config)}
    chosen = with_settings(config, options)
    chosen = chosen if psf is None else with_psf(chosen, psf)
    with planned(Request(command, Path(source), Path(output), chosen, **flags)) as run:
        run.execute(progress, tell=lambda text: warn([text]))
    notes = [
        f"{entry.input}: {note}"
        for entry in run.entries
        for note in ([entry.verdict.error] if entry.failed else entry.notes)
    ]
    warn([*notes, *unread_kinds(run.plan.unread)], 3)
    return [entry.to_dict() for entry in run.entries]
