"""Auditing one file against another."""

import json
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._atomic import write_text
from ..auditing import AuditReport, audit
from ..config import Config, load_config
from ..errors import InputError
from ..io import Header, Source
from ..io.source import assemble
from ..solving.axes import with_along
from .inputs import naming, open_candidates, open_counts
from .maps import map_notes

_PER_PLANE = ("consistent", "violated", "quantile", "guaranteed")


class _Audited(NamedTuple):
    """One image, with its arrays as (..., Y, X)."""

    header: Header
    counts: np.ndarray
    candidate: np.ndarray
    report: AuditReport

    @property
    def excess(self) -> float:
        """Of its worst region."""
        return max((r.significance - r.threshold for r in self.report.regions), default=-np.inf)


def _audited(counts: Source, candidate: Source, config: Config) -> _Audited:
    header = counts.header
    values, proposed = (h.as_planes(assemble(frames, h)) for h, frames in (counts, candidate))
    if header.metadata.get("alpha"):  # as missing pixels
        alpha = [header.is_alpha(index) for index in np.ndindex(values.shape[:-2])]
        hidden = np.broadcast_to(np.reshape(alpha, (*values.shape[:-2], 1, 1)), values.shape)
        values = np.ma.masked_array(values, hidden)
    config = with_along(config, "none")  # the arrays are laid out as planes already
    return _Audited(header, values, proposed, audit(values, proposed, config))


def _merged(reports: dict[int, AuditReport]) -> AuditReport:
    """Several images' planes in one list. A region's plane starts with its image's number."""
    every = list(reports.values())
    regions = [
        replace(region, plane=(number, *region.plane))
        for number, report in reports.items()
        for region in report.regions
    ]
    regions.sort(key=lambda region: region.threshold - region.significance)
    return replace(
        every[0],
        passed=all(report.passed for report in every),
        regions=regions[: max(len(report.regions) for report in every)],
        notes=tuple(note for report in every for note in report.notes),
        **{name: np.hstack([np.ravel(getattr(r, name)) for r in every]) for name in _PER_PLANE},
    )


def _draw(audited: _Audited, listed: AuditReport, config: Config, path: Path) -> None:
    """The plane with the worst region. Regions have their numbers in the table of `listed`."""
    from .. import figures

    header, counts, candidate, report = audited
    index = report.regions[0].plane if report.regions else (0,) * (counts.ndim - 2)
    regions = [
        p for p in enumerate(listed.regions, start=1) if p[1].plane == listed.regions[0].plane
    ]
    planes = (np.asarray(counts[index]), candidate[index], report.map[index])
    rounded = config.constraints.shape in ("disc", "ellipse")
    figures.save(figures.audit_figure(*planes, regions, rounded, header.origin), path)


def audit_files(
    counts: Path, candidate: Path, config: Config, report_path: Path | None, figure: Path | None
) -> AuditReport:
    """Audit every image of a file; write the report as JSON, and draw its worst plane."""
    reports, worst = {}, None
    with (
        open_counts(counts, config) as images,
        open_candidates(candidate, images, config) as (candidates, notes),
        naming(counts),
    ):
        if len(images) > 1:  # they share the chance that a true file fails
            share = config.constraints.alpha / len(images)
            config = load_config(config, [f"constraints.alpha={share:.17f}"])
        for image, given in zip(images, candidates, strict=True):
            audited = _audited(image, given, config)
            reports[image.header.metadata["number"]] = audited.report
            notes += image.header.metadata["notes"]
            worst = audited if worst is None or audited.excess > worst.excess else worst
    assert worst is not None
    report = _merged(reports) if len(reports) > 1 else worst.report
    report = replace(
        report, notes=tuple(dict.fromkeys([*notes, *map_notes(config), *report.notes]))
    )
    try:
        if report_path:
            write_text(report_path, json.dumps(report.to_dict(), indent=1))
        if figure:
            _draw(worst, report, config, figure)
    except OSError as error:  # not to be taken for a verdict
        raise InputError(f"the report cannot be written: {error}") from None
    return report
