"""The statistics: regions, their likelihood-ratio tests, and the calibration of all at once."""

from .calibration import calibrated_quantile, simulate_quantile
from .constraints import MultiscaleConstraints
from .layers import BoxAverage, summed_area_table
from .observation import Observation
from .regions import RegionSystem
from .stochastic import StochasticLoss
from .training_loss import MultiscaleLoss

__all__ = [
    "BoxAverage",
    "MultiscaleConstraints",
    "MultiscaleLoss",
    "Observation",
    "RegionSystem",
    "StochasticLoss",
    "calibrated_quantile",
    "simulate_quantile",
    "summed_area_table",
]
