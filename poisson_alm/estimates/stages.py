"""The estimate, as a list of named stages. `switched_off` shows what each of them earns."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._kernels import in_threads
from .._memory import release_freed_blocks
from .._progress import report, steps
from ..config import ObjectiveConfig
from ..errors import InputError
from ..multiscale import Observation
from .flux import with_flux, without_voids
from .learned.binning import with_bins
from .learned.events import with_events
from .learned.inference import AUGMENTATIONS, Augmentation, run_network, takes_batches
from .learned.links import related_runs
from .learned.models import shared_model
from .learned.network import Network
from .learned.patches import around, with_patches
from .learned.patterns import pattern_share
from .learned.signal import Signal, signal_of, stacked
from .learned.spots import with_judged_spots
from .learned.stars import star_pixels, star_weight
from .movies.mixture import Prior, mixed, network_boxes
from .tiles import Window

_MOSTLY = 0.3  # the network's share in a long movie, below which it is not worth more time

_switched_off: ContextVar[frozenset[str]] = ContextVar("stages", default=frozenset())


@dataclass
class StackDraft:
    """Linked planes on their way to an estimate.

    `signal` lacks the stars of `measured`, for which the network gave `stars` with their weight.
    `low` and `share` are those of a long movie's `Prior`.
    """

    observations: Sequence[Observation]
    network: Network
    measured: Signal
    exposures: Sequence[Tensor | float]
    signal: Signal
    image: Tensor
    low: Tensor | None = None
    share: Tensor | None = None
    stars: tuple[Tensor, Tensor] | None = None
    copies: Sequence[Augmentation] = AUGMENTATIONS[:1]
    boxes: list[Window] | None = None  # where the network has to run, if not everywhere

    @classmethod
    def of(
        cls, observations: Sequence[Observation], network: Network, priors: Sequence[Prior] | None
    ) -> "StackDraft":
        signals, exposures = zip(*map(signal_of, observations), strict=True)
        signal = stacked(signals)
        draft = cls(observations, network, signal, exposures, signal, signal.photons)
        if priors:
            images, shares, _ = zip(*priors, strict=True)
            draft.low, draft.share = (
                torch.stack(p)[None].to(draft.image) for p in (images, shares)
            )
        return draft

    @property
    def is_mostly_low_rank(self) -> bool:
        return self.share is not None and float(self.share.mean()) < _MOSTLY

    def within(self, box: Window) -> Signal:
        return self.signal.each(lambda part: part[:, *box])

    def plane(self, at: int, thorough: bool) -> "PlaneDraft":
        own, exposure = self.measured.each(lambda part: part[:, at : at + 1]), self.exposures[at]
        image, depth = self.image[0, at].double() / exposure, len(self.observations)
        return PlaneDraft(self.observations[at], depth, thorough, own, exposure, image)


@dataclass
class PlaneDraft:
    """One of `depth` linked planes. The signal's mean is `exposure` times `image`."""

    observation: Observation
    depth: int
    thorough: bool
    signal: Signal
    exposure: Tensor | float
    image: Tensor

    @property
    def exposed(self) -> Tensor:
        """The image as the network gives it."""
        return (self.image * self.exposure).float()[None, None]

    @exposed.setter
    def exposed(self, values: Tensor) -> None:
        self.image = values[0, 0].double() / self.exposure


def _on_each(stage: Callable[[StackDraft], None]) -> Callable[[list[StackDraft]], None]:
    def on_all(drafts: list[StackDraft]) -> None:
        for draft in steps(drafts, (len(draft.observations) for draft in drafts)):
            stage(draft)

    return on_all


@_on_each
def _augmentation(draft: StackDraft) -> None:
    """Test-time augmentation: average the network over mirrored and shifted copies."""
    draft.copies = AUGMENTATIONS


@_on_each
def _shortcut(draft: StackDraft) -> None:
    """In a long movie, the network runs only where it has a share or the residual is plain."""
    if draft.low is not None and draft.share is not None:
        draft.boxes = network_boxes(draft.signal, draft.low, draft.share > _MOSTLY)


def _in_boxes(draft: StackDraft) -> Tensor:
    assert draft.low is not None and draft.boxes is not None
    image, signals = draft.low.clone(), [draft.within(box) for box in draft.boxes]
    parts = in_threads(partial(run_network, draft.network), signals)
    for box, part in zip(draft.boxes, parts, strict=True):
        image[:, *box] = part
    return image


def _network(drafts: list[StackDraft]) -> None:
    network, depths = drafts[0].network, [len(draft.observations) for draft in drafts]
    together = takes_batches(network.device) and len(set(depths)) == 1 and drafts[0].low is None
    for batch in steps([drafts] if together else [[draft] for draft in drafts]):
        signal = stacked([draft.signal for draft in batch], axis=0)
        in_boxes = batch[0].boxes is not None
        images = _in_boxes(batch[0]) if in_boxes else run_network(network, signal, batch[0].copies)
        if not images.isfinite().all():
            raise InputError("the network's output is not finite: objective.model may be damaged")
        for draft, image in zip(batch, images.split(1), strict=True):
            draft.image = image


@_on_each
def _stars(draft: StackDraft) -> None:
    """The sky is estimated once more, with its stars as missing pixels."""
    if draft.boxes is None and (found := star_pixels(draft.signal, draft.image)) is not None:
        draft.signal = draft.signal.each(lambda part: part.masked_fill(found, 0.0))
        draft.stars = draft.image, star_weight(found)
        draft.image = run_network(draft.network, draft.signal, draft.copies[:4])


