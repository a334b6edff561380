"""What the benchmarks share: their data, the yardstick, timing and tables."""

import argparse
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np
from experiments.runs import read_clean
from scipy.ndimage import gaussian_filter

import poisson_alm as pa

Value = TypeVar("Value")
# A child's peak memory starts at its parent's, so a small process stands between the two.
_MEASURE = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print("|", time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Data:
    """The files that docs/benchmarks.md lists, anywhere below one folder."""

    def __init__(self, folder: Path):
        self.folder = folder

    def paths(self, pattern: str) -> list[Path]:
        paths = sorted(self.folder.rglob(pattern))
        if not paths:
            raise SystemExit(f"no {pattern} below {self.folder}: see docs/benchmarks.md")
        return paths

    def clean(self, name: str) -> np.ndarray:
        return read_clean(self.paths(f"*{name}*.png")[0])

    def stored(self, name: str) -> np.ndarray:
        return pa.read_image(self.paths(f"*{name}*")[0]).data

    def volume(self, name: str, shape: Sequence[int]) -> np.ndarray:
        """The middle of a real stack, smoothed a little to serve as its own truth."""
        smooth = middle(gaussian_filter(self.stored(name).astype(float), (0.5, 1, 1)), shape)
        return smooth - 0.8 * smooth.min()


def at_peak(image: np.ndarray, peak: float) -> np.ndarray:
    return image * (peak / image.max())


def middle(volume: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    starts = (max(have - want, 0) // 2 for have, want in zip(volume.shape, shape, strict=True))
    return volume[tuple(slice(at, at + want) for at, want in zip(starts, shape, strict=True))]


def lattice(shape: Sequence[int]) -> np.ndarray:
    """A gyroid, whose walls are about one voxel thick."""
    z, y, x = np.indices(shape) / 2.2
    gyroid = np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x)
    return 0.1 + np.exp(-((gyroid / 0.5) ** 2))


def draw(truth: np.ndarray, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).poisson(truth)


def error_against(image: np.ndarray, others: np.ndarray) -> float:
    """The squared error against independent counts, less their own variance."""
    return float(np.mean((image - others.mean(0)) ** 2) - others.mean() / len(others))


def stabilised(denoiser: Callable[[np.ndarray], np.ndarray], counts: np.ndarray) -> np.ndarray:
    """Anscombe's transform, a denoiser for unit Gaussian noise, and the unbiased inverse."""
    root = np.sqrt(1.5)
    d = np.maximum(denoiser(2 * np.sqrt(np.maximum(counts, 0) + 3 / 8)), root)
    return np.maximum(d**2 / 4 + root / 4 / d - 11 / 8 / d**2 + 5 * root / 8 / d**3 - 1 / 8, 0)


def anscombe_bm3d(counts: np.ndarray) -> np.ndarray:
    import bm3d

    return stabilised(lambda image: bm3d.bm3d(image, 1.0), counts)


def timed(function: Callable[..., Value], *arguments: object) -> tuple[Value, float]:
    started = time.perf_counter()
    return function(*arguments), time.perf_counter() - started


def quickest(runs: int, function: Callable[..., Value], *arguments: object) -> tuple[Value, float]:
    return min((timed(function, *arguments) for _ in range(runs)), key=lambda run: run[1])


def measured_process(*arguments: object) -> tuple[str, float, float]:
    """A fresh Python's output, its seconds, and its peak memory in MB (on Linux)."""
    command = [sys.executable, *map(str, arguments)]
    run = subprocess.run([sys.executable, "-c", _MEASURE, *command], capture_output=True, text=True)
    if run.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{run.stderr}")
    output, _, figures = run.stdout.rpartition("|")
    seconds, kilobytes = map(float, figures.split())
    return output, seconds, kilobytes / 1024


def table(titles: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Markdown, a row at a time."""
    print("\n| " + " | ".join(titles) + " |\n|" + " --- |" * len(titles))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def main(description: str | None, parts: Mapping[str, Callable[[Data], None]]) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder of images: see docs/benchmarks.md")
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pa.PoissonWarning)  # the tables show each status
    for name in arguments.only:
        parts[name](Data(arguments.data))
