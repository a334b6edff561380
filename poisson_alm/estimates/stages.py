"""The estimate, as a list of named stages. `switched_off` shows what each of them earns."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from .._progress import steps
from ..config import ObjectiveConfig
from ..errors import InputError
from ..multiscale import Observation
from .flux import with_flux
from .learned.binning import with_bins
from .learned.dispersion import dispersion
from .learned.events import with_events
from .learned.links import related_runs
from .learned.models import shared_model
from .learned.network import Network
from .learned.patches import around, blended, with_cubes, with_patches
from .learned.patterns import pattern_share
from .learned.signal import Signal, blur, brightening, signal_of, stacked
from .learned.spots import with_judged_spots
from .learned.tiles import AUGMENTATIONS, SIDE_VIEWS, Augmentation, run_network, run_views

_TRAINED_UP_TO = 1e6  # photons a pixel; at ten times that, the counts stand alone
_SHARPEST = 40.0  # standard deviations off its neighbours' mean: such a pixel keeps its count
_FEWEST_FOR_SIDES = 10  # planes
_STEADY = 0.2  # a change of brightness from plane to plane at which the side views count half
_AGREEING = 0.03  # likewise, a squared local difference between the views over the pixels' variance

_switched_off: ContextVar[frozenset[str]] = ContextVar("stages", default=frozenset())


@dataclass
class StackDraft:
    """Linked planes on their way to an estimate. `signal` and `image` are in photons / `unit`."""

    observations: Sequence[Observation]
    network: Network
    thorough: bool
    signal: Signal
    image: Tensor
    unit: float = 1.0
    front: Sequence[Augmentation] = AUGMENTATIONS[:1]
    sides: Sequence[Augmentation] = ()


@dataclass
class PlaneDraft:
    """One of `depth` linked planes. The signal's mean is `exposure` times `image`.

    `taken` is the share of the image that the non-local estimate has taken over.
    """

    observation: Observation
    depth: int
    thorough: bool
    signal: Signal
    exposure: Tensor | float
    image: Tensor
    taken: Tensor | None = None

    @property
    def exposed(self) -> Tensor:
        """The image as the network gives it."""
        return (self.image * self.exposure).float()[None, None]

    @exposed.setter
    def exposed(self, values: Tensor) -> None:
        self.image = values[0, 0].double() / self.exposure


def _dead_time(draft: StackDraft) -> None:
    """Rescale counts that have less noise than Poisson's to the units in which they have that."""
    if (unit := dispersion(draft.observations)) < 1:
        photons, weight, variance = draft.signal
        draft.unit, draft.signal = unit, Signal(photons / unit, weight, variance / unit)


def _side_views(draft: StackDraft) -> None:
    """Let the network see a deep stack's XZ and YZ planes too."""
    if len(draft.observations) >= _FEWEST_FOR_SIDES:
        draft.sides = SIDE_VIEWS if draft.thorough else SIDE_VIEWS[:2]