@_on_each
def _binning(draft: StackDraft) -> None:
    if not draft.is_mostly_low_rank:
        network = partial(run_network, draft.network, copies=draft.copies[:4])
        draft.image = with_bins(draft.signal, draft.image, network)


@_on_each
def _stars_back(draft: StackDraft) -> None:
    if draft.stars:
        draft.signal, draft.image = draft.measured, draft.image.lerp(*draft.stars)


@_on_each
def _patches(draft: StackDraft) -> None:
    if len(draft.observations) == 1:
        draft.image = with_patches(draft.signal, draft.image)


@_on_each
def _events(draft: StackDraft) -> None:
    if len(draft.observations) > 1:
        draft.image = with_events(draft.signal, draft.image)


@_on_each
def _low_rank(draft: StackDraft) -> None:
    if draft.low is None or draft.share is None:
        return
    image = draft.image.clone()
    for box in [(slice(None),)] if draft.boxes is None else draft.boxes:
        parts = (part[:, *box] for part in (draft.low, draft.share, draft.image))
        image[:, *box] = mixed(draft.within(box), *parts)
    draft.image = image


def _patterns(draft: PlaneDraft) -> None:
    """The non-local estimate takes over patterns. That helps them more than neighbours do."""
    image = draft.exposed
    if (share := pattern_share(draft.signal, image, draft.thorough and draft.depth == 1)) is None:
        return
    window, other = around(share > 0), torch.zeros_like(draft.image)
    other[window] = _nonlocal(draft.observation.cropped(window))
    other = other.mul_(draft.exposure).to(image).view_as(image)
    draft.exposed = image.lerp(other, share)


def _spots(draft: PlaneDraft) -> None:
    if draft.depth == 1:
        draft.exposed = with_judged_spots(draft.signal, draft.exposed)


def _voids(draft: PlaneDraft) -> None:
    draft.image = without_voids(draft.observation, draft.image)


def _flux(draft: PlaneDraft) -> None:
    draft.image = with_flux(draft.observation, draft.image)


# In order. A stack's stages come with their rough shares of the time, for the progress.
STACK_STAGES: dict[str, tuple[Callable[[list[StackDraft]], None], float]] = {
    "shortcut": (_shortcut, 0),
    "augmentation": (_augmentation, 0),
    "network": (_network, 0.7),
    "stars": (_stars, 0.1),
    "binning": (_binning, 0.1),
    "stars back": (_stars_back, 0),
    "patches": (_patches, 0.2),
    "low rank": (_low_rank, 0),
    "events": (_events, 0),
}
PLANE_STAGES: dict[str, Callable[[PlaneDraft], None]] = {
    "patterns": _patterns,
    "spots": _spots,
    "voids": _voids,
    "flux": _flux,
}
STAGES = ("scene cuts", *STACK_STAGES, *PLANE_STAGES)
_ONLY_THOROUGH, _ONLY_FAST = frozenset({"augmentation"}), frozenset({"shortcut"})
# These judge a frame by its own photons, which say less than a long movie does.
_NOT_LOW_RANK = frozenset({"patterns", "spots", "flux"})
_NOT_FAST = frozenset({"binning", "patches", "patterns"})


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


def is_on(stage: str) -> bool:
    return stage not in _switched_off.get()


def estimate(
    observations: Sequence[Observation],
    wanted: range,
    config: ObjectiveConfig,
    device: torch.device | None = None,
    linked: bool = True,
    priors: Sequence[Prior] | None = None,
) -> list[Tensor]:
    """A non-negative float64 image for each wanted plane.

    Each draws on its neighbours, if they are `linked`. The network runs on `device`, or
    else where the observations are.
    """
    if config.kind == "nonlocal":
        return [_nonlocal(observations[place]) for place in wanted]
    network = shared_model(config.model_file, device or observations[0].counts.device)
    off, images = _switched_off.get() | (_NOT_FAST if config.fast else _ONLY_FAST), {}
    off |= set() if config.thorough else _ONLY_THOROUGH
    if not linked:
        runs = [[place] for place in wanted]
    else:
        runs = [[*range(len(observations))]] if "scene cuts" in off else related_runs(observations)
        runs = [run for run in runs if any(place in wanted for place in run)]
    stacks = [
        StackDraft.of(
            [observations[at] for at in run], network, priors and [priors[at] for at in run]
        )
        for run in runs
    ]
    stages = dict(stage for name, stage in STACK_STAGES.items() if name not in off)
    for stage in steps(list(stages), stages.values()):
        stage(stacks)
        release_freed_blocks(len(observations) * observations[0].counts.numel())
    for run, stack in zip(runs, stacks, strict=True):
        for at in (at for at, place in enumerate(run) if place in wanted):
            report()
            plane = stack.plane(at, config.thorough)
            for name, refine in PLANE_STAGES.items():
                if name not in off and not (name in _NOT_LOW_RANK and stack.is_mostly_low_rank):
                    refine(plane)
            images[run[at]] = plane.image.clamp(min=0)
    return [images[place] for place in wanted]


def _nonlocal(observation: Observation) -> Tensor:
    from .nonlocal_estimate.estimate import nonlocal_estimate  # its kernels are slow to load

    return nonlocal_estimate(observation)
