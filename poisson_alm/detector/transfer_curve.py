"""Fitting the photon transfer curve directly, to frames that repeat a still scene."""

import math
from dataclasses import replace

import numpy as np

from .blocks import SIDE, BlockStatistics
from .noise_model import Camera, Fit, NoiseCheck, NoiseModel

_SCATTER = math.sqrt(2) / (SIDE - 3)  # of a block's power, over its mean
_LEAST_ERROR = 0.01  # no sensor is more linear than this
_INDEPENDENT = 0.85  # a pixel's share of the variance


def refined(model: NoiseModel, sample: BlockStatistics) -> NoiseModel:
    """With the gain from the frames' differences, and its standard error.

    The model stands if those scatter by more than noise explains, as when the scene moves, or if
    neighbouring pixels share their noise.
    """
    fit = model.fit
    if not (fit and sample.paired and "gain" in model.estimated) or fit.pixel_share < _INDEPENDENT:
        return model
    # A given read noise may hold a fixed pattern, which the frames' differences lack.
    free = _refined(model, fit, sample, False)
    if {"offset", "read_noise"}.intersection(model.estimated) or (
        free.fit or fit
    ).gain_error < 0.05:
        return free
    return _refined(model, fit, sample, True)


def _refined(model: NoiseModel, fit: Fit, sample: BlockStatistics, is_pinned: bool) -> NoiseModel:
    """A curve that `is_pinned` goes through the model's offset and read noise."""
    gain, offset, read_noise = model.camera
    level, power = sample.stored_level, sample.unit**2 * sample.power[:, 1].astype(np.float64)
    terms = np.column_stack([level - offset, np.ones_like(level)])[:, : 2 - is_pinned]
    expected, kept = np.maximum(power, power.mean() / 100), np.ones(len(level), bool)
    for _ in range(6):  # iteratively reweighted least squares, without the outliers
        design = terms[kept] / expected[kept, None]
        line = np.linalg.lstsq(design, (power - read_noise**2)[kept] / expected[kept])[0]
        expected = np.maximum(terms @ line + read_noise**2, power.mean() / 100)
        misfit = power / expected - 1
        kept = np.abs(misfit) < max(4 * _SCATTER, np.quantile(np.abs(misfit), 0.8))
    scatter = float(misfit[kept].std())
    if not line[0] > 0 or scatter > 1.6 * _SCATTER or misfit[kept].size < 8:
        return model
    error = math.hypot(
        scatter * np.linalg.pinv(design.T @ design)[0, 0] ** 0.5 / line[0], _LEAST_ERROR
    )
    if error > fit.gain_error:
        return model
    gain, rest = float(line[0]), 0.0 if is_pinned else float(line[1])
    if "offset" in model.estimated:
        offset -= rest / gain
    elif "read_noise" in model.estimated:
        read_noise = math.sqrt(max(read_noise**2 + rest, 0))
    camera = Camera(gain, offset, read_noise)
    variance_error = math.hypot(scatter / math.sqrt(kept.sum()), _LEAST_ERROR)
    fit = fit._replace(camera=camera, gain_error=error, variance_error=variance_error)
    return replace(model, camera=camera, check=NoiseCheck.PASSED, doubted=False, fit=fit)
