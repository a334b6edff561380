"""Denoising and repairing files. Stacks pass through one frame at a time."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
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
from ..io import Header, Source, Stream, split_name, write_images
from ..io.writing import result_dtype
from ..solving import Job, Result
from .inputs import Plane, file_detector, label, naming, open_candidates, open_counts, planes_of
from .maps import map_notes, per_exposure

# (planes done, planes in all, outer iteration of the current plane)
Progress = Callable[[int, int, int], object]
# A plane with its result, or with None where it is alpha.
Solved = tuple[Index, np.ndarray, Result | None]

_PLANE_FIGURES = ("objective", "gap", "violated", "quantile", "gain", "offset", "read_noise")


@dataclass
class FileResult:
    """The figures of each plane, what the user should hear, and how to draw the first plane."""

    planes: list[dict[str, Any]] = field(default_factory=list)
    notes: dict[str, None] = field(default_factory=dict)
    draw: Callable[[Path], None] | None = None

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
            "notes": list(self.notes),
            "planes": self.planes,
        }


def solved_planes(
    job: Job,
    header: Header,
    planes: Iterable[Plane],
    candidates: Iterable[np.ndarray | None],
    notes: Notes,
) -> Iterator[Solved]:
    """From one image's planes to their results, in the same order."""
    for (index, values), candidate in zip(planes, candidates, strict=False):
        alpha = header.is_alpha(index)
        yield index, values, None if alpha else job.solve(index, values, candidate, notes)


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
    checkpoint: Path | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Denoise a file's images, or repair a candidate for them, and return `FileResult.summary`."""
    done = FileResult()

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
            starts = (p for _, p in planes_of(given, "the candidate")) if given else repeat(None)
            for index, values, result in solved_planes(
                job, header, planes_of(counts), starts, notes
            ):
                if result:
                    done.draw = done.draw or partial(
                        _draw_preview, job, header, index, values, result
                    )
                    done.add(number, index, result)
                    done.note(prefix + note for note in notes.values())
                    report()
                yield result.image.numpy() if result else values
        except InputError as error:
            raise InputError(f"{prefix}{error}") from None

    with ExitStack() as stack:
        images = stack.enter_context(open_counts(source, config))
        total = sum(math.prod(image.header.planes_shape[:-2]) for image in images)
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
        written = write_images(target, outputs, history, config.output.dtype, split_name(source)[0])
        done.note(written)
    if preview and done.draw:  # last, so that no preview is newer than its result
        done.draw(preview)
    return done.summary()


def _history(config: Config, repaired: bool) -> list[str]:
    """The program, what defines the problem, and any other setting that was changed."""
    defaults, problem = flat_settings(Config()), ("constraints.", "objective.", "detector.")
    lines = [f"poisson_alm {__version__} {'repair' if repaired else 'denoise'}"]
    for key, value in flat_settings(config).items():
        if value != defaults[key] or (key.startswith(problem) and value is not None):
            lines.append(f"{key}={value}")
    return lines


def _draw_preview(
    job: Job, header: Header, index: Index, values: np.ndarray, result: Result, path: Path
) -> None:
    from .. import figures

    reading = job.detector.read(index, values, job.dtype)
    observation, storage = reading.observation, reading.storage
    expected = observation.expected(storage.load(result.image))
    variance = (
        expected if observation.read_variance is None else expected + observation.read_variance
    )
    residual = (observation.counts - expected) / variance.clamp(min=1e-12).sqrt()
    shown = storage.store(expected)
    figures.save(
        figures.preview(
            values, result.image.numpy(), residual.numpy(), shown.numpy(), header.origin
        ),
        path,
    )
