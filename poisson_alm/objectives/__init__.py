"""What is minimised: modules that map an (H, W) image to a number."""

from .distance import L2, Distance
from .sobolev import Sobolev
from .total_variation import TotalVariation
from .wavelet import WaveletL1

__all__ = ["L2", "Distance", "Sobolev", "TotalVariation", "WaveletL1"]
