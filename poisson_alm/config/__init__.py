"""Validated settings. Importing this package does not import torch.

Users' pickles name the sections' classes here, so each stays importable from this module.
"""

from .detector import CAMERA_NAMES, MAP_NAMES, DetectorConfig, PixelValues, map_files
from .fields import Count, NonNegative, Number, Positive, Section, Whole, suggestion
from .files import InputConfig, LimitsConfig, OutputConfig
from .loading import (
    ConfigLike,
    anchored,
    check_version,
    flat_settings,
    load_config,
    merged,
    validated,
    with_overrides,
)
from .sections import (
    PRESETS,
    SHIPPED_MODEL,
    Config,
    ConstraintsConfig,
    ObjectiveConfig,
    SolverConfig,
    StackConfig,
    Version,
)

__all__ = [
    "CAMERA_NAMES",
    "Config",
    "ConfigLike",
    "ConstraintsConfig",
    "Count",
    "DetectorConfig",
    "InputConfig",
    "LimitsConfig",
    "MAP_NAMES",
    "NonNegative",
    "Number",
    "ObjectiveConfig",
    "PRESETS",
    "OutputConfig",
    "PixelValues",
    "Positive",
    "SHIPPED_MODEL",
    "Section",
    "SolverConfig",
    "StackConfig",
    "Version",
    "Whole",
    "anchored",
    "check_version",
    "flat_settings",
    "load_config",
    "map_files",
    "merged",
    "suggestion",
    "validated",
    "with_overrides",
]
