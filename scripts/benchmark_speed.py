"""Time and memory, as ratios within one run. Run nothing else beside it."""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from benchmarking import (
    Data,
    anscombe_bm3d,
    at_peak,
    draw,
    main,
    measured_process,
    quickest,
    table,
    timed,
)

import poisson_alm as pa
from poisson_alm.multiscale import RegionSystem
from poisson_alm.multiscale.divergence import interval

PRESETS = ("fast", "default", "sobolev", "smooth")
_ONE_SIZE = """
import sys, time, numpy as np, poisson_alm as pa
counts = np.load(sys.argv[1])
along = 0 if counts.ndim > 2 else None
pa.denoise(counts[..., :64, :64], sys.argv[2], along=along)
seconds = []
for _ in range(int(sys.argv[3])):
    started = time.perf_counter()
    result = pa.denoise(counts, sys.argv[2], along=along)
    seconds.append(time.perf_counter() - started)
print(min(seconds), np.all(result.certified))
"""


def _images(data: Data) -> dict[str, np.ndarray]:
    cameraman = data.clean("cameraman")
    return {
        "cameraman": draw(cameraman),
        "brain": draw(data.clean("brain")),
        "cameraman, peak 30": draw(at_peak(cameraman, 30)),
        "cameraman, peak 1": draw(at_peak(cameraman, 1)),
        "hazelnut": data.stored("hazelnut")[2],
        "Chandra": data.stored("4683"),
    }


def presets(data: Data) -> None:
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
            cells.append(f"{time / yardstick:.3f}")
        return cells

    rows = (row(*item) for item in _images(data).items())
    table(("image", "BM3D", *(f"`{p}`" for p in PRESETS)), rows)


def optimisations(data: Data) -> None:
    """The time and the peak memory without each of them, over those with it."""
    plane = at_peak(np.tile(data.clean("cameraman"), (2, 2)), 30)
    stack = np.stack([np.roll(plane, t, 1) for t in range(24)])
    cases = {
        "Winograd's convolutions": (
            plane,
            "fast",
            "estimates.learned.models.with_winograd = lambda network: network",
        ),
        "hints to the allocator": (stack, "fast", "_memory._LARGE = 2**60"),
        "a start on binned pixels": (
            plane,
            "smooth",
            "projection.working_set.binned = lambda feasible: None",
        ),
    }

    def figures(path: Path, preset: str, change: str) -> np.ndarray:
        program = f"import poisson_alm as pa; pa.denoise; {change}\n{_ONE_SIZE}"
        output, _, memory = measured_process("-c", program, path, preset, 2)
        return np.array([float(output.split()[0]), memory])

    def rows(path: Path) -> Iterator[list[object]]:
        for name, (truth, preset, change) in cases.items():
            np.save(path, draw(truth))
            ratios = figures(path, preset, f"pa.{change}") / figures(path, preset, "")
            yield [name, *(f"{ratio:.2f}" for ratio in ratios)]

    with tempfile.TemporaryDirectory() as folder:
        table(("without", "time", "memory"), rows(Path(folder, "counts.npy")))


def clarabel(data: Data) -> None:
    """Clarabel gets the summed-area table as variables, which keeps its matrices sparse.

    It also gets the easier objective, theta = 0: that of the preset would make them dense.
    """
    import cvxpy as cp

    counts = draw(data.clean("cameraman")[64:128, 96:160])
    config = {"base": "sobolev", "padding": 0, "constraints": {"scales": "1-16"}}
    result, ours = quickest(4, pa.denoise, counts, config)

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
    optimum = problem.solve(cp.CLARABEL)
    theirs = problem.solver_stats.solve_time or np.nan
    same = pa.denoise(counts, {**config, "objective": {"theta": 0}})
    difference = same.objective / (optimum * counts.size) - 1
    row = (f"{ours:.3f} s", f"{theirs:.1f} s", f"{theirs / ours:.0f}", f"{difference:.1e}")
    table(("`sobolev`", "Clarabel", "ratio", "f above Clarabel's at theta = 0"), [row])


def sizes(data: Data) -> None:
    """Mosaics of the Set12 images at peak 30, each size in a process of its own."""
    tiles = [at_peak(data.clean(path.stem), 30) for path in data.paths("set12_0[1-7]*.png")]
    mosaic = np.block([[tiles[(3 * y + x) % 7] for x in range(8)] for y in range(8)])

    sides = {"default": (256, 1024, 2048), "smooth": (256, 1024), "sobolev": (256, 1024)}

    def rows(path: Path) -> Iterator[list[object]]:
        for preset, wanted in sides.items():
            times = []
            for side in wanted:
                np.save(path, draw(mosaic[:side, :side]))
                padded = side + 2 * pa.load_config(preset).padding
                pa.multiscale.calibrated_quantile(RegionSystem((padded, padded)))
                runs = 3 if side <= 512 else 1
                output, _, memory = measured_process("-c", _ONE_SIZE, path, preset, runs)
                seconds, certified = output.split()
                times.append(float(seconds))
                figures = (f"{times[-1]:.2f}", f"{times[-1] / times[0]:.1f}", f"{memory:.0f}")
                yield [f"`{preset}`", side, *figures, certified]

    with tempfile.TemporaryDirectory() as folder:
        titles = ("preset", "side", "seconds", "time / 256's", "peak MB", "passed")
        table(titles, rows(Path(folder, "counts.npy")))


def _denoise(*arguments: object) -> tuple[float, float]:
    """The command's seconds and peak MB, from a new process."""
    return measured_process("-m", "poisson_alm", "denoise", *arguments)[1:]


def first_run(data: Data) -> None:
    """One 256 x 256 FITS image with empty caches, and again. Each is the least of three.

    Python's bytecode is kept from round to round, as an installation would have compiled it.
    """

    def one_round(folder: Path) -> list[float]:
        pa.write_image(image := folder / "in.fits", draw(at_peak(data.clean("cameraman"), 30)))
        with patch.dict(os.environ, NUMBA_CACHE_DIR=str(folder), POISSON_ALM_CACHE=str(folder)):
            runs = [_denoise(image, folder / f"{name}.fits")[0] for name in "ab"]
        return [measured_process("-c", "import torch")[1], *runs]

    with (
        tempfile.TemporaryDirectory() as root,
        patch.dict(os.environ, PYTHONPYCACHEPREFIX=root, PYTHONDONTWRITEBYTECODE=""),
    ):
        rounds = [one_round(Path(root, name)) for name in "abc"]
    seconds = np.min(rounds, axis=0)
    titles = ("`import torch`", "first run ever", "the same again")
    rows = zip(titles, seconds, seconds / seconds[0], strict=True)
    table(("", "seconds", "time / the import's"), ([a, f"{b:.1f}", f"{c:.1f}"] for a, b, c in rows))


if __name__ == "__main__":
    parts = (presets, sizes, first_run, optimisations, clarabel)
    main(__doc__, {part.__name__: part for part in parts})
