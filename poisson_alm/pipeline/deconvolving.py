"""`deconvolve`, and the blurred candidate that `audit` tests when it is given a PSF."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import torch
import torch.nn.functional as F
from torch import Tensor

from .._kernels import lending_threads
from .._progress import Progress, steps
from ..alm import Status
from ..config import ConfigLike, Settings
from ..deconvolution.constraints import blurred
from ..deconvolution.projection import Projection, Tests, project
from ..deconvolution.smoothest import TOLERANCE, smoothest_scene, total_variation
from ..detector import Reading
from ..errors import ConfigError
from ..estimates.deblurring.scene import sharp_scene, with_free_pixels_fitted
from ..multiscale import Observation
from ..multiscale.blur import padding_of
from ..multiscale.findings import examine
from ..notes import Topic
from ..projection import calibrated_tests
from .devices import network_device
from .executor import Chunk, PlaneResult
from .result import ImageOperation, Result, plane_result, result_of
from .stack import Stack


def deconvolve(
    counts: Any,
    psf: Any = None,
    config: ConfigLike = "default",
    *,
    progress: Progress | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """Remove the noise and the blur from photon counts or a camera's values.

    The expected photons are `exposure * (psf convolved with the image) + background`, and the
    image is nowhere negative. The blurred result is tested against the counts. Those tests check
    neither the PSF nor any detail that is finer than it.

    Args:
        counts: as for `denoise`. A 3-D PSF deconvolves the last three axes of an array, or the Z
            axis of an `Image`. A 2-D PSF deconvolves each plane alone.
        psf: an array, an `Image` or a file, of any size, place and sum; a list of those, with one
            for each channel; a Gaussian's full width at half maximum in pixels, or a tuple of
            widths along ([Z,] Y, X); "widefield" or "confocal"; or a dict of the `psf` keys, such
            as `{"na": 1.4, "wavelength": 520, "immersion": "oil", "pixel_size": 0.065}`. None
            leaves it to the config.
        config: "default", "best", "smooth" for the least total variation, or a config on those.
        progress: as for `denoise`.
        **settings: as for `denoise`.

    Returns:
        A `Result`, whose `psf` is the kernel that was used. If no image that passes was found, its
        status is "infeasible", its image is the estimate as it was, and a note names the region.

    Raises:
        ConfigError: a setting is unknown or out of range.
        InputError: the values or the PSF cannot be used; the message names the cause.

    Examples:
        >>> import numpy as np, poisson_alm as pa
        >>> y, x = np.mgrid[-16:16, -16:16]
        >>> star = 2 + 200 * 0.5 ** ((y * y + x * x) / 4)  # four pixels wide at half maximum
        >>> counts = np.random.default_rng(0).poisson(star)
        >>> bool(pa.deconvolve(counts, psf=4.0).image.max() > 3 * counts.max())
        True
    """
    stack = Stack.of_array(counts, config, settings, links=True).with_psf(psf)
    result = result_of(stack, Deconvolve(stack.config, stack.layout.device), progress)
    assert stack.psfs
    kernels = stack.psfs.kernels
    shape = [n for n in kernels.shape[:-2] if n > 1] + list(kernels.shape[-2:])
    return replace(result, psf=kernels.reshape(shape))


@dataclass(frozen=True)
class Deconvolve(ImageOperation):
    """`device` is that of the stack's layout."""

    device: torch.device | None = None

    def __post_init__(self) -> None:
        config = self.config
        if config.objective.kind not in ("learned", "tv") or config.solver.kind == "nadam":
            raise ConfigError(
                "deconvolution has the presets fast, default, best and smooth, and no other"
            )
        if config.padding:
            raise ConfigError("padding must be 0 for deconvolution, which fits the light outside")

    def linking(self, stack: Stack) -> tuple[int | None, bool]:
        return stack.layout.axis, stack.layout.axis is not None

    def __call__(self, chunk: Chunk) -> list[PlaneResult]:
        """Photons -> sharp scene -> projection onto the tests, through the blur -> result."""
        readings, own = chunk.readings, chunk.solved
        psf, config = readings[0].psf, self.config
        assert psf is not None
        calibration = calibrated_tests(readings[0].missing.shape, config.constraints)
        parts, history, status = steps(("scene", "projection"), (12, 1)), [], Status.CONVERGED
        next(parts)
        smooth = config.objective.kind == "tv"
        if smooth:
            with lending_threads():
                tested = [reading.tested for reading in readings]
                state = smoothest_scene(tested, psf, calibration.within, config.solver).state
            scene, history = state.x, state.history
            status = Status.ITERATION_LIMIT if state.status is Status.ITERATION_LIMIT else status
        else:
            seen = [reading.unsaturated(reading.observation) for reading in readings]
            scene = sharp_scene(seen, psf, config.objective, network_device(config, self.device))
            scene *= _flux_factor(seen, blurred(scene, psf))
        next(parts)
        scene = _within(scene, psf, chunk.wanted)

        def rounded(scene: Tensor) -> Tensor:
            for reading, plane in zip(own, _field(scene, psf), strict=True):
                plane.copy_(reading.storage.rounded(plane))
            return scene

        aim = {"aim": (config.solver.tolerance or TOLERANCE) / 10} if smooth else {}
        with lending_threads():
            tested = [reading.tested for reading in own]
            found = project(tested, psf, scene, calibration.within, None, rounded, **aim)
            if found.failed:
                status = Status.INFEASIBLE
                _explain(own, found, calibration.within)
        if status is Status.ITERATION_LIMIT:
            own[0].notes.add(Topic.STATUS, str(status))
        objective = float(total_variation(found.scene)) if smooth else found.distance
        figures = {"objective": objective, "gap": None, "history": [*history, *found.history]}
        planes = zip(own, _field(found.scene, psf), found.violated, strict=True)
        return [
            plane_result(reading, image, calibration, status, violated=violated, **figures)
            for reading, image, violated in planes
        ]


