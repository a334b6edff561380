"""The noise model with no settings, on the real files that `real_detectors.csv` lists.

A file's `gain` is from its calibration or its header, or is measured here from repeated `frames`.
"""

import csv
from pathlib import Path

import numpy as np
from benchmarking import Data, main, table

import poisson_alm as pa
from poisson_alm.pipeline.executor import Chunk, Operation, PlaneResult, execute
from poisson_alm.pipeline.stack import Stack
from poisson_alm.verdict import Verdict

_BINS = 16


class _ReadOnly(Operation):
    def __call__(self, chunk: Chunk) -> list[PlaneResult]:
        return [PlaneResult({})]


def _image(data: Data, name: str) -> pa.Image:
    """Numbered files are one movie, and of a colour picture the green channel is taken."""
    paths = data.paths(name)
    if name.endswith(".dax"):
        return pa.Image(np.fromfile(paths[0], ">u2").reshape(-1, 256, 256).astype("u2"), "TYX")
    images = [pa.read_image(path) for path in paths]
    if len(images) == 1:
        return images[0]
    return pa.Image(np.stack([i.data[..., 1] if "S" in i.axes else i.data for i in images]), "TYX")


def measured_gain(frames: np.ndarray) -> float | None:
    """None if the slope depends on the size of the sums, as it does when the scene changes."""
    small, large = (transfer_slope(frames, side) for side in (4, 8))
    return small if 0.75 * small < large < 1.33 * small else None


def transfer_slope(frames: np.ndarray, side: int) -> float:
    """Of the photon transfer curve, from sums over squares in pairs of frames.

    Neighbouring sums are subtracted, which cancels flicker. Sums that changed plainly are left out.
    It is NaN if the variance does not rise by half.
    """
    count, rows, columns = np.array(frames.shape) // (2, side, side)
    cut = frames[: 2 * count, : side * rows, : side * columns].astype(float)
    sums = cut.reshape(count, 2, rows, side, columns, side).sum(axis=(3, 5))
    change, level = np.diff(sums[:, 1] - sums[:, 0]).ravel(), sums.mean(axis=1) / side**2
    level, points = (level[..., 1:] + level[..., :-1]).ravel() / 2, []
    linear = np.count_nonzero(level < level.min() + 0.7 * np.ptp(level))  # below any full well
    for part in np.array_split(np.argsort(level)[:linear], _BINS):
        own = change[part]
        for _ in range(5):
            own = own[np.abs(own) <= 4 * own.std()]
        points.append((level[part].mean(), own.var() / (4 * side**2)))
    levels, variances = np.transpose(points)
    slope = np.polyfit(levels, variances, 1, w=1 / (variances + variances.mean() / 10))[0]
    return float(slope if slope * np.ptp(levels) > variances.min() / 2 else np.nan)


def judged(image: pa.Image) -> Verdict:
    return execute(Stack.of_array(image, "default", {}, links=True), _ReadOnly()).verdict


def half(data: Data, name: str) -> None:
    with Path(__file__).with_name("real_detectors.csv").open() as file:
        files = [row for row in csv.DictReader(file) if row["half"] == name]
    rows = []
    for row in files:
        image, true = _image(data, row["file"]), None
        verdict = judged(image)
        camera = verdict.cameras[0]
        if row["gain"] == "frames":
            true = measured_gain(image.data[:, 0] if "C" in image.axes else image.data)
        elif row["gain"]:
            true = float(row["gain"])
        kinds = {"camera" if one.estimated else "counts" for one in verdict.cameras}
        gains = [f"{true:.3g}", f"{camera.gain / true - 1:+.0%}"] if true else ["", ""]
        taken = " and ".join(sorted(kinds))
        rows.append([row["instrument"], row["kind"], taken, verdict.noise_check, *gains])
    table(("instrument", "kind", "taken for", "noise check", "true gain", "ours is off by"), rows)


def development(data: Data) -> None:
    half(data, "development")


def held_out(data: Data) -> None:
    half(data, "held out")


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (development, held_out)})
