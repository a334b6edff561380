"""Where an operation's outputs go: into arrays, or into a spool on the output's disk."""

import os
import pickle
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..detector import arrays
from ..detector.arrays import Index
from ..io import Header, Stream
from ..io.source import Frames
from .stack import Stack


class Arrays:
    """One array for each name. `blank` makes it, or else it is like the stack's."""

    def __init__(self, stack: Stack, blank: Callable[[], Tensor] | None = None):
        self._stack, self._planes = stack, dict[str, Tensor]()
        self._blank = blank or (lambda: arrays.blank_like(stack.array).zero_())

    def __setitem__(self, key: tuple[str, Index], value: Any) -> None:
        name, index = key
        if name not in self._planes:
            self._planes[name] = self._blank()
        whole = self._planes[name]
        if not isinstance(value, Tensor):  # such as a map, whose values may not fit the type
            largest = torch.finfo(whole.dtype).max
            value = arrays.plane(value).clamp_(-largest, largest)
        whole[index] = value

    def whole(self) -> dict[str, Any]:
        """In the user's order of axes, and as the user's kind of array."""
        stack = self._stack
        return {
            name: arrays.like(stack.layout.restored(planes).contiguous(), stack.array)
            for name, planes in self._planes.items()
        }


class Spool(AbstractContextManager["Spool"]):
    """Outputs wait in a file with no name, so memory does not grow and a kill leaves nothing."""

    def __init__(self, folder: Path):
        folder.mkdir(parents=True, exist_ok=True)
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._places: dict[tuple[str, Index], int] = {}

    def __exit__(self, *error: object) -> None:
        self._file.close()

    def __setitem__(self, key: tuple[str, Index], value: Any) -> None:
        self._places[key] = self._file.seek(0, os.SEEK_END)
        pickle.dump(value.numpy() if isinstance(value, Tensor) else value, self._file, protocol=5)

    def __getitem__(self, key: tuple[str, Index]) -> Any:
        self._file.seek(self._places[key])
        return pickle.load(self._file)

    def stream(self, name: str, header: Header) -> Stream:
        """An output that is an image, for `write_images`."""

        def frame(number: int) -> np.ndarray:
            index = header.frame_index(number)
            samples = [self[name, (*index, *at)] for at in np.ndindex(header.frame_shape[2:])]
            return np.stack(samples, axis=-1).reshape(header.frame_shape)

        return Stream(header, Frames(header, frame))
