"""Fitting the lamp, the offset and the PSF where the counts contradict the stated ones."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F

from .._kernels import lending_threads
from ..alm.trainer import own_mode
from ..deconvolution import lamp
from ..deconvolution.allowance import LADDER
from ..deconvolution.refining import Refined, refined, tried
from ..deconvolution.trial import Trial, crop_for
from ..detector import Detector, channels
from ..detector.arrays import Index
from ..errors import naming
from ..io.source import lanes
from ..multiscale import Observation
from ..optics.families import Family
from .stack import Stack

_BLOCK = 8  # pixels on a side
_GAUSSIAN = 4.0  # photons, from which their noise could have passed for read noise
_LEAST_FLICKER, _MOST_FLICKER = 0.003, 0.06  # what varies more from plane to plane is the scene
_HELPS = 0.85  # of the cost; a fitted lamp or offset must leave less than this


class _Fit(NamedTuple):
    refined: Refined
    flickers: bool
    lowered: bool


def fitted(stack: Stack) -> Stack:
    """Each channel is fitted once, on a crop. `psf.fit` false keeps all as it was stated."""
    assert stack.psfs
    psfs, detector, leading = stack.psfs, stack.detector, stack.layout.leading
    header, stated = stack.layout.header, psfs.kernels.shape[:-3]
    own = [a for a, n in enumerate(stated) if n > 1 or (header and a in header.channel_axes)]
    shape = tuple(n if axis in own and axis != psfs.depth else 1 for axis, n in enumerate(leading))
    kernels = np.array(np.broadcast_to(psfs.kernels, (*shape, *psfs.kernels.shape[-3:])))
    numbers = np.broadcast_to(np.arange(len(psfs.families)).reshape(stated), shape)
    errors, brightness, lines = np.zeros(shape), np.ones(leading), []
    for channel in np.ndindex(shape):
        family, every = psfs.families[numbers[channel]], lanes(leading, psfs.depth)
        runs = [run for run in every if all(run[0][a] == channel[a] for a in own if shape[a] > 1)]
        if stack.layout.is_alpha(runs[0][0]):
            continue
        run = runs[len(runs) // 2]
        with own_mode(), torch.no_grad():
            fit, said = _fit(stack, detector, run, family), []
        kernels[channel] = family.kernel(fit.refined.changes)
        if fit.refined.changes or fit.refined.is_contradicted:
            errors[channel] = max(fit.refined.misfit.share, LADDER[1])
        if fit.flickers:
            for planes in runs:
                brightness[*zip(*planes, strict=True)] = _flicker(_blocks(stack, detector, planes))
            spread = np.std([brightness[index] for index in run])
            said.append(f"each plane's brightness, which varies by {spread:.1%}")
        if fit.lowered:
            detector = _lowered(detector, run)
            said.append("the offset")
        if fit.refined.changes:
            said.append(f"the PSF, with {family.described(fit.refined.changes)}")
        name = stack.plane_name(channel, [axis for axis in own if shape[axis] > 1])
        lines += [f"fitted{name and ' for '}{name}: {'; '.join(said)}"] if said else []
    psfs = psfs._replace(
        kernels=kernels, descriptions=[*psfs.descriptions, *lines], fitted=bool(lines)
    )
    detector = replace(detector, psfs=kernels, brightness=brightness, model_errors=errors)
    return replace(stack, psfs=psfs, surveyed=detector)


def _fit(stack: Stack, detector: Detector, run: list[Index], family: Family) -> _Fit:
    blocks = _blocks(stack, detector, run)
    size, binning = crop_for(family.stated)
    depths, window = _crop(blocks[0], size)

    def trial(detector: Detector) -> Trial:
        return Trial(
            [_seen(stack, detector, index).cropped(window) for index in run[depths]], binning
        )

    chosen = trial(detector)
    best, flickers, lowered = tried(chosen, family, {}), False, False
    if not stack.config.psf.fit:
        return _Fit(best, False, False)
    factors = _flicker(blocks) if best.is_contradicted else np.ones(len(run))
    if _LEAST_FLICKER < factors.std() < _MOST_FLICKER:
        brightness = np.ones(stack.layout.leading)
        brightness[*zip(*run, strict=True)] = factors
        lit = replace(detector, brightness=brightness)
        other = trial(lit)
        found = tried(other, family, {})
        if found.cost < _HELPS * best.cost:
            detector, chosen, best, flickers = lit, other, found, True
    lower = _lowered(detector, run) if best.is_contradicted else detector
    if lower is not detector:
        other = trial(lower)
        found = tried(other, family, {})
        if found.cost < _HELPS * best.cost:
            chosen, best, lowered = other, found, True
    return _Fit(refined(chosen, family, best), flickers, lowered)


def _seen(stack: Stack, detector: Detector, index: Index) -> Observation:
    with naming(name := stack.plane_name(index)), lending_threads():
        reading = detector.read(index, stack.read(index), torch.float64, name)
    return reading.unsaturated(reading.observation)


def _blocks(stack: Stack, detector: Detector, run: Sequence[Index]) -> np.ndarray:
    """(2, planes, rows, columns): each block's light for its exposure, and the variance of that."""
    found = []
    for seen in (_seen(stack, detector, index) for index in run):
        zero = torch.zeros_like(seen.counts)
        variance = seen.counts + (zero if seen.read_variance is None else seen.read_variance)
        parts = (seen.counts - seen.expected(zero), variance, seen.expose(zero + 1))
        light, variance, exposure = F.avg_pool2d(torch.stack(parts), _BLOCK, ceil_mode=True)
        scale = (seen.mean_exposure / exposure).nan_to_num(0, 0).clamp(max=10) * _BLOCK**2
        found.append(torch.stack([light * scale, variance.relu() * scale**2 / _BLOCK**2]))
    return torch.stack(found, 1).cpu().numpy()


def _flicker(blocks: np.ndarray) -> np.ndarray:
    light, variance = blocks.reshape(*blocks.shape[:2], -1)
    return lamp.flicker(light, variance)


def _crop(light: np.ndarray, size: Sequence[int]) -> tuple[slice, tuple[slice, ...]]:
    """The planes and the window in which the blocks' light varies most beside its noise."""
    roots = torch.from_numpy(light).relu().sqrt()[None]
    sides = np.minimum(np.floor_divide(size, (1, _BLOCK, _BLOCK)), light.shape).tolist()
    means, squares = F.avg_pool3d(torch.cat([roots, roots**2]), sides, 1)
    corner = np.unravel_index(int((squares - means**2).argmax()), means.shape)
    starts = np.multiply(corner, (1, _BLOCK, _BLOCK)).tolist()
    depths, *window = (slice(at, at + length) for at, length in zip(starts, size, strict=True))
    return depths, tuple(window)


def _lowered(detector: Detector, run: Sequence[Index]) -> Detector:
    """With the lowest offset that gives the same noise, if the offset was estimated.

    The data fix only the sum of the read noise's variance and that of the light at the dark level.
    """
    key = channels.channel_of(run[0], detector.shared)
    channel = detector.channels.get(key)
    if not channel or not {"offset", "read_noise"} <= {*channel.model.estimated}:
        return detector
    gain, offset, read_noise = camera = channel.model.camera
    if (read_noise / gain) ** 2 < _GAUSSIAN:
        return detector
    camera = camera._replace(offset=offset - 0.96 * read_noise**2 / gain, read_noise=read_noise / 5)
    channel = channel._replace(model=replace(channel.model, camera=camera))
    return replace(detector, channels=detector.channels | {key: channel})
