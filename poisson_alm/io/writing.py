"""Writing images in any format: their type, and what of their metadata can go along."""

import os
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from .._atomic import atomic_path
from .._seal import BLANK
from ..errors import InputError, PoissonWarning
from .formats import FORMATS, module_of, output_format
from .source import (
    Header,
    Image,
    Metadata,
    Stream,
    frames_of,
    header_of,
    in_imagej_order,
    is_result,
    stack_axes,
)

_MICROSCOPES = ("nd2", "czi", "lif", "imaris")  # whose results are opened in ImageJ
# The metadata that mean the same in every format.
_PORTABLE = ("alpha", "pixel_sizes", "channels", "colours", "optics", "times", "name", "unit")


def result_dtype(header: Header, wanted: str) -> np.dtype:
    """The type that `output.dtype` means for this input."""
    if wanted != "same":
        return np.dtype(wanted)
    least = np.float32 if header.dtype.kind == "f" else np.uint8  # for half floats and bits
    return (
        header.dtype.newbyteorder("=")
        if header.dtype.kind in "iu"
        else np.result_type(header.dtype, least)
    )


def _gap_value(dtype: np.dtype) -> int:
    """What counting detectors store at a missing pixel, in the types where they store any."""
    return -1 if dtype.kind == "i" else 2**32 - 1 if dtype == np.uint32 else 0


def _converted(
    frames: Iterable[np.ndarray], dtype: np.dtype, tally: Counter
) -> Iterator[np.ndarray]:
    """Integer frames are masked where they are missing, for a format that can say so."""
    for frame in frames:
        if dtype.kind == "f" or np.asarray(frame).dtype == dtype:
            yield np.asarray(frame, dtype)
            continue
        values, bounds = np.rint(np.asarray(frame, np.float64)), np.iinfo(dtype)
        missing = np.isnan(values)
        top = bounds.max if dtype.itemsize < 8 else np.nextafter(float(bounds.max), 0)
        tally["clipped"] += int(((values < bounds.min) | (values > top)).sum())
        tally[_gap_value(dtype)] += int(missing.sum())
        values = np.where(missing, _gap_value(dtype), values.clip(bounds.min, top))
        yield np.ma.masked_array(values.astype(dtype), missing)


def _rounding_notes(path: Path, kind: str, tally: Counter) -> list[str]:
    notes = [f"{path.name} is rounded and clipped: the certificate is for the unrounded image"]
    if clipped := tally.pop("clipped", 0):
        notes.append(f"{clipped:,} values do not fit the type of {path.name}, and are clipped")
    for value, count in tally.items():
        if count and kind != "fits":
            notes.append(f"{count:,} missing pixels are stored as {value}: integers have no NaN")
    return notes


def _stacked(path: Path, images: Sequence[Stream]) -> Stream:
    """Several images along a new axis of positions."""
    first = images[0].header
    if any((h.shape, h.axes) != (first.shape, first.axes) for h, _ in images):
        raise InputError(
            f"{path.name} cannot hold {len(images)} images of different shapes: name the output "
            ".tif, or choose one with input.image"
        )
    header = replace(first, shape=(len(images), *first.shape), axes="R" + first.axes)
    return Stream(header, (frame for image in images for frame in image.frames))


def write_images(
    path: Path,
    images: Sequence[Stream],
    history: Sequence[str] = (),
    dtype: str = "float32",
    source: Path | None = None,
) -> list[str]:
    """Write frames as they come, atomically. Returns notes on what was not kept.

    Args:
        history: the program, its verdict, and then its settings. A format with little room
            keeps the first two. A result is sealed.
        dtype: as `output.dtype`.
        source: the input, whose format is taken where the output's name says nothing.
    """
    kind, notes = output_format(path, source), []
    several = FORMATS[kind].holds == "several"
    if len(images) > 1 and not several:
        notes.append(f"{path.name} holds the {len(images):,} images along its first axis")
        images = [_stacked(path, images)]
    prepared, tally = [], Counter[object]()
    for header, frames in images:
        metadata, own = header.metadata, header.metadata.get("format", kind)
        if kind == "tiff" and own in _MICROSCOPES:
            header, frames = in_imagej_order(Stream(header, frames))
        if own != kind:
            if metadata.get("sky") or (header.pixel_sizes and not several):
                notes.append(
                    f"{path.name} is in another format, so it lacks the input's calibration"
                )
            metadata = cast(Metadata, {k: v for k, v in metadata.items() if k in _PORTABLE})
        stored = result_dtype(header, dtype)
        header = replace(header, metadata={**metadata, "format": own}, dtype=stored)
        prepared.append(Stream(header, _converted(frames, stored, tally)))
    sealed = bool(history) and is_result(history[0])
    if sealed:
        history = [f"{history[0]} {BLANK}", *history[1:]]
    with atomic_path(path, sealed) as partial:
        notes += module_of(kind).write(partial, prepared, history) or ()
    if tally or FORMATS[kind].holds == "integers":
        notes += _rounding_notes(path, kind, tally)
    return list(dict.fromkeys(notes))


def write_image(path: str | os.PathLike[str], data: np.ndarray, like: Image | None = None) -> None:
    """Write an image as TIFF, FITS, MRC, NPY, HDF5, OME-Zarr or PNG.

    The values are stored as float32 if that holds them exactly, and otherwise in their own type.
    MRC has no wider type, and PNG only whole numbers from 0 to 65,535: a `PoissonWarning` says what
    is lost.

    Args:
        path: its suffix chooses the format. Missing folders are made.
        data: the values.
        like: the image whose axes it has. Its calibration is kept where the format allows.

    Examples:
        >>> import numpy as np, poisson_alm as pa
        >>> stack = pa.Image(np.ones((2, 8, 8)), "ZYX")
        >>> pa.write_image("twice.tif", 2 * stack.data, like=stack)
        >>> pa.read_image("twice.tif").axes
        'ZYX'
    """
    data = np.asarray(data)
    if data.ndim < 1 or (like is not None and like.data.shape != data.shape):
        wanted = "(..., H, W)" if like is None else like.data.shape
        raise InputError(f"the image must have shape {wanted}, not {data.shape}")
    header = header_of(like or Image(data, stack_axes(data.ndim)))
    path = Path(path)
    kind = output_format(path)
    with np.errstate(over="ignore", invalid="ignore"):
        stored = data.astype(np.float32)
        if kind == "png":
            stored = np.nan_to_num(stored).round().clip(0, 65535)
        changed = np.count_nonzero((stored.astype(data.dtype) != data) & (data == data))
    changed += np.count_nonzero(data != data) if kind == "png" else 0
    keeps_type = changed and kind not in ("png", "mrc")
    dtype = data.dtype.name if keeps_type else "float32"
    write_images(path, [Stream(header, frames_of(data, header))], dtype=dtype)
    if changed and not keeps_type:
        holds = "whole numbers from 0 to 65,535" if kind == "png" else "float32"
        text = f"{path.name} holds only {holds}, so {changed:,} values are changed: name it .tif"
        warnings.warn(text, PoissonWarning, stacklevel=2)
