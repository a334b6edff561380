"""Adapting a network to a user's counts, judged on photons that it never trains on."""

import copy
import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..estimates.learned.inference import run_network
from ..estimates.learned.models import save_model
from ..estimates.learned.network import Network
from ..estimates.learned.signal import Signal
from .loop import Schedule, Training
from .losses import held_out_weights, thinned_loss
from .thinning import Clip, Thinned, noise_scale

_HELD_OUT = 0.15  # of the photons
_JUDGED_VOXELS = 1_000_000
_JUDGED_SIDE = 512
_EVALUATIONS = 12
_SURE = 2.5  # standard errors: at 2, one of a dozen looks would often pass by chance
_RATE = 0.001
_PIXELS = 49_152  # in a batch


@dataclass(frozen=True)
class TrainingReport:
    """What `train` achieved.

    Attributes:
        adapted: whether the model file holds new weights. If not, it holds those it started from.
        gain: how far the squared error fell, by the held-out photons, as a share of the noisy
            images' own. It is the best of a dozen looks, so it flatters a little.
        uncertainty: the standard error of `gain`. New weights need a gain of 2.5 times that.
        steps: how many steps it took.
        minutes: how long it trained.
        notes: the text of each warning.

    Examples:
        >>> import poisson_alm as pa
        >>> report = pa.TrainingReport(True, gain=0.02, uncertainty=0.003, steps=900, minutes=5)
        >>> f"{report.gain:.1%} less error" if report.adapted else "unchanged"
        '2.0% less error'
    """

    adapted: bool
    gain: float
    uncertainty: float
    steps: int
    minutes: float
    notes: tuple[str, ...] = ()


class _Judge:
    """Compares networks with a first one, by how well they predict the held-out photons."""

    def __init__(self, pairs: Sequence[tuple[Clip, Clip]], first: Network):
        self.pairs = pairs
        self.first = [list(_predictions(first, seen.signal)) for seen, _ in pairs]

    def __call__(self, network: Network) -> tuple[float, float]:
        """The gain and its standard error."""
        gain = variance = noise = 0.0
        odds = (1 - _HELD_OUT) / _HELD_OUT
        for (seen, hidden), firsts in zip(self.pairs, self.first, strict=True):
            signal, target = seen.signal, odds * hidden.signal.photons.double()
            weights = held_out_weights(firsts[0], signal).double() / noise_scale(seen)
            change = torch.zeros_like(target)
            for first, image in zip(firsts, _predictions(network, signal), strict=True):
                old, new = (signal.weight * x.double() for x in (first, image))
                change += weights * (new - old) * (2 * target - new - old) / len(firsts)
            gain += float(change.sum())
            variance += float(change.square().sum())
            noise += float((weights * (signal.weight * firsts[0] + signal.variance)).sum())
        return gain / max(noise, 1e-30), math.sqrt(variance) / max(noise, 1e-30)


def _predictions(network: Network, signal: Signal) -> Iterator[Tensor]:
    """Each plane alone, and then linked if there are several."""
    planes = zip(*(part.split(1, dim=1) for part in signal), strict=True)
    yield torch.cat([run_network(network, Signal(*plane)) for plane in planes], dim=1).relu()
    if signal.photons.shape[1] > 1:
        yield run_network(network, signal).relu()


def _judged(pairs: Sequence[tuple[Clip, Clip]]) -> list[tuple[Clip, Clip]]:
    """The middles of some clips, spread over all: enough to judge by, and quick."""

    def middle(clip: Clip) -> Clip:
        starts = (max(length - _JUDGED_SIDE, 0) // 2 for length in clip.counts.shape)
        window = tuple(slice(start, start + _JUDGED_SIDE) for start in starts)
        cut = Clip(*(part[window] for part in clip))
        return cut if cut.weight.any() else clip

    middles = [(middle(seen), middle(hidden)) for seen, hidden in pairs]
    return middles[:: math.ceil(sum(seen.counts.size for seen, _ in middles) / _JUDGED_VOXELS)]


def adapt(
    network: Network,
    clips: Sequence[Clip],
    model: Path,
    checkpoint: Path,
    minutes: float,
    seed: int,
    progress: Callable[[float, float], object],
) -> TrainingReport:
    """`model` is written whenever there is a better one, so Ctrl-C leaves the best so far."""
    random, identity = np.random.default_rng([seed, 4]), hashlib.sha256(str(seed).encode())
    pairs = [clip.split(random, 1 - _HELD_OUT) for clip in clips]
    for array in (*(part for clip in clips for part in clip), network.head.weight.detach().cpu()):
        identity.update(np.ascontiguousarray(array).data)
    judge, trained = _Judge(_judged(pairs), network), copy.deepcopy(network)
    training = Training(
        trained,
        Thinned([seen for seen, _ in pairs], _PIXELS, seed),
        thinned_loss,
        Schedule(math.inf, minutes, _RATE, decay=0.0),
        checkpoint,
        identity.hexdigest(),
    )
    best = training.kept
    looks = math.floor(training.progress * _EVALUATIONS)

    def report(loss: float) -> None:
        nonlocal looks
        if (due := math.floor(training.progress * _EVALUATIONS)) > looks:
            looks, (gain, uncertainty) = due, judge(trained)
            sure = gain > _SURE * uncertainty
            if (sure, gain) > ("weights" in best, best.get("gain", -math.inf)):
                best.update(gain=gain, uncertainty=uncertainty)
                if sure:
                    best["weights"] = copy.deepcopy(trained.state_dict())
                    save_model(trained, model)
        progress(min(training.progress, 1.0), best["gain"] if "weights" in best else 0.0)

    training.fit(report)
    if adapted := "weights" in best:
        trained.load_state_dict(best["weights"])
    save_model(trained if adapted else network, model)
    checkpoint.unlink()
    figures = (best.get("gain", 0.0), best.get("uncertainty", 0.0))
    return TrainingReport(adapted, *figures, training.step, training.seconds / 60)
