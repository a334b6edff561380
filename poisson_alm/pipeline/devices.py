"""Where the network runs."""

import torch

from ..config import Config
from ..errors import ConfigError


def network_device(config: Config, default: torch.device | None = None) -> torch.device | None:
    """The device that the config names, if any. "auto" is a GPU where there is one."""
    if config.device is None:
        return default
    kinds = ("cuda", "xpu", "mps", "cpu")
    present = [kind for kind in kinds if getattr(torch, kind).is_available()]
    device = torch.device(present[0] if config.device == "auto" else config.device)
    count = getattr(torch, device.type).device_count() if device.type in present else 0
    if (device.index or 0) >= count:
        raise ConfigError(f"device is {config.device}, and torch finds only {', '.join(present)}")
    return device
