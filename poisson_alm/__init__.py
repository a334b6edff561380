"""Poisson denoising with a certificate that the result does not contradict the photons.

Names load on first use, so that `--help` and a config error never wait for torch.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__ as __version__

_HOMES = {
    "alm": ("ALMSettings", "ALMTrainer", "AugmentedLagrangianLoss", "Status"),
    "config": ("Config", "load_config"),
    "errors": ("CheckpointError", "ConfigError", "InputError", "PoissonWarning"),
    "files.runner": ("deconvolve_files", "denoise_files"),
    "files.training": ("TrainingReport", "train"),
    "io": ("Image", "read_image", "write_image"),
    "module": ("PoissonDenoiser",),
    "network": ("DenoisingNetwork",),
    "multiscale": ("MultiscaleConstraints", "MultiscaleLoss"),
    "pipeline.auditing": ("AuditReport", "Region", "audit"),
    "pipeline.calibrating": ("Calibration", "calibrate"),
    "pipeline.deconvolving": ("deconvolve",),
    "pipeline.denoising": ("Result", "denoise", "repair"),
    "pipeline.lazy": ("deconvolve_lazy", "denoise_lazy"),
    "pipeline.measuring": ("Measurement", "Row", "measure"),
}
_SUBMODULES = ("alm", "datasets", "multiscale", "objectives", "transforms")
__all__ = [name for names in _HOMES.values() for name in names]

# Pickles from earlier releases look for public names in these modules.
for _former in ("auditing", "denoising", "solving", "solving.result"):
    sys.modules[f"{__name__}.{_former}"] = sys.modules[__name__]

if TYPE_CHECKING:
    from .alm import ALMSettings as ALMSettings
    from .alm import ALMTrainer as ALMTrainer
    from .alm import AugmentedLagrangianLoss as AugmentedLagrangianLoss
    from .alm import Status as Status
    from .config import Config as Config
    from .config import load_config as load_config
    from .errors import CheckpointError as CheckpointError
    from .errors import ConfigError as ConfigError
    from .errors import InputError as InputError
    from .errors import PoissonWarning as PoissonWarning
    from .files.runner import deconvolve_files as deconvolve_files
    from .files.runner import denoise_files as denoise_files
    from .files.training import TrainingReport as TrainingReport
    from .files.training import train as train
    from .io import Image as Image
    from .io import read_image as read_image
    from .io import write_image as write_image
    from .module import PoissonDenoiser as PoissonDenoiser
    from .multiscale import MultiscaleConstraints as MultiscaleConstraints
    from .multiscale import MultiscaleLoss as MultiscaleLoss
    from .network import DenoisingNetwork as DenoisingNetwork
    from .pipeline.auditing import AuditReport as AuditReport
    from .pipeline.auditing import Region as Region
    from .pipeline.auditing import audit as audit
    from .pipeline.calibrating import Calibration as Calibration
    from .pipeline.calibrating import calibrate as calibrate
    from .pipeline.deconvolving import deconvolve as deconvolve
    from .pipeline.denoising import Result as Result
    from .pipeline.denoising import denoise as denoise
    from .pipeline.denoising import repair as repair
    from .pipeline.lazy import deconvolve_lazy as deconvolve_lazy
    from .pipeline.lazy import denoise_lazy as denoise_lazy
    from .pipeline.measuring import Measurement as Measurement
    from .pipeline.measuring import Row as Row
    from .pipeline.measuring import measure as measure


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBMODULES, "__version__"])
