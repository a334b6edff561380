"""Validated settings. Importing this package does not import torch.

Users' pickles name the sections' classes here, so each stays importable from this module.
"""

from .detector import CAMERA_NAMES, MAP_NAMES, DetectorConfig, PixelValues
from .fields import Count, NonNegative, Number, Positive, Section, Whole, suggestion
from .files import InputConfig, LimitsConfig, OutputConfig
from .loading import (
    ConfigLike,
    Settings,
    anchored,
    check_version,
    config_file,
    flat_settings,
    load_config,
    map_files,
    merged,
    nearest_preset,
    nested,
    validated,
    with_files,
    with_overrides,
    with_psf,
    with_settings,
)
from .sections import (
    DEBLURRING_MODEL,
    MOST_MODEL_ERROR,
    PRESETS,
    SHIPPED_MODEL,
    Config,
    ConstraintsConfig,
    ObjectiveConfig,
    SolverConfig,
    StackConfig,
    Version,
)
