"""DM3 and DM4, Velox's EMD and HyperSpy's HSPY, through RosettaSciIO. They are read only."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import rsciio  # noqa: F401  (without it, the error says what to install)

from ..config import InputConfig, LimitsConfig
from ..errors import InputError, install_line
from .containers import letters_of
from .formats import FROM_PYTHON, format_of
from .hdf5.tree import opened
from .sliced import Sliceable, sliced
from .source import Metadata, Part, Source
from .units import pixel_steps

_READERS = {"dm": "digitalmicrograph", "velox": "emd", "hyperspy": "hspy"}

logging.getLogger("rsciio").setLevel(logging.ERROR)


def _letters(axes: list[dict[str, Any]]) -> str:
    """An image's signal axes are its plane. A spectrum image's plane is the two that navigate."""
    signal = [at for at, axis in enumerate(axes) if not axis.get("navigate")]
    moving = [at for at in range(len(axes)) if at not in signal]
    letters = dict(zip(signal[::-1], "XY", strict=False))
    if len(signal) < 2 and moving:
        letters = dict.fromkeys(signal, "E") | dict(zip(moving[::-1], "XY", strict=False))
    for at, axis in enumerate(axes):
        named = letters_of([axis.get("name")])
        letters.setdefault(at, "Q" if named in "XY" or named in letters.values() else named)
    return "".join(letters[at] for at in range(len(axes)))


def _open(signal: dict[str, Any], name: str) -> Source:
    data, axes = signal["data"], signal["axes"]
    if data.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {data.dtype.name} values, as a Fourier transform does")
    axes = [a for _, a in sorted(enumerate(axes), key=lambda p: p[1].get("index_in_array", p[0]))]
    letters = _letters(axes)
    given = zip(letters, axes, strict=True)
    sizes = pixel_steps(
        {letter: (a.get("scale"), a.get("units")) for letter, a in given if letter != "Q"}
    )

    def values(selection: tuple[slice, ...]) -> np.ndarray:
        part = data[selection]
        return np.asarray(
            part.compute(scheduler="synchronous") if hasattr(part, "compute") else part
        )

    metadata: Metadata = {"name": name, "pixel_sizes": sizes}
    array = Sliceable(values, data.shape, data.dtype, getattr(data, "chunksize", None))
    header, frames = sliced(array, letters, metadata)
    del header.metadata["order"]  # a result is no longer in this file's layout
    return Source(header, frames)


def _rank(signal: dict[str, Any]) -> tuple[bool, ...]:
    """Pictures come before spectra, and whole numbers before the maps that were fitted to them."""
    data = signal["data"]
    return data.dtype.kind in "biuf", data.ndim > 1, data.dtype.kind in "biu"


def _signals(path: Path, stack: ExitStack) -> list[dict[str, Any]]:
    """Other programs write HyperSpy's data and axes without the metadata that its reader needs."""
    if (kind := str(format_of(path))) == "hyperspy":
        groups = stack.enter_context(opened(path)).get("Experiments", {}).values()
        if not all("metadata" in group for group in groups):
            return [
                {
                    "data": g["data"],
                    "axes": [dict(g[f"axis-{n}"].attrs) for n in range(g["data"].ndim)],
                }
                for g in groups
            ]
    with warnings.catch_warnings(action="ignore"):
        return list(import_module(f"rsciio.{_READERS[kind]}").file_reader(str(path), lazy=True))


@contextmanager
def read(path: Path, wanted: InputConfig, limits: LimitsConfig) -> Iterator[list[Part]]:
    with ExitStack() as stack:
        yield _parts(path, stack)


def _parts(path: Path, stack: ExitStack) -> list[Part]:
    try:
        signals = _signals(path, stack)
    except ModuleNotFoundError as error:
        raise InputError(f"{error} Install it with: {install_line('electron')}") from None
    except Exception as error:
        raise InputError(
            f"RosettaSciIO cannot read it ({str(error) or type(error).__name__}). If it is not "
            f"damaged, convert it to TIFF with the program that wrote it, {FROM_PYTHON}"
        ) from error
    best, parts = max(map(_rank, signals), default=None), list[Part]()
    for signal in signals:
        title = signal.get("metadata", {}).get("General", {}).get("title")
        name = re.sub(r"\s+", " ", str(title or "")).strip() or f"signal {len(parts)}"
        parts.append(Part(partial(_open, signal, name), (name,), _rank(signal) == best))
    return parts
