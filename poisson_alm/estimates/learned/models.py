"""Model files: versioned, in half precision, and free of pickled code."""

import hashlib
import io
import warnings
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch

from ...alm import checkpoint
from ...errors import InputError
from .network import Network, has_bfloat16

FORMAT = "poisson_alm model"
VERSION = 1
_LARGEST = 2**26  # bytes; a larger file is no model, and is not read whole


def save_model(network: Network, path: Path) -> None:
    weights = {
        name: value.cpu().half().contiguous() for name, value in network.state_dict().items()
    }
    checkpoint.save({"format": FORMAT, "version": VERSION, "weights": weights}, path)


def _content(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(_LARGEST)
    except OSError as error:
        raise InputError(f"objective.model: cannot read {path}: {error.strerror}") from None


def _stored(path: Path) -> dict[str, Any] | None:
    content = io.BytesIO(_content(path))
    try:
        with warnings.catch_warnings(action="ignore"):  # about the pickle that another file seems
            stored = torch.load(content, "cpu", weights_only=True)
    except Exception:  # torch raises half a dozen types for a damaged file
        return None
    return stored if isinstance(stored, dict) and stored.get("format") == FORMAT else None


def is_model(path: Path) -> bool:
    return _stored(path) is not None


def read_model(path: Path) -> Network:
    """A new network, to train or to change."""
    if (stored := _stored(path)) is None:
        raise InputError(f"{path} is damaged, or is not a model file from `poisson-alm train`")
    if stored.get("version") != VERSION:
        raise InputError(
            f"{path} has model format {stored.get('version')} and this release reads {VERSION}: "
            "upgrade poisson_alm"
        )
    with torch.random.fork_rng(devices=[]):
        network = Network().float()
    try:
        network.load_state_dict(stored["weights"])
    except (KeyError, RuntimeError, TypeError):
        raise InputError(f"{path} is damaged: its weights do not fit the network") from None
    if not all(weights.isfinite().all() for weights in network.parameters()):
        raise InputError(f"{path} is damaged: its weights are not finite")
    return network


def _stamp(path: Path) -> tuple[int, ...] | None:
    status = path.stat() if path.is_file() else None
    return status and (status.st_mtime_ns, status.st_size, status.st_ino)


def shared_model(path: Path, device: torch.device) -> Network:
    """A network that is read again only when its file changes."""
    return _cached(path.absolute(), _stamp(path), device)


@lru_cache(maxsize=4)
def _cached(path: Path, stamp: object, device: torch.device) -> Network:
    dtype = torch.bfloat16 if has_bfloat16(device) else torch.float32
    return read_model(path).to(device, dtype).requires_grad_(False)


def model_hash(path: Path) -> str:
    return _hashed(path.absolute(), _stamp(path))


@lru_cache(maxsize=4)
def _hashed(path: Path, stamp: object) -> str:
    return hashlib.sha256(_content(path)).hexdigest()
