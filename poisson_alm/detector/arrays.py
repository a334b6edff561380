"""Users' arrays, checked and turned into tensors one plane at a time."""

import os
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..config import Config
from ..errors import InputError
from ..io import Image, check_size

Array = np.ndarray | Tensor
Index = tuple[int, ...]


def numeric(values: Any, name: str, lazy: bool = False) -> Array:
    """An array or tensor of real numbers, without a copy where possible.

    If `lazy`, a Dask array stays one, to be computed a plane at a time.
    """
    array: Array
    values = values.data if isinstance(values, Image) else values
    if lazy and hasattr(values, "dask") and hasattr(values, "dtype"):
        real, array = values.dtype.kind in "buif", values
    elif isinstance(values, Tensor):
        real, array = not values.is_complex(), values.detach()
    else:
        if isinstance(values, str | os.PathLike):
            raise InputError(f"{name} must be an array: read the file with read_image(path)")
        try:
            array = _with_mask(values)
        except ValueError as error:
            raise InputError(f"{name} is not a rectangular array: {error}") from None
        real = array.dtype.kind in "buif"
    if not real:
        kind = {"U": "text", "S": "text"}.get(getattr(array.dtype, "kind", ""), array.dtype)
        raise InputError(f"{name} must hold real numbers, not values of dtype {kind}")
    return array


def _with_mask(values: Any) -> np.ndarray:
    """`np.asarray` drops the masks of astropy's containers, and of arrays in a list."""
    if np.ma.isMaskedArray(values):
        return values
    if isinstance(values, list | tuple) and _holds_mask(values):
        return np.ma.stack([_with_mask(item) for item in values])
    mask = _mask_of(values)
    if hasattr(values, "unmasked"):  # astropy's Masked
        values = values.unmasked
    elif hasattr(values, "uncertainty"):  # its NDData and CCDData
        values = values.data
    array = np.asarray(values)
    return array if mask is None else np.ma.masked_array(array, np.broadcast_to(mask, array.shape))


def _mask_of(values: Any) -> Any:
    mask = getattr(values, "mask", None)
    return None if callable(mask) else mask  # a DataFrame's is a method


def _holds_mask(values: Any) -> bool:
    if not isinstance(values, list | tuple):
        return _mask_of(values) is not None
    return any(_holds_mask(item) for item in values if not isinstance(item, int | float))


def images(values: Any, name: str, config: Config, lazy: bool = False) -> Array:
    """As `numeric`, of shape (..., H, W) and within the limits.

    A spectrum keeps its shape (W,), and `Detector.read` takes it as one row.
    """
    array = numeric(values, name, lazy)
    if 0 in array.shape:
        raise InputError(f"{name} is empty: its shape is {tuple(array.shape)}")
    if array.ndim < 1:
        raise InputError(f"{name} must have shape (..., H, W) or (W,), not be one number")
    check_size(array.shape[:-2], array.shape[-2:], config.limits)
    return array


def plane(array: Array, device: torch.device | None = None) -> Tensor:
    """A float64 copy, with NaN where a masked array is masked."""
    if isinstance(array, Tensor):
        return array.to(device, torch.float64, copy=True)
    array = array.compute() if hasattr(array, "compute") else array
    values = np.ma.filled(np.asanyarray(array).astype(np.float64, order="C"), np.nan)
    return torch.from_numpy(np.asarray(values)).to(device)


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