def _augmentation(draft: StackDraft) -> None:
    """Average the network over mirrored and shifted copies. Side views count among those."""
    draft.front = AUGMENTATIONS[: (8 if draft.thorough else 2) // (2 if draft.sides else 1)]


def _network(draft: StackDraft) -> None:
    views = filter(None, (draft.front, draft.sides))
    draft.image, *sides = run_views(draft.network, draft.signal, *views)
    if not draft.image.isfinite().all():
        raise InputError("the network's output is not finite: objective.model may be damaged")
    for side in sides:
        draft.image.lerp_(side, _side_weight(draft.signal, draft.image, side))


def _side_weight(signal: Signal, front: Tensor, side: Tensor) -> Tensor:
    """Side views take a stack for as smooth in depth as across, so they blur a decay or a flash."""
    smooth = blur(front.relu(), 1, 2)
    jumps = brightening(torch.stack([smooth, torch.ones_like(smooth)]), signal.variance).abs()
    jumps = F.max_pool2d(F.pad(jumps[..., 0], (0, 0, 1, 1)), (2, 1), 1)[..., None]
    apart = blur(front - side, 1, 2).square_().div_(smooth.add_(signal.variance).add_(1e-3))
    return 0.55 / (1 + (jumps / _STEADY) ** 4 + apart.div_(_AGREEING).square_())


def _binning(draft: StackDraft) -> None:
    network = partial(run_network, draft.network, group=AUGMENTATIONS[: 4 if draft.thorough else 1])
    draft.image = with_bins(draft.signal, draft.image, network)


def _patches(draft: StackDraft) -> None:
    filtered = with_patches if len(draft.observations) == 1 else with_cubes
    draft.image = filtered(draft.signal, draft.image)


def _events(draft: StackDraft) -> None:
    if len(draft.observations) > 1:
        draft.image = with_events(draft.signal, draft.image)


def _patterns(draft: PlaneDraft) -> None:
    """The non-local estimate takes over patterns; in a short stack it helps more than neighbours.

    For a `thorough` plane it has a weight everywhere, since the two make different errors; but not
    in the dark, where it draws spots.
    """
    if draft.depth >= _FEWEST_FOR_SIDES and not draft.thorough:
        return
    image, everywhere = draft.exposed, draft.thorough and draft.depth == 1
    share = pattern_share(draft.signal, image, everywhere)
    if share is None and not everywhere:
        return
    window = (slice(None),) if share is None or everywhere else around(share > 0)
    other = torch.zeros_like(draft.image)
    other[window] = _nonlocal(draft.observation.cropped(window))
    other = other.mul_(draft.exposure).to(image).view_as(image)
    if everywhere:
        light, variance = blur(image, 1, 2).relu(), image.relu() + draft.signal.variance
        image = blended(image, other, 0.3 * light / (light + 0.1), variance)
    if share is not None:
        image = image.lerp(other, share * min(1.0, max(3 / draft.depth, 0.4)))
    draft.exposed, draft.taken = image, share if draft.depth == 1 else None


def _spots(draft: PlaneDraft) -> None:
    if draft.depth == 1:
        draft.exposed = with_judged_spots(draft.signal, draft.exposed)


def _bright_pixels(draft: PlaneDraft) -> None:
    """Keep the counts beyond the network's range and on a bright star's core, where it errs."""
    observation, counts = draft.observation, draft.observation.counts.clamp(min=1)
    if counts.max() <= _SHARPEST**2 / 4:
        return
    sharpness = ((counts - blur(counts, 1)) / _SHARPEST).square() / (counts + _SHARPEST**2)
    share = (sharpness * counts / (counts + _SHARPEST**2) - 0.1).clamp(0, 1)
    if draft.taken is not None:
        share *= 1 - draft.taken
    share = share.maximum((counts / _TRAINED_UP_TO).clamp(1, 10).log10())
    draft.image = draft.image.lerp(observation.image_for(observation.counts), share)


def _flux(draft: PlaneDraft) -> None:
    draft.image = with_flux(draft.observation, draft.image)


# In order. A stack's stages come with their rough shares of the time, for the progress.
STACK_STAGES: dict[str, tuple[Callable[[StackDraft], None], float]] = {
    "dead time": (_dead_time, 0),
    "side views": (_side_views, 0),
    "augmentation": (_augmentation, 0),
    "network": (_network, 0.7),
    "binning": (_binning, 0.1),
    "patches": (_patches, 0.2),
    "events": (_events, 0),
}
PLANE_STAGES: dict[str, Callable[[PlaneDraft], None]] = {
    "patterns": _patterns,
    "spots": _spots,
    "bright pixels": _bright_pixels,
    "flux": _flux,
}
STAGES = ("scene cuts", *STACK_STAGES, *PLANE_STAGES)
_NOT_FAST = frozenset({"side views", "augmentation", "binning", "patches", "patterns"})


@contextmanager
def switched_off(*names: str) -> Iterator[None]:
    """Leave these `STAGES` out of the estimates that this thread makes."""
    if unknown := set(names) - set(STAGES):
        raise ValueError(f"no stage is named {unknown.pop()!r}: choose from {', '.join(STAGES)}")
    token = _switched_off.set(frozenset(names))
    try:
        yield
    finally:
        _switched_off.reset(token)


def estimate(
    observations: Sequence[Observation],
    wanted: range,
    config: ObjectiveConfig,
    device: torch.device | None = None,
) -> list[Tensor]:
    """A non-negative float64 image for each wanted plane, which draws on its neighbours.

    The network runs on `device`, or else where the observations are.
    """
    if config.kind == "nonlocal":
        return [_nonlocal(observations[place]) for place in wanted]
    network = shared_model(config.model_file, device or observations[0].counts.device)
    off, images = _switched_off.get() | (_NOT_FAST if config.fast else set()), {}
    runs = [[*range(len(observations))]] if "scene cuts" in off else related_runs(observations)
    runs = [run for run in runs if any(place in wanted for place in run)]
    for run in steps(runs, map(len, runs)):
        linked = [observations[place] for place in run]
        signals, exposures = zip(*map(signal_of, linked), strict=True)
        signal = stacked(signals)
        del signals
        stack = StackDraft(linked, network, config.thorough, signal, signal.photons)
        stages = dict(stage for name, stage in STACK_STAGES.items() if name not in off)
        for stage in steps(list(stages), stages.values()):
            stage(stack)
        for at in (at for at, place in enumerate(run) if place in wanted):
            own = Signal(*(part[:, at : at + 1] for part in signal))
            image = (stack.image[0, at] * stack.unit).double() / exposures[at]
            plane = PlaneDraft(linked[at], len(run), config.thorough, own, exposures[at], image)
            for name, refine in PLANE_STAGES.items():
                if name not in off:
                    refine(plane)
            images[run[at]] = plane.image.clamp(min=0)
    return [images[place] for place in wanted]


def _nonlocal(observation: Observation) -> Tensor:
    from .nonlocal_estimate.estimate import nonlocal_estimate  # its kernels are slow to load

    return nonlocal_estimate(observation)
