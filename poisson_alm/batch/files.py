"""Denoising, repairing and auditing files. Stacks pass through one frame at a time."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .. import __version__
from .._atomic import write_text
from ..alm import ALMState
from ..auditing import AuditReport, audit
from ..config import Config, flat_settings
from ..denoising import Job, Result, axis_notes
from ..detector import Detector, Notes, arrays, check_same_shape
from ..detector.arrays import Index
from ..errors import InputError
from ..io import Header, Source, open_image, write_frames
from ..io.source import assemble, frames_of

# (planes done, planes in all, outer iteration of the current plane)
Progress = Callable[[int, int, int], object]

_PLANE_FIGURES = ("objective", "gap", "violated", "quantile", "gain", "offset", "read_noise")


@dataclass
class FileResult:
    """The figures of each plane, and what the user should hear."""

    planes: list[dict[str, Any]] = field(default_factory=list)
    notes: Notes = field(default_factory=dict)

    def add(self, index: Index, result: Result) -> None:
        figures = {name: getattr(result, name) for name in (*_PLANE_FIGURES, "guaranteed")}
        self.planes.append({"index": list(index), "status": result.status.value, **figures})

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
            "notes": list(self.notes.values()),
            "planes": self.planes,
        }


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if path.name in str(error):
            raise
        raise InputError(f"{path.name}: {error}") from None


def _planes(source: Source, name: str) -> Iterator[list[tuple[Index, np.ndarray]]]:
    """For each frame, its planes with their indices."""
    header = source.header
    for index, frame in zip(np.ndindex(header.leading), source.frames, strict=True):
        planes = header.as_planes(arrays.numeric(frame, name))
        yield [((*index, *sample), planes[sample]) for sample in np.ndindex(planes.shape[:-2])]


def file_detector(path: Path, header: Header, config: Config) -> Detector:
    """The detector of an image, which may read the file once more to estimate its gain."""

    def planes() -> Iterator[tuple[Index, np.ndarray]]:
        with open_image(path, config.input.image, config.limits) as source:
            yield from (plane for frame in _planes(source, "the image") for plane in frame)

    axes, lossy = header.axes.replace("YX", ""), header.metadata.get("lossy", False)
    return Detector.of(planes, header.planes_shape, config, axes=axes, lossy=lossy)


def _laid_out_like(candidate: Source, header: Header) -> Source:
    """A format that does not name its axes may hold the candidate's colours last too."""
    own = candidate.header
    if own.shape == header.shape and own.planes_shape != header.planes_shape:
        return Source(header, frames_of(assemble(candidate.frames, own), header))
    check_same_shape(header.planes_shape, own.planes_shape)
    return candidate


def process_file(
    source: Path,
    target: Path,
    config: Config,
    *,
    candidate: Path | None = None,
    preview: Path | None = None,
    checkpoint: Path | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Denoise a file, or repair a candidate for it, and return `FileResult.summary`."""
    done = FileResult()
    with ExitStack() as stack:
        counts = stack.enter_context(open_image(source, config.input.image, config.limits))
        header = counts.header
        candidates = None
        if candidate:
            given = stack.enter_context(open_image(candidate, None, config.limits))
            given = _laid_out_like(given, header)
            candidates = (plane for frame in _planes(given, "the candidate") for _, plane in frame)
        stack.enter_context(_naming(source))
        total = math.prod(header.planes_shape[:-2])

        def report(state: ALMState | None = None) -> None:
            if progress:
                progress(len(done.planes), total, state.iteration if state else 0)

        detector = file_detector(source, header, config)
        job = Job(config, detector, torch.float32, None, (report,), checkpoint)
        done.notes.update({note: note for note in header.metadata["notes"]})
        done.notes.update(axis_notes(header.planes_shape))

        def solved(index: Index, values: np.ndarray) -> np.ndarray:
            start = next(candidates) if candidates else None
            if header.is_alpha(index):
                return values
            report()
            result = job.solve(index, values, start, done.notes)
            if preview and not done.planes:
                _draw_preview(
                    preview, values, result, detector.maps.at(index, result.image.device), header
                )
            done.add(index, result)
            return result.image.numpy()

        frames = (
            np.stack([solved(*plane) for plane in planes], axis=-1).reshape(header.frame_shape)
            for planes in _planes(counts, "the image")
        )
        history = _history(config, repaired=candidate is not None)
        done.notes.update({note: note for note in write_frames(target, header, frames, history)})
    return done.summary()


def _history(config: Config, repaired: bool) -> list[str]:
    """The program, what defines the problem, and any other setting that was changed."""
    defaults, problem = flat_settings(Config()), ("constraints.", "objective.", "detector.")
    lines = [f"poisson_alm {__version__} {'repair' if repaired else 'denoise'}"]
    for key, value in flat_settings(config).items():
        if value != defaults[key] or (key.startswith(problem) and value is not None):
            lines.append(f"{key}={value}")
    return lines


def _origin(header: Header) -> str:
    return "lower" if header.metadata["format"] in ("fits", "mrc") else "upper"


def _draw_preview(
    path: Path, values: np.ndarray, result: Result, maps: list[torch.Tensor | None], header: Header
) -> None:
    from .. import figures
    from ..multiscale.observation import expected_counts

    photons = expected_counts((result.image.double() - result.offset) / result.gain, *maps[:2])
    mean = result.gain * photons.numpy() + result.offset
    variance = result.gain**2 * photons.numpy() + result.read_noise**2
    residual = (values - mean) / np.sqrt(np.maximum(variance, 1e-12 * result.gain**2))
    figure = figures.preview(values, result.image.numpy(), residual, mean, _origin(header))
    figures.save(figure, path)


def audit_files(
    counts: Path, candidate: Path, config: Config, report_path: Path | None, figure: Path | None
) -> AuditReport:
    """Audit one file against another; write the report as JSON, and draw its worst plane."""
    with open_image(counts, config.input.image, config.limits) as (header, frames):
        values = header.as_planes(assemble(frames, header))
    with open_image(candidate, None, config.limits) as given:
        notes = [*header.metadata["notes"], *given.header.metadata["notes"]]
        other, frames = _laid_out_like(given, header)
        proposed = other.as_planes(assemble(frames, other))
    if header.metadata.get("alpha"):  # as missing pixels
        alpha = [header.is_alpha(index) for index in np.ndindex(values.shape[:-2])]
        hidden = np.broadcast_to(np.reshape(alpha, (*values.shape[:-2], 1, 1)), values.shape)
        values = np.ma.masked_array(values, hidden)
    report = audit(values, proposed, config)
    report = replace(report, notes=(*notes, *report.notes))
    if report_path:
        write_text(report_path, json.dumps(report.to_dict(), indent=1))
    if figure:
        from .. import figures

        index = report.regions[0].plane if report.regions else (0,) * (values.ndim - 2)
        regions = [pair for pair in enumerate(report.regions, start=1) if pair[1].plane == index]
        planes = (np.asarray(values[index]), proposed[index], report.map[index])
        rounded = config.constraints.shape in ("disc", "ellipse")
        figures.save(figures.audit_figure(*planes, regions, rounded, _origin(header)), figure)
    return report
