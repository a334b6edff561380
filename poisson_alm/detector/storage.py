"""From an image in photons back to stored values."""

from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor


@dataclass(frozen=True)
class Storage:
    """An image u is handed back as gain * u + offset, in `dtype`.

    The gain and the offset are numbers or (H, W) maps, finite also at missing pixels.
    """

    dtype: torch.dtype = torch.float32
    gain: Any = 1.0
    offset: Any = 0.0

    def padded(self, width: int) -> "Storage":
        """For an image with a border, which is never handed back."""

        def pad(values: float | Tensor, fill: float) -> float | Tensor:
            return F.pad(values, (width,) * 4, value=fill) if isinstance(values, Tensor) else values

        return (
            replace(self, gain=pad(self.gain, 1.0), offset=pad(self.offset, 0.0)) if width else self
        )

    def store(self, image: Tensor) -> Tensor:
        return (image * self.gain + self.offset).to(self.dtype)

    def load(self, stored: Tensor) -> Tensor:
        return (stored.double() - self.offset) / self.gain

    def rounded(self, image: Tensor, direction: int = 0) -> Tensor:
        """The nearest image that survives `store`; or the nearest above (+1) or below (-1)."""
        stored = self.store(image)
        if direction:
            wrong_side = (self.load(stored) - image) * direction < 0
            beyond = stored.nextafter(stored.new_tensor(direction * torch.inf))
            stored = torch.where(wrong_side, beyond, stored)
        return self.load(stored)

    def spacing(self, image: Tensor) -> Tensor:
        """About the distance between neighbouring stored values, in the image's units."""
        return torch.finfo(self.dtype).eps * (image + self.offset / self.gain).abs()
