"""From observations to the trained estimate of each."""

from collections.abc import Sequence
from functools import partial
from operator import itemgetter

import torch
import torch.nn.functional as F
from torch import Tensor

from ...config import ObjectiveConfig
from ...multiscale import Observation
from ..flux import with_flux
from .binning import with_bins
from .dispersion import dispersion
from .links import related_runs
from .models import shared_model
from .network import Network
from .patches import around, blended, with_cubes, with_patches
from .patterns import pattern_share
from .signal import Signal, blur, brightening, signal_of
from .spots import with_judged_spots
from .tiles import SIDE_TURNS, TURNS, run_network, run_views

_TRAINED_UP_TO = 1e6  # photons a pixel; at ten times that, the counts stand alone
_SHARPEST = 40.0  # standard deviations off its neighbours' mean: such a pixel keeps its count
_FEWEST_FOR_SIDES = 10  # planes
_STEADY = 0.2  # a change of brightness from plane to plane at which the side views count half
_AGREEING = 0.03  # likewise, a squared local difference between the views over the pixels' variance


def learned_estimates(
    observations: Sequence[Observation],
    wanted: range,
    config: ObjectiveConfig,
    device: torch.device,
) -> list[Tensor]:
    network = shared_model(config.model_file, device)
    images = {}
    for run in related_runs(observations):
        if kept := [at for at, place in enumerate(run) if place in wanted]:
            linked = [observations[place] for place in run]
            for at, image in zip(
                kept, _images(linked, kept, network, config.thorough), strict=True
            ):
                images[run[at]] = with_flux(linked[at], image)
    return [images[place] for place in wanted]


def _images(
    observations: Sequence[Observation], kept: Sequence[int], network: Network, thorough: bool
) -> list[Tensor]:
    """One for each place in `kept`, which may dip below 0. The planes are linked."""
    signals, exposures = zip(*map(signal_of, observations), strict=True)
    signal = Signal(*(torch.cat(parts, dim=1) for parts in zip(*signals, strict=True)))
    del signals
    if (unit := dispersion(observations)) < 1:  # in these units the noise is Poisson's
        scaled = Signal(signal.photons / unit, signal.weight, signal.variance / unit)
        planes = _denoised(scaled, network, thorough) * unit
    else:
        planes = _denoised(signal, network, thorough)
    depth, images = len(observations), []
    for place in kept:
        one = itemgetter((slice(None), slice(place, place + 1)))
        observation, exposure = observations[place], exposures[place]
        own, plane, taken = signal.each(one), one(planes), None
        if depth == 1:
            plane, taken = _with_nonlocal(observation, exposure, own, plane, thorough)
            plane = with_judged_spots(own, plane)
        elif thorough or depth < _FEWEST_FOR_SIDES:  # few planes say less than a pattern
            other, _ = _with_nonlocal(observation, exposure, own, plane, False)
            plane = plane.lerp(other, min(1.0, max(3 / depth, 0.4)))
        images.append(_counts_where_untrained(observation, plane[0, 0].double() / exposure, taken))
    return images


def _denoised(signal: Signal, network: Network, thorough: bool) -> Tensor:
    depth = signal.photons.shape[1]
    if depth < _FEWEST_FOR_SIDES:
        planes = run_network(network, signal, TURNS if thorough else TURNS[:2])
    else:
        views = (TURNS[:4], SIDE_TURNS) if thorough else (TURNS[:1], SIDE_TURNS[:2])
        front, side = run_views(network, signal, *views)
        planes = front.lerp_(side, _side_share(signal, front, side))
        del side
    turns = TURNS[:4] if thorough else TURNS[:1]
    planes = with_bins(signal, planes, partial(run_network, network, turns=turns))
    return (with_patches if depth == 1 else with_cubes)(signal, planes)


def _side_share(signal: Signal, front: Tensor, side: Tensor) -> Tensor:
    """Side views take a stack for as smooth in depth as across, so they blur a decay or a flash."""
    smooth = blur(front.relu(), 1, 2)
    steps = brightening(torch.stack([smooth, torch.ones_like(smooth)]), signal.variance).abs()
    steps = F.max_pool2d(F.pad(steps[..., 0], (0, 0, 1, 1)), (2, 1), 1)[..., None]
    apart = blur(front - side, 1, 2).square_().div_(smooth.add_(signal.variance).add_(1e-3))
    return 0.55 / (1 + (steps / _STEADY) ** 4 + apart.div_(_AGREEING).square_())


def _counts_where_untrained(
    observation: Observation, image: Tensor, taken: Tensor | None
) -> Tensor:
    """Beyond its range, and on the core of a bright star, the network only adds error.

    `taken` is the share of the image that is not the network's.
    """
    counts = observation.counts.clamp(min=1)
    if counts.max() <= _SHARPEST**2 / 4:
        return image
    sharpness = ((counts - blur(counts, 1)) / _SHARPEST).square() / (counts + _SHARPEST**2)
    share = (sharpness * counts / (counts + _SHARPEST**2) - 0.1).clamp(0, 1)
    if taken is not None:
        share *= 1 - taken
    share = share.maximum((counts / _TRAINED_UP_TO).clamp(1, 10).log10())
    return image.lerp(observation.image_for(observation.counts), share)


def _with_nonlocal(
    observation: Observation,
    exposure: Tensor | float,
    signal: Signal,
    image: Tensor,
    thorough: bool,
) -> tuple[Tensor, Tensor | None]:
    """The non-local estimate takes over patterns: the new image, and its share in them.

    If `thorough`, it has a say everywhere, since the two make different errors; but not in the
    dark, where it draws spots.
    """
    share = pattern_share(signal, image, thorough)
    if share is None and not thorough:
        return image, None
    from ..nonlocal_estimate.estimate import nonlocal_estimate

    window = (slice(None),) if share is None or thorough else around(share > 0)
    other = torch.zeros_like(observation.counts)
    other[window] = nonlocal_estimate(observation.cropped(window))
    other = other.mul_(exposure).to(image).view_as(image)
    if thorough:
        light, variance = blur(image, 1, 2).relu(), image.relu() + signal.variance
        image = blended(image, other, 0.3 * light / (light + 0.1), variance)
    return (image if share is None else image.lerp(other, share)), share
