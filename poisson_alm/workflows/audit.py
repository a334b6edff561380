"""Auditing one file against another."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._atomic import write_text
from .._progress import tracking
from .._seal import BLANK
from ..config import with_settings
from ..errors import naming
from ..files.allowances import stated_in
from ..files.command import Job
from ..files.inputs import FileImage, combined, in_turn, open_stacks
from ..files.planning import Plan
from ..files.record import Entry
from ..io import split_name
from ..pipeline.auditing import Audit, AuditReport, worst_first
from ..pipeline.executor import Workers, execute
from ..reports.display import planes_with_signal
from ..verdict import Verdict
from .pictures import views_of

_PER_PLANE = ("consistent", "violated", "quantile", "guaranteed")
_MOST_REGIONS = 20
_REPORT_VERSION = 3  # that of `to_dict`, and the noise check


def work(job: Job, workers: Workers | None) -> Entry:
    config, reports, found = job.request.config, [], {}
    assert job.paired
    share, blurred, said = config.constraints.model_error, config.psf.is_given, []
    is_fitted = bool(share)
    if blurred and share is None:
        share, is_fitted = stated_in(split_name(job.paired)[0])
        if share or is_fitted:
            config = with_settings(config, {"model_error": share})
            said = [
                "the model error and the fit that the candidate's header states are allowed for"
            ]
    with open_stacks(job.source, config, job.paired, blurred=blurred, fit=is_fitted) as images:
        for image in in_turn(images):
            with naming(image.label):
                audit = Audit.of(image.stack, _MOST_REGIONS, len(images))
                reports.append(execute(image.stack, audit, workers=workers))
            found[image.number] = audit.public(image.stack, reports[-1])
        verdict, notes = combined(images, reports)
        verdict = replace(verdict, psf=(*verdict.psf, *said))
        whole = replace(_merged(found), notes=tuple(notes))
        if "figure" in job.outputs:
            _draw(job.outputs["figure"], images, whole, verdict)
    stored = whole.to_dict() | {"version": _REPORT_VERSION, "verdict": verdict.line}
    stored |= {key: getattr(verdict, key) for key in ("noise_check", "estimated", "confident")}
    if job.result:
        write_text(job.result, json.dumps(stored))
    return job.entry(verdict, notes, report=stored)


def _draw(path: Path, images: list[FileImage], report: AuditReport, verdict: Verdict) -> None:
    """The worst plane, or one with signal if no region fails."""
    from ..reports.audit import draw_audit  # Matplotlib is slow to import

    image, signed = images[0], None
    if report.regions:
        index = report.regions[0].plane
        if len(images) > 1:
            image, index = next(one for one in images if one.number == index[0]), index[1:]
        audit, maps = Audit.of(image.stack, 0, len(images)), dict[Any, Any]()
        with tracking(None, 1):
            execute(image.stack, audit, maps, spans=audit.spans(image.stack, [index]))
        signed = maps["map", index]
    else:
        index = planes_with_signal(image.header, image.stack.paired)[0][0]
    listed = [p for p in enumerate(report.regions, 1) if p[1].plane == report.regions[0].plane]
    rounded = image.stack.config.constraints.shape in ("disc", "ellipse")
    [view] = views_of(image, [index])
    draw_audit(path, verdict.headline, view, signed, listed, rounded)


def _merged(reports: dict[int, AuditReport]) -> AuditReport:
    """Several images' planes in one list. A region's plane starts with its image's number."""
    first, *others = every = list(reports.values())
    if not others:
        return first
    regions = [
        replace(region, plane=(number, *region.plane))
        for number, report in reports.items()
        for region in report.regions
    ]
    changes: Any = {n: np.hstack([np.ravel(getattr(r, n)) for r in every]) for n in _PER_PLANE}
    passed, regions = all(report.passed for report in every), worst_first(regions)[:_MOST_REGIONS]
    return replace(first, passed=passed, regions=regions, **changes)


def summarise(path: Path, plan: Plan, entries: Sequence[Entry]) -> None:
    """A folder's report has each file's own, or the error that it ended in."""
    files = {e.input: e.details.get("report") or {"error": e.verdict.error} for e in entries}
    whole = {
        "format": "poisson_alm audit of a folder",
        "version": 1,
        "passed": all(entry.verdict.certified for entry in entries),
        "files": files,
    }
    stored = whole if plan.jobs[0].name else entries[0].details["report"]
    write_text(path, json.dumps(stored | {"checksum": BLANK}, indent=1))
