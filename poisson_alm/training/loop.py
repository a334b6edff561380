"""The training loop, for the shipped weights and for a user's own."""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from ..alm import checkpoint as files
from ..alm.loss import recording_gradients
from ..alm.trainer import uninterrupted
from ..errors import CheckpointError
from ..estimates.learned.network import UNet, has_bfloat16
from .muon import Muon

FORMAT = "poisson_alm training"
VERSION = 1
_WARM_UP = 40  # steps
_SAVE_EVERY = 60.0  # seconds

# (the network's estimate, the batch) -> one loss for each sample. A batch starts with a `Signal`.
Loss = Callable[..., Tensor]


@dataclass(frozen=True)
class Schedule:
    """The run ends after `steps` or `minutes`, whichever comes first.

    The rate holds for the share `steady` of the run, and then falls linearly to 0.
    """

    steps: float
    minutes: float
    rate: float
    steady: float = 0.3
    decay: float = 0.02


class Training:
    """A network with its optimisers. Batch n is `batches[n]`, so a resumed run sees the same data.

    Args:
        checkpoint: a file that the run resumes from, and writes each minute and on Ctrl-C.
        identity: names the data and the start; a checkpoint with another is refused.
    """

    def __init__(
        self,
        network: UNet,
        batches: Dataset[Any],
        loss: Loss,
        schedule: Schedule,
        checkpoint: Path | None = None,
        identity: str = "",
    ):
        self.network, self.batches, self.loss, self.schedule = network, batches, loss, schedule
        network.rounds_to_bfloat16 = has_bfloat16(network.device)
        self.checkpoint, self.identity = checkpoint, identity
        self.step, self.seconds = 0, 0.0
        self.kept: dict[str, Any] = {}  # the caller's own state, which the checkpoint keeps too
        hidden = {n: p for n, p in network.named_parameters() if p.ndim == 4 and "head" not in n}
        others = [p for name, p in network.named_parameters() if name not in hidden]
        self.optimisers = (
            Muon(hidden.values(), schedule.rate, schedule.decay),
            torch.optim.Adam(others, betas=(0.9, 0.99), foreach=True),
        )
        if checkpoint and checkpoint.exists():
            self._load(checkpoint)

    @property
    def progress(self) -> float:
        """From 0 to 1."""
        return max(self.step / self.schedule.steps, self.seconds / 60 / self.schedule.minutes)

    def fit(self, report: Callable[[float], object] = lambda loss: None) -> None:
        """Train to the end, and call `report` with the loss after each step."""
        numbers = itertools.count(self.step)
        # The loader's own generator keeps it from drawing on the caller's global one.
        loader = iter(DataLoader(self.batches, None, sampler=numbers, generator=torch.Generator()))
        saved, started = self.seconds, time.monotonic() - self.seconds
        self._save()  # before the caller writes any model, which would else seem finished
        try:
            while self.progress < 1:
                loss = self._descend(next(loader))
                self.seconds = time.monotonic() - started
                if self.seconds > saved + _SAVE_EVERY:
                    self._save()
                    saved = self.seconds
                report(loss)
        finally:
            self._save()

    def _descend(self, batch: Any) -> float:
        device, schedule = self.network.device, self.schedule
        signal = batch[0].each(lambda part: part.to(device))
        self.network.zero_grad()
        with recording_gradients():
            estimate = self.network(signal)
            loss = self.loss(estimate, signal, *(part.to(device) for part in batch[1:])).mean()
            loss.backward()
        size = torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
        rate = min(1, (self.step + 1) / _WARM_UP, (1 - self.progress) / (1 - schedule.steady))
        with uninterrupted():
            for optimiser, share in zip(self.optimisers, (1.0, 0.1), strict=True):
                optimiser.param_groups[0]["lr"] = share * rate * schedule.rate
                if size.isfinite():
                    optimiser.step()
            self.step += 1
        return loss.item()

    def _save(self) -> None:
        if self.checkpoint:
            stored = {
                "format": FORMAT,
                "version": VERSION,
                "identity": self.identity,
                "step": self.step,
                "seconds": self.seconds,
                "kept": self.kept,
                "network": self.network.state_dict(),
                "optimisers": [optimiser.state_dict() for optimiser in self.optimisers],
            }
            files.save(stored, self.checkpoint)

    def _load(self, path: Path) -> None:
        stored = files.load(path, self.network.device)
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise CheckpointError(f"{path} is not a checkpoint of a training run")
        if stored["version"] > VERSION:
            raise CheckpointError(f"{path} is from a later release: upgrade poisson_alm")
        if stored["identity"] != self.identity:
            raise CheckpointError(
                f"{path} is from other images or settings: delete it to start anew"
            )
        self.network.load_state_dict(stored["network"])
        for optimiser, state in zip(self.optimisers, stored["optimisers"], strict=True):
            optimiser.load_state_dict(state)
        self.step, self.seconds, self.kept = stored["step"], stored["seconds"], stored["kept"]
