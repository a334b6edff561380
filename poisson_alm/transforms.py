"""torchvision v2 transforms.

They act on images, videos and plain tensors, and pass labels, masks and boxes through.
"""

from typing import Any, Unpack

import PIL.Image
import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from .config import ConfigLike, Settings
from .errors import InputError
from .module import PoissonDenoiser

__all__ = ["Denoise", "PoissonNoise"]


class _ImageTransform(v2.Transform):
    def apply_to(self, image: Tensor) -> Tensor:
        raise NotImplementedError

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, PIL.Image.Image):
            raise InputError("convert PIL images to tensors first, with v2.ToImage()")
        if isinstance(inpt, tv_tensors.Image | tv_tensors.Video):
            return tv_tensors.wrap(self.apply_to(inpt.as_subclass(Tensor)), like=inpt)
        plain = isinstance(inpt, Tensor) and not isinstance(inpt, tv_tensors.TVTensor)
        return self.apply_to(inpt) if plain else inpt


class PoissonNoise(_ImageTransform):
    """A clean image to photon counts, as floats, drawn from torch's global generator.

    Args:
        peak: the expected count at white.
        white: the value that is white. If None, 1 for floats and the dtype's maximum for
            integers, as everywhere in torchvision.

    Examples:
        >>> import torch
        >>> from poisson_alm.transforms import PoissonNoise
        >>> round(float(PoissonNoise(peak=20)(torch.ones(1, 256, 256)).mean()))
        20
    """

    def __init__(self, peak: float, white: float | None = None):
        super().__init__()
        if not 0 < peak < torch.inf or (white is not None and not white > 0):
            raise ValueError(f"peak and white must be positive, not {peak} and {white}")
        self.peak, self.white = peak, white

    def apply_to(self, image: Tensor) -> Tensor:
        whole = not image.is_floating_point() and image.dtype != torch.bool
        white = self.white or (torch.iinfo(image.dtype).max if whole else 1.0)
        rate = (image if image.dtype == torch.float64 else image.float()) * (self.peak / white)
        if not bool((rate.isfinite() & (rate >= 0)).all()):
            raise InputError(
                "a clean image must be finite and non-negative: normalise it afterwards"
            )
        return torch.poisson(rate)


class Denoise(_ImageTransform):
    """A torchvision transform from photon counts to a denoised image in the same units.

    Args:
        config: as for `PoissonDenoiser`.
        **settings: as for `PoissonDenoiser`.

    Examples:
        >>> import torch
        >>> from poisson_alm.transforms import Denoise
        >>> Denoise("fast")(torch.poisson(torch.full((1, 16, 16), 5.0))).shape
        torch.Size([1, 16, 16])
    """

    def __init__(self, config: ConfigLike = "default", **settings: Unpack[Settings]):
        super().__init__()
        self.denoiser = PoissonDenoiser(config, **settings)

    def apply_to(self, image: Tensor) -> Tensor:
        return self.denoiser(image)
