"""Auditing one file against another."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..config import load_config
from ..detector.arrays import Index
from ..multiscale.findings import Findings
from ..pipeline.auditing import AuditReport, audit_planes, worst_first
from ..pipeline.loop import Workers
from ..reports.display import planes_with_signal
from .inputs import Counts, open_task
from .planning import Task
from .viewing import views_of

_PER_PLANE = ("consistent", "violated", "quantile", "guaranteed")
_MOST_REGIONS = 20
_REPORT_VERSION = 3  # that of `to_dict`, and the noise check


def audit_file(task: Task, workers: Workers | None) -> dict[str, Any]:
    """Audit every image of a file, and draw its worst plane. Returns most of its entry."""
    config, reports, worst = task.request.config, {}, list[Any]()

    def see(image: Counts, index: Index, findings: Findings) -> None:
        excess = max((r.significance - r.threshold for r in findings.regions), default=-math.inf)
        if not worst or excess > worst[0]:
            worst[:] = excess, image, index, findings.map

    with open_task(task) as file:
        if len(file.images) > 1:  # they share the chance that a true file fails
            share = config.constraints.alpha / len(file.images)
            config = load_config(config, [f"constraints.alpha={share:.17f}"])
        for image in file.images:
            with file.working_on(image):
                image.planes.config = config
                reports[image.header.metadata["number"]] = audit_planes(
                    image.planes, image.candidate, _MOST_REGIONS, partial(see, image), workers
                )
        report = replace(_merged(reports), notes=tuple(file.notes))
        if task.figure:
            _draw(task, report, file.noise["noise_check"], *worst[1:])
    status = "consistent" if report.passed else "inconsistent"
    stored = report.to_dict() | {"version": _REPORT_VERSION, **file.noise}
    return {"status": status, **file.noise, "notes": file.notes, "report": stored}


def _draw(
    task: Task, report: AuditReport, check: str, image: Counts, index: Index, signed: np.ndarray
) -> None:
    """The worst plane, or one with signal if no region fails."""
    from ..reports.audit import draw_audit  # Matplotlib is slow to import

    assert task.figure
    violated = int(np.sum(report.violated))
    verdict = "passed: no region disagrees with the data"
    if violated:
        verdict = "passed as a whole stack, by chance with" if report.passed else "failed:"
        verdict += f" {violated:,} regions that disagree with the data"
    else:
        index = planes_with_signal(image.header, image.candidate)[0][0]
    verdict = "no verdict: the noise check failed" if check == "failed" else verdict
    listed = [p for p in enumerate(report.regions, 1) if p[1].plane == report.regions[0].plane]
    rounded = task.request.config.constraints.shape in ("disc", "ellipse")
    [view] = views_of(image, [index])
    draw_audit(task.figure, verdict, view, signed if violated else None, listed, rounded)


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


def folder_report(entries: list[dict[str, Any]]) -> dict[str, Any]:
    """Each file's own report, or the error that it ended in."""
    return {
        "format": "poisson_alm audit of a folder",
        "version": 1,
        "passed": all(entry["status"] == "consistent" for entry in entries),
        "files": {e["input"]: e.get("report") or {"error": e["error"]} for e in entries},
    }
