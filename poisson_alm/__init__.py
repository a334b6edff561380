"""Poisson denoising with a certificate that the result does not contradict the photons.

Names load on first use, so that `--help` and a config error never wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

_HOMES = {
    "alm": ("ALMSettings", "ALMTrainer", "AugmentedLagrangianLoss", "Status"),
    "auditing": ("AuditReport", "Region", "audit"),
    "batch.lazy": ("denoise_lazy",),
    "batch.training": ("TrainingReport", "train"),
    "config": ("Config", "load_config"),
    "denoising": ("Result", "denoise", "repair"),
    "errors": ("CheckpointError", "ConfigError", "InputError", "PoissonWarning"),
    "io": ("Image", "read_image", "write_image"),
    "measuring": ("Measurement", "Row", "measure"),
    "module": ("PoissonDenoiser",),
    "multiscale": ("MultiscaleConstraints", "MultiscaleLoss"),
}
_SUBMODULES = ("alm", "datasets", "multiscale", "objectives", "transforms")
__all__ = [name for names in _HOMES.values() for name in names]

if TYPE_CHECKING:
    from .alm import ALMSettings as ALMSettings
    from .alm import ALMTrainer as ALMTrainer
    from .alm import AugmentedLagrangianLoss as AugmentedLagrangianLoss
    from .alm import Status as Status
    from .auditing import AuditReport as AuditReport
    from .auditing import Region as Region
    from .auditing import audit as audit
    from .batch.lazy import denoise_lazy as denoise_lazy
    from .batch.training import TrainingReport as TrainingReport
    from .batch.training import train as train
    from .config import Config as Config
    from .config import load_config as load_config
    from .denoising import Result as Result
    from .denoising import denoise as denoise
    from .denoising import repair as repair
    from .errors import CheckpointError as CheckpointError
    from .errors import ConfigError as ConfigError
    from .errors import InputError as InputError
    from .errors import PoissonWarning as PoissonWarning
    from .io import Image as Image
    from .io import read_image as read_image
    from .io import write_image as write_image
    from .measuring import Measurement as Measurement
    from .measuring import Row as Row
    from .measuring import measure as measure
    from .module import PoissonDenoiser as PoissonDenoiser
    from .multiscale import MultiscaleConstraints as MultiscaleConstraints
    from .multiscale import MultiscaleLoss as MultiscaleLoss


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBMODULES, "__version__"])
