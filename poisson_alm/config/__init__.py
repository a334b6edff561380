"""Validated settings. Importing this package does not import torch.

Users' pickles name the sections' classes here, so each stays importable from this module.
"""

from .fields import Count, NonNegative, Number, Positive, Section, Whole, suggestion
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
    CONFIG_VERSION,
    MAP_NAMES,
    PRESETS,
    Config,
    ConstraintsConfig,
    DetectorConfig,
    InputConfig,
    LimitsConfig,
    ObjectiveConfig,
    SolverConfig,
    Version,
)

__all__ = [
    "CONFIG_VERSION",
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
    "Positive",
    "Section",
    "SolverConfig",
    "Version",
    "Whole",
    "anchored",
    "check_version",
    "flat_settings",
    "load_config",
    "merged",
    "suggestion",
    "validated",
    "with_overrides",
]
