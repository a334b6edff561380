"""Model files: versioned, in half precision, and free of pickled code."""

import hashlib
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..._memory import reuse_freed_blocks
from ...alm import checkpoint
from ...errors import CheckpointError, InputError
from .network import Network, has_bfloat16
from .winograd import with_winograd

FORMAT = "poisson_alm model"
VERSION = 1
_LARGEST = 2**26  # bytes; a file that unpacks to more is no model, and is not read


def save_model(network: nn.Module, path: Path) -> None:
    weights = {
        name: value.cpu().half().contiguous() for name, value in network.state_dict().items()
    }
    checkpoint.save({"format": FORMAT, "version": VERSION, "weights": weights}, path)


def _stored(path: Path) -> dict[str, Any] | None:
    try:
        stored = checkpoint.load(path, torch.device("cpu"), _LARGEST)
    except CheckpointError:
        return None
    except OSError as error:
        raise InputError(f"objective.model: cannot read {path}: {error.strerror}") from None
    return stored if isinstance(stored, dict) and stored.get("format") == FORMAT else None


def is_model(path: Path) -> bool:
    return _stored(path) is not None


def read_model(path: Path, kind: type[nn.Module] = Network) -> Any:
    """A new network, to train or to change."""
    if (stored := _stored(path)) is None or not isinstance(stored.get("version"), int):
        raise InputError(f"{path} is damaged, or is not a model file from `poisson-alm train`")
    if stored["version"] != VERSION:
        raise InputError(
            f"{path} has model format {stored['version']} and this release reads {VERSION}: "
            "upgrade poisson_alm"
        )
    with torch.random.fork_rng(devices=[]):
        network = kind().float()
    try:
        network.load_state_dict(stored["weights"])
    except (AttributeError, KeyError, RuntimeError, TypeError):
        raise InputError(f"{path} is damaged: its weights do not fit the network") from None
    if not all(weights.isfinite().all() for weights in network.parameters()):
        raise InputError(f"{path} is damaged: its weights are not finite")
    return network


def _stamp(path: Path) -> tuple[int, ...] | None:
    status = path.stat() if path.is_file() else None
    return status and (status.st_mtime_ns, status.st_size, status.st_ino)


def shared_model(path: Path, device: torch.device, kind: type[nn.Module] = Network) -> Any:
    """A network that is read again only when its file changes."""
    return _cached(path.absolute(), _stamp(path), device, kind)  # type: ignore[arg-type]


@lru_cache(maxsize=4)
def _cached(path: Path, stamp: object, device: torch.device, kind: type[nn.Module]) -> Any:
    network = read_model(path, kind).requires_grad_(False)
    if device.type == "cpu":
        reuse_freed_blocks()
        return with_winograd(network)
    return network.to(device, torch.bfloat16 if has_bfloat16(device) else torch.float32)


def model_hash(path: Path) -> str:
    return _hashed(path.absolute(), _stamp(path))


@lru_cache(maxsize=4)
def _hashed(path: Path, stamp: object) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
