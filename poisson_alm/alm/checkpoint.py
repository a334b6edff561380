"""Checkpoint files: versioned, written atomically, and free of pickled code."""

import hashlib
import math
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._atomic import atomic_path
from ..errors import CheckpointError
from .loss import AugmentedLagrangianLoss

FORMAT = "poisson_alm checkpoint"
VERSION = 1
_KEYS = {"problem", "probe", "state", "loss", "random_state"}


def digest(*parts: Tensor | str | None) -> str:
    """A hash of the shapes and values of tensors, and of strings."""
    hashed = hashlib.sha256()
    for part in parts:
        if isinstance(part, Tensor):
            hashed.update(repr(tuple(part.shape)).encode())
            hashed.update(part.detach().double().cpu().contiguous().numpy().reshape(-1).data)
        else:
            hashed.update(repr(part).encode())
    return hashed.hexdigest()


def probe(loss: AugmentedLagrangianLoss, x: Tensor) -> list[float]:
    """Sums of f, g and h off the start, where they depend on data that closures hide."""
    point = loss.project(x + _ramp(x))
    values = (loss.objective(point), *loss.constraints(point))
    return [float((value * _ramp(value)).nan_to_num(0, 0, 0).sum()) for value in values]


def set_probe(loss: AugmentedLagrangianLoss, x: Tensor) -> list[float]:
    """Sums of the projections of points near and far, in several directions."""
    signs = (1, -1, (1e3 * _ramp(x)).cos())
    points = (loss.project(x + far * sign * _ramp(x)) for far in (1, 1e3, 1e12) for sign in signs)
    return [float((point.cpu().double().asinh() * _ramp(x).cpu()).sum()) for point in points]


def _ramp(like: Tensor) -> Tensor:
    return torch.linspace(0.1, 0.2, like.numel()).to(like).view(like.shape)


def check_format(stored: Any) -> None:
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise CheckpointError("this is not a poisson_alm checkpoint")
    version = stored.get("version")
    if not isinstance(version, int) or (version <= VERSION and not stored.keys() >= _KEYS):
        raise CheckpointError("the checkpoint is damaged: delete it or name another")
    if stored["version"] > VERSION:
        raise CheckpointError(
            f"the checkpoint has format version {stored['version']} and this release reads up to "
            f"{VERSION}: upgrade poisson_alm"
        )


def save(stored: dict[str, Any], path: Path) -> None:
    with atomic_path(path) as partial:
        try:
            torch.save(stored, partial)
        except RuntimeError as error:  # torch's writer reports a failed write without its errno
            raise OSError("the checkpoint was cut short") from error


def load(path: Path, device: torch.device, largest: float = math.inf) -> Any:
    """`largest` limits the unpacked size, in bytes. Torch itself checks no checksum."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > largest or archive.testzip():
                raise ValueError("it is too large, or a checksum is wrong")
        return torch.load(path, map_location=device, weights_only=True)
    except (FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except Exception as error:  # torch raises half a dozen types for a damaged file
        raise CheckpointError(f"{path} is damaged or is not a poisson_alm checkpoint") from error
