"""`deconvolve`, and the blurred candidate that `audit` tests when it is given a PSF."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, Unpack

import torch
import torch.nn.functional as F
from torch import Tensor

from .._kernels import lending_threads
from .._progress import Progress, steps
from ..alm import Status
from ..config import ConfigLike, Settings
from ..deconvolution.allowance import LADDER, allowing, distrusted, least_passing, nearly_passes
from ..deconvolution.causes import cause_of
from ..deconvolution.constraints import blurred
from ..deconvolution.projection import Projection, Tests, project
from ..deconvolution.smoothest import TOLERANCE, smoothest_scene, total_variation
from ..detector import Reading
from ..errors import ConfigError
from ..estimates.deblurring.scene import levelled, sharp_scene, with_free_pixels_fitted
from ..io.sky import Sky, sky_of
from ..multiscale import Observation
from ..multiscale.blur import padding_of
from ..multiscale.findings import Region
from ..notes import Notes, Topic
from ..projection import calibrated_tests
from .devices import network_device
from .executor import Chunk, PlaneResult
from .instrument import fitted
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
    neither the PSF nor any detail that is finer than it. Where the counts contradict the stated PSF
    or an even lamp, those are fitted first.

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
        A `Result`, whose `psf` is the kernel that was used, and whose `model_error` is the share of
        the light that the tests allowed for. If no image that passes was found, its status is
        "infeasible", its image is the estimate as it was, and a note names the region.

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
    stack = fitted(stack)
    result = result_of(stack, Deconvolve.of(stack), progress)
    assert stack.psfs
    kernels = stack.psfs.kernels
    shape = [n for n in kernels.shape[:-2] if n > 1] + list(kernels.shape[-2:])
    return replace(result, psf=kernels.reshape(shape))


@dataclass(frozen=True)
class Deconvolve(ImageOperation):
    """`device` is that of the stack's layout, and `sky` names places in messages."""

    device: torch.device | None = None
    sky: Sky | None = None

    @classmethod
    def of(cls, stack: Stack) -> "Deconvolve":
        header = stack.layout.header
        return cls(stack.config, stack.layout.device, sky_of(header, Notes()) if header else None)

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
        parts, tests = steps(("scene", "projection"), (12, 1)), calibration.within
        next(parts)
        scene, history, status = self._estimate(readings, psf, tests)
        next(parts)
        scene = _within(scene, psf, chunk.wanted)

        def rounded(scene: Tensor) -> Tensor:
            for reading, plane in zip(own, _field(scene, psf), strict=True):
                plane.copy_(reading.storage.rounded(plane))
            return scene

        def projected(planes: list[Observation]) -> Projection:
            return project(planes, psf, scene, tests, None, rounded, **aim)

        smooth, tested = config.objective.kind == "tv", [reading.tested for reading in own]
        aim = {"aim": (config.solver.tolerance or TOLERANCE) / 10} if smooth else {}
        with lending_threads():
            is_far_off = not nearly_passes(tested, blurred(scene, psf), tests, LADDER[-2])
        if is_far_off and not smooth:
            scene = levelled([one.unsaturated(one.observation) for one in own], psf, scene)
        with lending_threads():
            if isinstance(share := config.constraints.model_error, float):
                found = projected(allowing(tested, share))
            else:
                share, found = least_passing(tested, blurred(scene, psf), tests, projected)
            if found.failed:
                status = Status.INFEASIBLE
                found = self._explained(chunk, allowing(tested, share), found, tests)
        if status is Status.ITERATION_LIMIT:
            own[0].notes.add(Topic.STATUS, str(status))
        objective = float(total_variation(found.scene)) if smooth else found.distance
        figures = {"objective": objective, "gap": None, "history": [*history, *found.history]}
        planes = zip(own, _field(found.scene, psf), found.violated, strict=True)
        return [
            plane_result(one, image, calibration, status, violated=n, model_error=share, **figures)
            for one, image, n in planes
        ]

    def _estimate(
        self, readings: Sequence[Reading], psf: Tensor, tests: Tests, background: float = 1.0
    ) -> tuple[Tensor, Sequence[dict[str, float]], Status]:
        """With this share of the `background`."""
        config, given = self.config, self.config.constraints.model_error
        share = given if isinstance(given, float) else readings[0].observation.model_error
        if config.objective.kind == "tv":
            tested = allowing(
                [reading.tested for reading in readings], share if given else min(share, LADDER[-1])
            )
            with lending_threads():
                state = smoothest_scene(tested, psf, tests, config.solver).state
            stopped = state.status is Status.ITERATION_LIMIT
            return state.x, state.history, state.status if stopped else Status.CONVERGED
        seen = allowing([reading.unsaturated(reading.observation) for reading in readings], share)
        if background < 1:
            seen = [
                one.mapped(lambda name, x: background * x if name == "background" else x)
                for one in seen
            ]
        trusted, device = [*map(distrusted, seen)], network_device(config, self.device)
        scene = sharp_scene(trusted, psf, config.objective, device)
        return scene * _flux_factor(seen, blurred(scene, psf)), (), Status.CONVERGED

    def _explained(
        self, chunk: Chunk, planes: list[Observation], found: Projection, tests: Tests
    ) -> Projection:
        """Under too bright a background the picture would have holes, so it is made with less."""
        psf = chunk.readings[0].psf
        assert psf is not None
        cause = cause_of(planes, blurred(found.scene, psf), tests)
        place = _place(cause.region, self.sky) if cause.region else ""
        chunk.solved[cause.plane].notes.add(Topic.FEASIBILITY, cause.message(place))
        if not (cause.is_background and cause.region):
            return found
        scene = self._estimate(
            chunk.readings, psf, tests, cause.region.observed / cause.region.expected
        )[0]
        return found._replace(scene=_within(scene, psf, chunk.wanted))


def _place(region: Region, sky: Sky | None) -> str:
    text = f"row {region.top}, column {region.left}"
    if not sky:
        return text
    middle = SimpleNamespace(y=region.top + region.height / 2, x=region.left + region.width / 2)
    [(longitude, latitude)] = sky.degrees([middle])
    return f"{text} ({sky.names[0]} {longitude:.2f}, {sky.names[1]} {latitude:.2f})"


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
