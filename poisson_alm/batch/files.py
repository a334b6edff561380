"""Denoising and repairing files. Stacks pass through one frame at a time."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import islice, repeat
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .. import __version__
from ..alm import ALMState
from ..config import Config, flat_settings
from ..detector import Notes
from ..detector.arrays import Index
from ..errors import InputError
from ..estimates.learned.models import model_hash
from ..io import Header, Source, Stream, split_name, write_images
from ..io.writing import result_dtype
from ..solving import Job, Result
from ..solving.axes import can_link, file_axis
from ..solving.stacks import Solver, solve_planes
from .inputs import (
    file_detector,
    label,
    naming,
    open_candidates,
    open_counts,
    plane_count,
    planes_of,
)
from .maps import map_notes, per_exposure
from .previews import Preview

# (planes done, planes in all, outer iteration of the current plane)
Progress = Callable[[int, int, int], object]

_PLANE_FIGURES = ("objective", "gap", "violated", "quantile", "gain", "offset", "read_noise")


@dataclass
class FileResult:
    """The figures of each plane, what the user should hear, and what a preview shows."""

    planes: list[dict[str, Any]] = field(default_factory=list)
    notes: dict[str, None] = field(default_factory=dict)
    preview: Preview | None = None
    along: str | None = None
    linked: bool = False
    model: str | None = None

    def link(self, config: Config, header: Header) -> int | None:
        """The axis to link, which is noted even where the preset cannot link it."""
        axis = file_axis(config.stack.along, header)
        if axis is not None:
            self.along, self.linked = header.plane_axes[axis], can_link(config)
        return axis if can_link(config) else None

    def add(self, image: int, index: Index, result: Result) -> None:
        figures = {name: getattr(result, name) for name in (*_PLANE_FIGURES, "guaranteed")}
        place = {"image": image, "index": list(index)}
        self.planes.append({**place, "status": str(result.status.value), **figures})

    def note(self, notes: Iterable[str]) -> None:
        self.notes.update(dict.fromkeys(notes))

    def summary(self) -> dict[str, Any]:
        """The worst status and gap, and the sum of the violations."""
        statuses = (plane["status"] for plane in self.planes)
        gaps = [plane["gap"] for plane in self.planes]
        return {
            "status": next((status for status in statuses if status != "converged"), "converged"),
            "gap": None if None in gaps else max(gaps, default=None),
            "violated": sum(plane["violated"] for plane in self.planes),
            "guaranteed": all(plane["guaranteed"] for plane in self.planes),
            "gain": float(np.median([plane["gain"] for plane in self.planes])),
            "along": self.along,
            "linked": self.linked,
            "model_sha256": self.model,
            "notes": list(self.notes),
            "planes": self.planes,
        }


def _frames(planes: Iterator[np.ndarray], header: Header) -> Iterator[np.ndarray]:
    while samples := list(islice(planes, math.prod(header.frame_shape[2:]))):
        yield np.stack(samples, axis=-1).reshape(header.frame_shape)


def process_file(
    source: Path,
    target: Path,
    config: Config,
    *,
    candidate: Path | None = None,
    weighted: bool = False,
    preview: Path | None = None,
    rings: bool = False,
    checkpoint: Path | None = None,
    progress: Progress | None = None,
    solver: Solver | None = None,
) -> dict[str, Any]:
    """Denoise a file's images, or repair a candidate for them, and return `FileResult.summary`."""
    learned = config.objective.kind == "learned" and candidate is None
    done = FileResult(model=model_hash(config.objective.model_file) if learned else None)

    def report(state: ALMState | None = None) -> None:
        if progress:
            progress(len(done.planes), total, state.iteration if state else 0)

    def results(counts: Source, given: Source | None) -> Iterator[np.ndarray]:
        header, several, notes = counts.header, len(images) > 1, Notes()
        number, wide = header.metadata["number"], result_dtype(header, config.output.dtype) == "f8"
        saved, prefix = checkpoint, f"{label(header)}: " if several else ""
        if checkpoint and several:
            saved = checkpoint.with_stem(f"{checkpoint.stem}-image{number}")
        report()
        try:
            job = Job(
                config,
                file_detector(source, header, config),
                torch.float64 if wide else torch.float32,
                callbacks=(report,),
                checkpoint=saved,
                weighted=weighted,
            )
            axis = None if given else done.link(config, header)
            done.preview = done.preview or Preview(job, header, axis)
            starts = (p for _, p in planes_of(given, "the candidate")) if given else repeat(None)
            for index, values, result in solve_planes(
                job,
                planes_of(counts),
                header.planes_shape,
                axis,
                notes,
                candidates=starts,
                solver=solver,
                skipped=header.is_alpha,
            ):
                if result:
                    if preview and done.preview.job is job:
                        done.preview.see(index, np.asarray(values), result)
                    done.add(number, index, result)
                    done.note(prefix + note for note in notes.values())
                    report()
                yield result.image.numpy() if result else np.asarray(values)
        except InputError as error:
            raise InputError(f"{prefix}{error}") from None

    with ExitStack() as stack:
        images = stack.enter_context(open_counts(source, config))
        total = plane_count(images)
        stack.enter_context(naming(source))
        candidates: Iterable[Source | None] = repeat(None)
        if candidate:
            candidates, notes = stack.enter_context(open_candidates(candidate, images, config))
            done.note(notes)
        outputs = []
        for counts, given in zip(images, candidates, strict=False):
            header = per_exposure(counts.header, config)
            done.note(header.metadata["notes"])
            outputs.append(Stream(header, _frames(results(counts, given), header)))
        done.note(map_notes(config))
        history = _history(config, repaired=candidate is not None)
        history += ["weighted=True"] if weighted else []
        history += [f"model sha256 {done.model}"] if learned else []
        written = write_images(target, outputs, history, config.output.dtype, split_name(source)[0])
        done.note(written)
    if preview and done.preview:  # last, so that no preview is newer than its result
        done.preview.draw(preview, rings, total)
    return done.summary()


def _history(config: Config, repaired: bool) -> list[str]:
    """The program, what defines the problem, and any other setting that was changed."""
    defaults, problem = flat_settings(Config()), ("constraints.", "objective.", "detector.")
    lines = [f"poisson_alm {__version__} {'repair' if repaired else 'denoise'}"]
    for key, value in flat_settings(config).items():
        if value != defaults[key] or (key.startswith(problem) and value is not None):
            lines.append(f"{key}={value}")
    return lines
