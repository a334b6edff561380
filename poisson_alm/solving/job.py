"""From one plane's stored values to its result."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from .. import estimates
from .._kernels import lending_threads
from ..alm import Status
from ..alm.loss import TensorMap
from ..alm.trainer import Callback, own_mode
from ..config import Config
from ..detector import Detector, Notes, Reading, arrays, candidate_image
from ..detector.arrays import Array, Index
from ..errors import InputError
from ..objectives import Distance
from .attempt import Outcome
from .problem import Problem
from .result import Result
from .run import solve


class Job(NamedTuple):
    """What all planes of one array or file share. `weighted` is that of `repair`.

    The network runs on `network_device`, or else where the values are.
    """

    config: Config
    detector: Detector
    dtype: torch.dtype
    objective: TensorMap | None = None
    callbacks: tuple[Callback, ...] = ()
    checkpoint: Path | None = None
    weighted: bool = False
    network_device: torch.device | None = None

    def read(self, index: Index, values: Array) -> Reading:
        with _own_settings(values), naming_plane(index), lending_threads():
            return self.detector.read(index, values, self.dtype)

    def linked_estimates(self, readings: Sequence[Reading], wanted: range) -> list[Tensor]:
        """For `solve`: the estimates of the wanted planes, each of which draws on all."""
        seen, config = [reading.observation for reading in readings], self.config.objective
        with _own_settings(readings[0].missing), lending_threads():
            return estimates.linked_estimates(seen, wanted, config, self.network_device)

    def solve(
        self,
        index: Index,
        reading: Reading,
        candidate: Array | None,
        notes: Notes,
        *,
        estimate: Tensor | None = None,
    ) -> Result[Tensor]:
        """Denoise one plane, or repair its candidate. New topics are added to `notes`.

        `estimate`, a float64 image in photons, stands in for the one that the config names.
        """
        with _own_settings(reading.missing), naming_plane(index):
            objective, found = self.objective, dict(reading.notes)
            if candidate is not None:
                with lending_threads():
                    stored = arrays.plane(candidate, reading.missing.device)
                    objective = Distance(candidate_image(reading, stored, found))
            problem = Problem(
                reading.observation,
                self.config,
                storage=reading.storage,
                objective=objective,
                weighted=self.weighted,
                estimate=estimate,
                callbacks=self.callbacks,
                checkpoint=self._checkpoint_of(index),
            )
            outcome = solve(problem)
            image = reading.storage.store(problem.unpadded(outcome.image))
        for topic, note in (found | _notes_on(outcome)).items():
            notes.setdefault(topic, f"plane {list(index)}: {note}" if index else note)
        return Result(
            image=image.masked_fill(reading.missing, torch.nan),
            converged=outcome.status is Status.CONVERGED,
            status=outcome.status,
            objective=outcome.objective,
            gap=outcome.gap,
            violated=outcome.violated,
            quantile=problem.calibration.quantile,
            guaranteed=problem.calibration.guaranteed,
            gain=_mean(reading.storage.gain, reading.missing),
            offset=_mean(reading.storage.offset, reading.missing),
            read_noise=_mean(reading.read_noise, reading.missing),
            history=outcome.history,
        )

    def _checkpoint_of(self, index: Index) -> Path | None:
        path = self.checkpoint
        return path and path.with_stem("-".join(map(str, (path.stem, *index))))


@contextmanager
def _own_settings(values: Array) -> Iterator[None]:
    device = values.device.type if isinstance(values, Tensor) else "cpu"
    with own_mode(), torch.autocast(device, enabled=False):
        yield


def _mean(setting: float | Tensor, missing: Tensor) -> float:
    """A number as it is; a map's mean over the pixels that are not missing."""
    if not isinstance(setting, Tensor):
        return setting
    return float((setting if missing.all() else setting[~missing]).mean())


def _notes_on(outcome: Outcome) -> Notes:
    notes = {note[:20]: note for note in outcome.notes}
    explained = outcome.status is Status.INFEASIBLE and outcome.notes
    if outcome.status is not Status.CONVERGED and not explained:
        gap = "" if outcome.gap is None else f" and a gap of {outcome.gap:.2g}"
        notes["status"] = (
            f"{outcome.status}; the result has {outcome.violated:,} violated regions{gap}"
        )
    return notes


@contextmanager
def naming_plane(index: Index) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not index:
            raise
        raise InputError(f"plane {list(index)}: {error}") from None
