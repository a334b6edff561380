"""Users' arrays, checked and turned into tensors one plane at a time."""

import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..config import Config
from ..errors import InputError
from ..io import check_size

Array = np.ndarray | Tensor
Index = tuple[int, ...]


def numeric(values: Any, name: str) -> Array:
    """An array or tensor of real numbers, without a copy where possible."""
    array: Array
    if isinstance(values, Tensor):
        real, array = not values.is_complex(), values.detach()
    else:
        if isinstance(values, str | os.PathLike):
            raise InputError(f"{name} must be an array: read the file with read_image(path).data")
        try:
            array = values if np.ma.isMaskedArray(values) else np.asarray(values)
        except ValueError as error:
            raise InputError(f"{name} is not a rectangular array: {error}") from None
        real = array.dtype.kind in "buif"
    if not real:
        kind = {"U": "text", "S": "text"}.get(getattr(array.dtype, "kind", ""), array.dtype)
        raise InputError(f"{name} must hold real numbers, not values of dtype {kind}")
    return array


def images(values: Any, name: str, config: Config) -> Array:
    """As `numeric`, of shape (..., H, W) and within the limits."""
    array = numeric(values, name)
    if 0 in array.shape:
        raise InputError(f"{name} is empty: its shape is {tuple(array.shape)}")
    if array.ndim < 2:
        raise InputError(f"{name} must have shape (..., H, W), not {tuple(array.shape)}")
    check_size(array.shape[:-2], array.shape[-2:], config.limits)
    return array


def plane(array: Array, device: torch.device | None = None) -> Tensor:
    """A float64 copy, with NaN where a masked array is masked."""
    if isinstance(array, Tensor):
        return array.to(device, torch.float64, copy=True)
    values = np.ma.filled(array.astype(np.float64, order="C"), np.nan)
    return torch.from_numpy(np.asarray(values)).to(device)


def planes(array: Array) -> Iterator[tuple[Index, Array]]:
    return ((index, array[index]) for index in np.ndindex(tuple(array.shape[:-2])))


def is_integer(array: Array) -> bool:
    return not array.is_floating_point() if isinstance(array, Tensor) else array.dtype.kind != "f"


def result_dtype(array: Array) -> torch.dtype:
    wide = not is_integer(array) and array.dtype.itemsize >= 8
    return torch.float64 if wide else torch.float32


def blank_like(array: Array) -> Tensor:
    """Room for a result."""
    device = array.device if isinstance(array, Tensor) else None
    return torch.empty(tuple(array.shape), dtype=result_dtype(array), device=device)


def like(result: Tensor, array: Array) -> Any:
    """NumPy in, NumPy out; tensor in, tensor out."""
    return result if isinstance(array, Tensor) else result.numpy()


def figures(values: Sequence[Any], shape: Sequence[int], dtype: Any) -> Any:
    """One value for each plane: plain for a single plane, else an array of the leading shape."""
    if not shape:
        return values[0]
    array = np.empty(len(values), dtype)
    for position, value in enumerate(values):
        array[position] = np.nan if value is None else value
    return array.reshape(tuple(shape))
