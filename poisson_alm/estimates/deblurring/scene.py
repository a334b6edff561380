"""The estimate of a whole scene, tile by tile.

A scene is the observed field with a margin of the PSF's radius, from which light reaches it too.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._memory import release_freed_blocks
from ..._progress import steps
from ...config import DEBLURRING_MODEL, ObjectiveConfig
from ...errors import InputError
from ...multiscale import Observation
from ...multiscale.blur import radii_of
from ..learned.inference import run_network
from ..learned.models import shared_model
from ..learned.signal import Signal, signal_of, stacked
from ..tiles import Tiling, Window, grown, in_tiles
from .fits import Fitter
from .network import DeblurringNetwork

_LEVELLING_STEPS = 30
_VOXELS = 11_000_000  # in a tile with half its margins, which take about half as much memory
_BRIGHTEST = 2e6  # photons; brighter counts are scaled down to this, into the trained range
_FLIPS = ((), (-3, -2, -1), (-3, -1), (-2,))


def _tiling(shape: Sequence[int], psf: Tensor) -> Tiling:
    deep, *wide = radii_of(psf)
    overlap = 8 * min(max(wide) // 4 + 4, 12)
    side = math.isqrt(_VOXELS // (min(shape[0], 96) + deep)) - max(wide)
    return ((96, 32), *[(8 * max(min(side, 1280) // 8, 3 * overlap // 8), overlap)] * 2)


def signal_in_units(planes: Sequence[Observation]) -> tuple[Signal, float]:
    """The signal of x = unit * image, and that unit. Unlike the denoiser's, it is one number."""
    exposure = max(plane.mean_exposure for plane in planes)
    shrunk = max(1.0, max(float(plane.counts.max()) for plane in planes) / _BRIGHTEST)
    parts = []
    for plane in planes:
        (photons, weight, variance), smooth = signal_of(plane)
        weight = (weight * (smooth / exposure)).float()
        parts.append(Signal(photons / shrunk, weight, variance / shrunk**2))
    return stacked(parts), exposure / shrunk


def sharp_scene(
    observations: Sequence[Observation],
    psf: Tensor,
    config: ObjectiveConfig,
    device: torch.device | None = None,
) -> Tensor:
    """A float64 scene that is nowhere negative. `psf` has the shape (d, h, w)."""
    home, shape = observations[0].counts.device, (len(observations), *observations[0].counts.shape)
    device = device or home
    denoiser = shared_model(config.model_file, device)
    network = shared_model(DEBLURRING_MODEL, device, DeblurringNetwork)

    def tile(window: Window) -> Tensor:
        planes = [plane.cropped(window[1:]) for plane in observations[window[0]]]
        signal, unit = signal_in_units(planes)
        signal = signal.each(lambda part: part.to(device))
        flips = _FLIPS[: 4 if config.thorough else 1]
        parts = steps([(), *flips], [1, *[5] * len(flips)])
        next(parts)
        denoised = run_network(denoiser, signal)
        total: Tensor | float = 0.0
        for flip in parts:
            release_freed_blocks(denoised.numel())
            flipped = Signal(*(part.flip(flip) for part in signal))
            fitter = Fitter(flipped, psf.to(denoised).flip(flip)[None])
            total += network.scene(fitter, denoised.flip(flip))[0].flip(flip).to(home)
        return torch.as_tensor(total).double() / (unit * len(flips))

    scene = in_tiles(tile, shape, _tiling(shape, psf), radii_of(psf))
    if not scene.isfinite().all():
        raise InputError("the network's output is not finite: objective.model may be damaged")
    return scene


def with_free_pixels_fitted(
    observations: Sequence[Observation], psf: Tensor, scene: Tensor, free: Tensor
) -> Tensor:
    """Richardson-Lucy steps on the `free` pixels of a scene, which a candidate does not give."""
    shape, radii = (len(observations), *observations[0].counts.shape), radii_of(psf)

    def tile(window: Window) -> Tensor:
        start, moves = scene[grown(window, radii)], free[grown(window, radii)]
        if not moves.any():
            return start
        signal, unit = signal_in_units(
            [plane.cropped(window[1:]) for plane in observations[window[0]]]
        )
        fitter = Fitter(signal, psf.to(signal.photons)[None])
        return fitter.completed((unit * start).float()[None], moves[None], 60)[0].double() / unit

    return in_tiles(tile, shape, _tiling(shape, psf), radii).where(free, scene)


def levelled(observations: Sequence[Observation], psf: Tensor, scene: Tensor) -> Tensor:
    """Without the broad errors that the network makes in data unlike its training's."""
    shape, radii = (len(observations), *observations[0].counts.shape), radii_of(psf)

    def tile(window: Window) -> Tensor:
        planes = [plane.cropped(window[1:]) for plane in observations[window[0]]]
        signal, unit = signal_in_units(planes)
        start = (unit * scene[grown(window, radii)]).float()[None]
        fitter = Fitter(signal, psf.to(signal.photons)[None])
        return fitter.levelled(start, _LEVELLING_STEPS)[0].double() / unit

    return in_tiles(tile, shape, _tiling(shape, psf), radii)
