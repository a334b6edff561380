"""An experiment's tables and figures."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from poisson_alm._atomic import write_text
from poisson_alm.io.spreadsheets import inert
from poisson_alm.reports.figures import save

from .measures import MEASURES, Run, with_infinities_replaced
from .profiles import measure_ratios, profile


def _distinct(runs: Sequence[Run], key: str) -> list[Any]:
    return list(dict.fromkeys(run[key] for run in runs))


def _mean(runs: Iterable[Run], key: str) -> float | None:
    values = [run[key] for run in runs if run[key] is not None]
    return float(np.mean(values)) if values else None


def _write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    writer = csv.DictWriter(text := io.StringIO(), list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: inert(cell) for key, cell in row.items()} for row in rows)
    write_text(path, text.getvalue())


def averages(runs: Sequence[Run]) -> list[dict[str, Any]]:
    """One row for each image and method."""
    rows = []
    for image in _distinct(runs, "image"):
        for method in _distinct(runs, "method"):
            draws = [run for run in runs if (run["image"], run["method"]) == (image, method)]
            converged = sum(run["status"] == "converged" for run in draws)
            row = {"image": image, "method": method, "draws": len(draws), "converged": converged}
            rows.append(
                row | {key: _mean(draws, key) for key in (*(m.key for m in MEASURES), "seconds")}
            )
    return rows


def markdown(rows: list[dict[str, Any]]) -> str:
    lines = []
    for image in _distinct(rows, "image"):
        columns = [row for row in rows if row["image"] == image]
        table = [["measure", *(row["method"] for row in columns)], ["---"] * (len(columns) + 1)]
        table.append(["converged", *(f"{row['converged']} of {row['draws']}" for row in columns)])
        for key, title, _ in MEASURES:
            digits = 5 if key == "objective" else 3
            table.append(
                [title, *("-" if r[key] is None else f"{r[key]:.{digits}g}" for r in columns)]
            )
        lines += [f"## {image}", "", *(f"| {' | '.join(cells)} |" for cells in table), ""]
    return "\n".join(lines)


def profile_figure(runs: Sequence[Run]) -> Figure:
    figure = Figure(figsize=(12, 9), layout="constrained")
    methods = _distinct(runs, "method")
    profiled = [measure for measure in MEASURES if measure.offset is not None]
    for axes, measure in zip(figure.subplots(3, 3, sharey=True).flat, profiled, strict=True):
        ratios = measure_ratios(runs, measure)
        t = np.unique(np.concatenate([[1.0], *ratios.values()]))
        t = t[np.isfinite(t)]
        t = np.append(t, max(t[-1] ** 1.05, 1 + 1e-6))
        for method, values in ratios.items():
            number = methods.index(method)
            style = {"color": f"C{number}", "linestyle": ("-", "--", "-.", ":")[number % 4]}
            axes.step(t, profile(values, t), where="post", label=method, **style)
        axes.set(title=measure.title, xlabel="ratio to the best, t", ylim=(-0.02, 1.02))
        if t[-1] > 10:
            axes.set_xscale("log")
        else:
            axes.locator_params(axis="x", nbins=4)
    figure.supylabel("share of problems within t")
    figure.axes[0].legend()
    return figure


def convergence_figure(runs: Sequence[Run]) -> Figure:
    """The first draw of each image."""
    images = _distinct(runs, "image")
    figure = Figure(figsize=(12, 3 * len(images)), layout="constrained")
    titles = {"objective": "objective value", "error": "error measure V", "penalty": "penalty"}
    for row, image in zip(figure.subplots(len(images), 3, squeeze=False), images, strict=True):
        first = [run for run in runs if run["image"] == image and run["draw"] == 0]
        for axes, (key, title) in zip(row, titles.items(), strict=True):
            for number, run in enumerate(first):
                if run[key] is not None:
                    values = [record[key] or np.nan for record in run["history"]]
                    axes.plot(
                        range(1, len(values) + 1), values, f"C{number}.-", label=run["method"]
                    )
            axes.set(title=f"{image}: {title}".replace("$", r"\$"), xlabel="outer iteration")
            if key != "objective" and axes.lines:
                axes.set_yscale("log")
    figure.axes[0].legend()
    return figure


def write_report(runs: list[Run], folder: Path) -> None:
    runs = with_infinities_replaced(runs)
    keys = ("image", "draw", "method", "status", *(measure.key for measure in MEASURES), "seconds")
    _write_csv(folder / "runs.csv", [{key: run[key] for key in keys} for run in runs])
    _write_csv(folder / "tables.csv", rows := averages(runs))
    write_text(folder / "tables.md", markdown(rows))
    save(profile_figure(runs), folder / "profiles.png")
    save(convergence_figure(runs), folder / "convergence.png")
