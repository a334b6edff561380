"""Time and memory, as ratios within one run. Run nothing else beside it."""

import os
import tempfile
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
from benchmarking import Data, anscombe_bm3d, at_peak, draw, main, measured_process, table, timed

import poisson_alm as pa
from poisson_alm.multiscale import RegionSystem
from poisson_alm.multiscale.divergence import interval

PRESETS = ("default", "sobolev", "smooth")
_ONE_SIZE = """
import sys, time, numpy as np, poisson_alm as pa
counts = np.load(sys.argv[1])
pa.denoise(counts[:64, :64], sys.argv[2])
started = time.perf_counter()
result = pa.denoise(counts, sys.argv[2])
print(time.perf_counter() - started, result.converged and result.violated == 0)
"""


def presets(data: Data) -> None:
    cameraman = data.clean("cameraman")
    images = {
        "cameraman": draw(cameraman),
        "brain": draw(data.clean("brain")),
        "cameraman, peak 30": draw(at_peak(cameraman, 30)),
        "cameraman, peak 1": draw(at_peak(cameraman, 1)),
        "hazelnut": data.stored("hazelnut")[2],
        "Chandra": data.stored("4683"),
    }

    def row(name: str, counts: np.ndarray) -> list[str]:
        """The least of three rounds for each; the first also warms up."""
        rounds = [
            [timed(anscombe_bm3d, counts), *(timed(pa.denoise, counts, p) for p in PRESETS)]
            for _ in range(3)
        ]
        yardstick, *seconds = (min(time for _, time in runs) for runs in zip(*rounds, strict=True))
        cells = [name, f"{yardstick:.1f} s"]
        for time, (result, _) in zip(seconds, rounds[0][1:], strict=True):
            assert isinstance(result, pa.Result) and result.converged and result.violated == 0
            cells.append(f"{time / yardstick:.2f} (gap {result.gap:.1e})")
        return cells

    table(("image", "BM3D", *(f"`{p}`" for p in PRESETS)), (row(*item) for item in images.items()))


def nadam(data: Data) -> None:
    def rows() -> Iterator[list[object]]:
        for name, preset in product(("cameraman", "butterfly"), ("alm", "almr")):
            counts = draw(data.clean(name))
            pa.denoise(counts[:8, :8], {"base": preset, "solver": {"max_iterations": 1}})
            yardstick = timed(anscombe_bm3d, counts)[1]
            result, seconds = timed(pa.denoise, counts, preset)
            last = result.history[-1]
            figures = (
                f"{last['error']:.4f}",
                f"{last['objective']:.5g}",
                f"{result.objective:.5g}",
            )
            yield [name, f"`{preset}`", f"{seconds:.0f}", f"{seconds / yardstick:.0f}", *figures]

    table(
        ("image", "preset", "seconds", "time / BM3D's", "V", "last iterate's f", "restored f"),
        rows(),
    )


def clarabel(data: Data) -> None:
    """Clarabel gets the summed-area table as variables, which keeps its matrices sparse.

    It also gets the easier objective, theta = 0: that of the preset would make them dense.
    """
    import cvxpy as cp
    import torch

    counts = draw(data.clean("cameraman")[64:128, 96:160])
    config = {"base": "sobolev", "padding": 0, "constraints": {"scales": "1-16"}}
    runs = [timed(pa.denoise, counts, config) for _ in range(4)]
    result, ours = runs[0][0], min(seconds for _, seconds in runs)

    regions = RegionSystem(counts.shape, range(1, 17))
    known, unknown = np.pad(counts.cumsum(0).cumsum(1), (1, 0)), cp.Variable((65, 65))
    image = cp.Variable(counts.shape)
    constraints = [unknown[0] == 0, unknown[:, 0] == 0]
    for k, threshold in zip(regions.scales, regions.thresholds(result.quantile), strict=True):
        z, m = (t[k:, k:] - t[:-k, k:] - t[k:, :-k] + t[:-k, :-k] for t in (known, unknown))
        low, high = interval(torch.tensor(z).double(), float(threshold**2 / 2))
        constraints += [m >= low.numpy(), m <= high.numpy()]
        if k == 1:
            constraints.append(m == image)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(image) / counts.size), constraints)
    problem.solve(cp.CLARABEL)
    theirs = problem.solver_stats.solve_time or np.nan
    same = pa.denoise(counts, {**config, "objective": {"theta": 0}})
    difference = same.objective / (problem.value * counts.size) - 1
    row = (f"{ours:.3f} s", f"{theirs:.1f} s", f"{theirs / ours:.0f}", f"{difference:.1e}")
    table(("`sobolev`", "Clarabel", "ratio", "f above Clarabel's at theta = 0"), [row])


def sizes(data: Data) -> None:
    """Mosaics of the Set12 images at peak 30, each size in a process of its own."""
    tiles = [at_peak(data.clean(path.stem), 30) for path in data.paths("set12_0[1-7]*.png")]
    mosaic = np.block([[tiles[(3 * y + x) % 7] for x in range(8)] for y in range(8)])
    sides = {
        "default": (256, 512, 1024, 2048),
        "smooth": (256, 512, 1024),
        "sobolev": (256, 512, 1024),
    }

    def rows(path: Path) -> Iterator[list[object]]:
        for preset, wanted in sides.items():
            for side in wanted:
                np.save(path, draw(mosaic[:side, :side]))
                padded = side + 2 * pa.load_config(preset).padding
                pa.multiscale.calibrated_quantile(RegionSystem((padded, padded)))
                output, _, memory = measured_process("-c", _ONE_SIZE, path, preset)
                seconds, certified = output.split()
                yield [f"`{preset}`", side, f"{float(seconds):.1f}", f"{memory:.0f}", certified]

    with tempfile.TemporaryDirectory() as folder:
        titles = ("preset", "side", "seconds", "peak MB", "converged, 0 violated")
        table(titles, rows(Path(folder, "counts.npy")))


def command(data: Data) -> None:
    """The whole command, from a new process."""
    truth = at_peak(data.clean("cameraman"), 30)

    def rows(root: Path) -> Iterator[list[object]]:
        def row(title: str, *arguments: object) -> list[object]:
            _, seconds, memory = measured_process("-m", "poisson_alm", *arguments)
            return [title, f"{seconds:.1f}", f"{memory:.0f}"]

        for name, count, side in (("a", 20, 256), ("b", 50, 32), ("c", 500, 32)):
            for seed in range(count):
                pa.write_image(root / name / f"{seed}.tif", draw(truth[:side, :side], seed))
        os.environ.update(
            NUMBA_CACHE_DIR=str(root / "cache"), POISSON_ALM_CACHE=str(root / "cache")
        )
        yield row("`--help`", "--help")
        yield row(
            "one 256 x 256 image, first run ever", "denoise", root / "a/0.tif", root / "1.tif"
        )
        yield row("the same again", "denoise", root / "a/0.tif", root / "2.tif")
        measured_process("-m", "poisson_alm", "denoise", root / "a", root / "3")
        yield row("20 such images", "denoise", root / "a", root / "4")
        yield row("the same with `--workers 2`", "denoise", root / "a", root / "5", "--workers", 2)
        yield row("the same when all are done", "denoise", root / "a", root / "5")
        yield row("50 images of 32 x 32", "denoise", root / "b", root / "6")
        yield row("500 images of 32 x 32", "denoise", root / "c", root / "7")

    with tempfile.TemporaryDirectory() as folder:
        table(("command", "seconds", "peak MB"), rows(Path(folder)))


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (presets, nadam, clarabel, sizes, command)})
