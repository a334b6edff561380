"""Poisson denoising with a certificate that the result does not contradict the photons.

The public names are in `__init__.pyi`. They load on first use, so that `--help` and a config error
never wait for torch.
"""

import sys

import lazy_loader

from ._version import __version__ as __version__

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
_OTHERS = {"__version__", "alm", "datasets", "multiscale", "objectives", "transforms"}
__all__ = [name for name in _names if name not in _OTHERS]

# Pickles from earlier releases look for public names in these modules.
for _former in ("auditing", "denoising", "solving", "solving.result"):
    sys.modules[f"{__name__}.{_former}"] = sys.modules[__name__]