def blurred_candidate(
    readings: Sequence[Reading], wanted: range, images: Sequence[Tensor], tests: Tests | None
) -> Tensor:
    """The wanted planes of a sharp candidate, as the detector would see them.

    A candidate does not say what lies outside the field or at missing pixels. That light is fitted
    to the counts, and then moved to pass the `tests` if there are any and that is possible.
    """
    psf = readings[0].psf
    assert psf is not None
    room = padding_of(psf)
    scene = F.pad(torch.stack([*images])[None], room, "replicate")[0]
    free = F.pad(torch.stack([reading.missing for reading in readings]), room, value=True)
    seen = [reading.unsaturated(reading.observation) for reading in readings]
    scene, free = (
        _within(part, psf, wanted)
        for part in (with_free_pixels_fitted(seen, psf, scene, free), free)
    )
    if tests:
        depth = len(psf) // 2  # another chunk certifies the planes beyond this one's
        free[:depth] = free[len(free) - depth :] = True
        with lending_threads():
            tested = [readings[place].tested for place in wanted]
            scene = project(tested, psf, scene, tests, free).scene
    field = blurred(scene, psf)
    return field.clamp_(min=0) if scene.min() >= 0 else field  # an FFT leaves dust below 0


def _within(scene: Tensor, psf: Tensor, planes: range) -> Tensor:
    return scene[planes.start : planes.stop + len(psf) - 1]


def _field(scene: Tensor, psf: Tensor) -> Tensor:
    return scene[*(slice(n // 2, m - n // 2) for n, m in zip(psf.shape, scene.shape, strict=True))]


def _flux_factor(observations: Sequence[Observation], field: Tensor) -> float:
    """The factor that gives the estimate the photons' flux, as far as it stands above the noise."""
    missing = light = variance = 0.0
    for seen, image in zip(observations, field, strict=True):
        missing += float((seen.counts - seen.expected(image)).sum())
        light += float(seen.expose(image).sum())
        variance += sum(
            float(p.sum()) for p in (seen.background, seen.read_variance) if p is not None
        )
    return max(1 + missing / (light + math.sqrt(variance) + 1e-300), 0.0)


def _explain(readings: Sequence[Reading], found: Projection, tests: Tests) -> None:
    """Name the estimate's worst region in the window that failed, and the likely cause."""
    psf, (planes, rows, columns) = readings[0].psf, found.failed or ()
    assert psf is not None
    field, worst = blurred(found.scene, psf)[planes, rows, columns], []
    for reading, image in zip(readings[planes], field, strict=True):
        seen = reading.tested.cropped((rows, columns))
        for light in (image, torch.zeros_like(image)):
            listed = examine(seen, light, *tests(image.shape), slack=0.0, plane=(), most=20).regions
            regions = [r for r in listed if light is image or r.kind == "too bright"]
            worst += [
                (light is not image, r.significance - r.threshold, r, reading) for r in regions
            ]
    text, reading = (
        "no image was found whose blur fits the counts, so this is the estimate",
        readings[0],
    )
    cause = "the PSF may be too wide, or detector.gain too low"
    if worst:
        outshone, _, region, reading = max(worst, key=lambda entry: entry[:2])
        text += (
            f". It is {region.kind} in the {region.height} x {region.width} pixels at row "
            f"{region.top + rows.start}, column {region.left + columns.start}"
        )
        if outshone:
            cause = "so is the background alone. Check detector.background and detector.offset"
        elif region.kind == "too dim" and region.height * region.width <= 4:
            cause = (
                "that spot is sharper than the PSF. If it is a hot pixel or a cosmic ray, set "
                f"detector.hot_pixels to remove; otherwise {cause}"
            )
    reading.notes.add(Topic.FEASIBILITY, f"{text}: {cause}")
