"""Choosing the format by a file's name, and what all formats share."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np

from .._atomic import atomic_path
from ..config import LimitsConfig
from ..errors import InputError
from .source import Header, Image, Source, assemble, check_size, frames_of, stack_axes

_SUFFIXES = {
    "tiff": (".tif", ".tiff", ".btf", ".tf8"),
    "fits": (".fits", ".fit", ".fts", ".fits.gz", ".fit.gz", ".fts.gz", ".fz"),
    "mrc": (".mrc", ".mrcs", ".map", ".rec", ".st"),
    "npy": (".npy",),
    "png": (".png",),
    "photo": (".jpg", ".jpeg", ".bmp"),
}
FLOAT_FORMATS = ("tiff", "fits", "mrc", "npy")


def format_of(path: Path) -> str | None:
    name = path.name.lower()
    return next((kind for kind, suffixes in _SUFFIXES.items() if name.endswith(suffixes)), None)


def output_format(path: Path) -> str:
    kind = format_of(path)
    if kind is None or kind == "photo":
        raise InputError(f"cannot write {path.name}: name it .tif, .fits, .mrc, .npy or .png")
    return kind


def _module(kind: str) -> ModuleType:
    """Each imports its own library, which only that format's users should wait for."""
    return import_module(f".{kind}", __package__)


@contextmanager
def _naming_file(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    except Exception as error:  # decoders raise types of their own for a damaged file
        denied = isinstance(error, PermissionError | MemoryError)
        cause = "cannot be read" if denied else "is damaged, truncated or in another format"
        raise InputError(f"{path.name} {cause} ({str(error) or type(error).__name__})") from error


@contextmanager
def open_image(path: Path, image: int | str | None, limits: LimitsConfig) -> Iterator[Source]:
    """Read the header now, and each frame when it is asked for."""
    kind = format_of(path)
    if not path.is_file():
        raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}")
    if kind is None:
        raise InputError(
            f"{path.name} is not named as a TIFF, FITS, MRC, NPY, PNG, JPEG or BMP file"
        )

    def frames(source: Source) -> Iterator[np.ndarray]:
        with _naming_file(path):
            yield from source.frames

    with ExitStack() as stack:
        with _naming_file(path):
            source: Source = stack.enter_context(_module(kind).read(path, image, limits))
            header = source.header
            if len(header.shape) < 2 or 0 in header.shape:
                raise InputError(f"it holds no image: its shape is {header.shape}")
            check_size(header.leading, header.frame_shape, limits)
        metadata = {"format": kind, "notes": [], **header.metadata}
        yield Source(replace(header, metadata=metadata), frames(source))


def read_image(
    path: str | os.PathLike[str],
    image: int | str | None = None,
    *,
    limits: LimitsConfig | None = None,
) -> Image:
    """Read a TIFF, FITS, MRC, NPY, PNG, JPEG or BMP file, never rescaling its values.

    Args:
        image: the index or name of a FITS extension or TIFF series; the first image if None.
            `metadata["notes"]` names the others.
        limits: a `Config`'s `limits`.

    Raises:
        InputError: naming the file and the cause.
    """
    with open_image(Path(path), image, limits or LimitsConfig()) as (header, frames):
        return Image(assemble(frames, header), header.axes, header.metadata)


def write_frames(
    path: Path, header: Header, frames: Iterable[np.ndarray], history: Sequence[str] = ()
) -> list[str]:
    """Write float32 frames as they come, atomically. Returns notes on what was not kept."""
    kind, notes = output_format(path), []
    if header.metadata.get("format", kind) != kind:
        if header.metadata.get("calibrated"):
            notes.append(f"{path.name} is in another format, so it lacks the input's calibration")
        header = replace(header, metadata={"alpha": header.metadata.get("alpha", ())})
    if kind == "png":
        notes.append(
            f"{path.name} is rounded and clipped: the certificate is for the unrounded image"
        )
    with atomic_path(path) as partial:
        _module(kind).write(partial, header, (np.asarray(f, np.float32) for f in frames), history)
    return notes


def write_image(path: str | os.PathLike[str], data: np.ndarray, like: Image | None = None) -> None:
    """Write an image as float32 TIFF, FITS, MRC or NPY, or as a rounded PNG.

    Args:
        like: the image whose axes it has. In the same format its calibration is kept too.
    """
    data = np.asarray(data)
    if data.ndim < 2 or (like is not None and like.data.shape != data.shape):
        wanted = "(..., H, W)" if like is None else like.data.shape
        raise InputError(f"the image must have shape {wanted}, not {data.shape}")
    axes, metadata = (stack_axes(data.ndim), {}) if like is None else (like.axes, like.metadata)
    header = Header(data.shape, axes, metadata)
    write_frames(Path(path), header, frames_of(data, header))
