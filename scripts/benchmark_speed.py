"""Time and memory, as ratios within one run. Run nothing else beside it."""

import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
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
from poisson_alm.estimates.stages import estimate
from poisson_alm.multiscale import Observation, RegionSystem
from poisson_alm.multiscale.divergence import interval
from poisson_alm.projection.problem import Problem
from poisson_alm.projection.run import solve

PRESETS = ("fast", "default", "sobolev", "smooth")
_ONE_SIZE = """
import sys, time, numpy as np, poisson_alm as pa
counts = np.load(sys.argv[1])
pa.denoise(counts[:64, :64], sys.argv[2])
seconds = []
for _ in range(int(sys.argv[3])):
    started = time.perf_counter()
    result = pa.denoise(counts, sys.argv[2])
    seconds.append(time.perf_counter() - started)
print(min(seconds), result.converged and result.violated == 0)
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


def certificate(data: Data) -> None:
    """Where `default`'s time goes, as shares of BM3D's. Each is the least of five runs."""
    config = pa.load_config("default")

    def row(name: str, counts: np.ndarray) -> list[str]:
        observation = Observation(torch.tensor(counts.astype(float)))
        [image] = estimate([observation], range(1), config.objective)
        runs = (
            quickest(5, pa.denoise, counts),
            quickest(5, estimate, [observation], range(1), config.objective),
            quickest(5, lambda: solve(Problem(replace(observation), config, estimate=image))),
        )
        yardstick = quickest(2, anscombe_bm3d, counts)[1]
        return [name, *(f"{seconds / yardstick:.4f}" for _, seconds in runs)]

    titles = ("image", "`default`", "its estimate", "its scan and projection")
    table(titles, (row(*item) for item in _images(data).items()))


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


def growth(data: Data) -> None:
    """Sixteen times the pixels, for the presets that minimise a roughness."""
    _sizes(data, dict.fromkeys(("smooth", "sobolev"), (256, 1024)))


def sizes(data: Data) -> None:
    _sizes(data, {"default": (256, 512, 1024, 2048)})


def _sizes(data: Data, sides: Mapping[str, Sequence[int]]) -> None:
    """Mosaics of the Set12 images at peak 30, each size in a process of its own."""
    tiles = [at_peak(data.clean(path.stem), 30) for path in data.paths("set12_0[1-7]*.png")]
    mosaic = np.block([[tiles[(3 * y + x) % 7] for x in range(8)] for y in range(8)])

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


def _write_draws(data: Data, folder: Path, count: int, side: int) -> Path:
    truth = at_peak(data.clean("cameraman"), 30)[:side, :side]
    for seed in range(count):
        pa.write_image(folder / f"{seed}.tif", draw(truth, seed))
    return folder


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


def tiny(data: Data) -> None:
    """What one more 32 x 32 image costs in a folder: 550 of them, less 50.

    If POISSON_ALM_BASELINE names the source tree of another version, that is timed too.
    """
    trees = {"this version": Path(pa.__file__).parents[1]}
    if baseline := os.environ.get("POISSON_ALM_BASELINE"):
        trees["the baseline"] = Path(baseline).resolve()

    def rows(root: Path) -> Iterator[list[object]]:
        few, many = (_write_draws(data, root / str(count), count, 32) for count in (50, 550))
        costs = []
        for name, tree in trees.items():
            with patch.dict(os.environ, PYTHONPATH=str(tree), PYTHONSAFEPATH="1"):
                runs = enumerate((few, few, many))  # the first fills the caches
                seconds = [_denoise(raw, root / f"{name} {run}")[0] for run, raw in runs]
            costs.append((seconds[2] - seconds[1]) / 500)
            yield [name, f"{1000 * costs[-1]:.1f}", f"{costs[-1] / costs[0]:.2f}"]

    with tempfile.TemporaryDirectory() as folder:
        table(("", "ms an image", "time / this version's"), rows(Path(folder)))


def command(data: Data) -> None:
    """The whole command, from a new process."""

    def row(title: str, figures: Sequence[float]) -> list[object]:
        return [title, f"{figures[0]:.1f}", f"{figures[1]:.0f}"]

    def rows(root: Path) -> Iterator[list[object]]:
        raw = _write_draws(data, root / "raw", 20, 256)
        yield row("`--help`", measured_process("-m", "poisson_alm", "--help")[1:])
        _denoise(raw, root / "warm")
        yield row("one 256 x 256 image", _denoise(raw / "0.tif", root / "one.tif"))
        yield row("20 such images", _denoise(raw, root / "a"))
        yield row("the same with `--workers 2`", _denoise(raw, root / "b", "--workers", 2))
        yield row("the same when all are done", _denoise(raw, root / "b"))

    with tempfile.TemporaryDirectory() as folder:
        table(("command", "seconds", "peak MB"), rows(Path(folder)))


if __name__ == "__main__":
    parts = (presets, certificate, growth, sizes, first_run, tiny, command, nadam, clarabel)
    main(__doc__, {part.__name__: part for part in parts})
