"""Linked stacks beside Anscombe + BM4D and beside single planes. Run nothing else beside it."""

import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from benchmarking import (
    Data,
    at_peak,
    draw,
    lattice,
    main,
    measured_process,
    middle,
    quickest,
    stabilised,
    table,
)
from experiments.measures import psnr
from experiments.runs import read_clean
from scipy import ndimage

import poisson_alm as pa

PRESETS = ("fast", "default", "best")
TITLES = tuple(f"`{preset}`" for preset in PRESETS)


def anscombe_bm4d(counts: np.ndarray) -> np.ndarray:
    import bm4d

    return stabilised(lambda volume: bm4d.bm4d(volume, 1.0), counts)


def _drifting(image: np.ndarray, frames: int) -> np.ndarray:
    return np.stack(
        [ndimage.shift(image, (0.3 * t, 0.2 * t), mode="reflect") for t in range(frames)]
    )


def volumes(data: Data) -> None:
    """Real stacks, smoothed a little to serve as their own truth, and a lattice of thin walls."""
    clean = {"lattice": lattice(shape := (24, 80, 80))}
    for name in ("nuclei_ZYX", "chromosomes_ZYX", "drosophila_TYX"):
        clean[name.partition("_")[0]] = data.volume(name, shape)
    pa.denoise(draw(clean["lattice"]), along=0)

    def rows() -> Iterator[list[object]]:
        for (name, volume), peak in product(clean.items(), (2, 20)):
            counts = draw(truth := at_peak(volume, peak))
            yardstick, theirs = quickest(2, anscombe_bm4d, counts)
            runs = [quickest(2, partial(pa.denoise, along=0), counts, p) for p in PRESETS[:2]]
            for linked, _ in runs:
                assert np.all(linked.converged) and not np.any(linked.violated)
                assert np.all(linked.gain == 1), "the counts were taken for a camera's units"
            best, single = pa.denoise(counts, "best", along=0), pa.denoise(counts)
            images = (single.image, yardstick, *(run.image for run, _ in runs), best.image)
            times = ", ".join(f"{ours / theirs:.3f}" for _, ours in runs)
            yield [name, peak, *(f"{psnr(x, truth):.2f}" for x in images), times]

    table(("PSNR", "peak", "single planes", "BM4D", *TITLES, "times / BM4D's"), rows())


def cube(data: Data) -> None:
    """The middle of one real scan, against the other four, less their own variance."""
    scans = np.stack([middle(scan, (32, 128, 128)) for scan in data.stored("hazelnut_THYX")])
    counts, others = scans[2].astype(float), np.delete(scans, 2, axis=0)
    images = [counts, pa.denoise(counts).image, anscombe_bm4d(counts)]
    images += [pa.denoise(counts, preset, along=0).image for preset in PRESETS]
    errors = (np.mean((x - others.mean(0)) ** 2) - others.mean() / len(others) for x in images)
    titles = ("error", "noisy", "single planes", "BM4D", *TITLES)
    table(titles, [["hazelnut", *(f"{error:.4g}" for error in errors)]])


def movies(data: Data) -> None:
    """At peak 4: a slow drift, a flash in one frame, and a stack of unrelated images."""
    images = [at_peak(read_clean(path), 4) for path in data.paths("set12_0[1-7]*.png")]
    movie = _drifting(images[0], 16).clip(min=0)

    def gain(truth: np.ndarray) -> str:
        single, linked = (pa.denoise(draw(truth), along=along).image for along in (None, 0))
        return f"{psnr(linked, truth) - psnr(single, truth):+.2f} dB"

    y, x = np.indices(movie.shape[1:])
    discs = np.hypot(y % 64 - 32, x % 64 - 32) <= 5
    flash = np.zeros_like(movie)
    flash[8, discs] = 4
    counts = draw(movie)
    without, lit = (pa.denoise(c, along=0).image for c in (counts, counts + draw(flash, 1)))
    shares = (lit - without)[:, discs].mean(axis=1) / 4
    row = [gain(movie), f"{shares[8]:.0%}", f"{shares[7] + shares[9]:.0%}", gain(np.stack(images))]
    table(("drift", "a flash keeps", "both neighbours get", "unrelated images"), [row])


def length(data: Data) -> None:
    """The whole command, on TIFF movies of 512 x 512."""
    truth = at_peak(np.tile(data.clean("cameraman"), (2, 2)), 4)

    def rows(folder: Path) -> Iterator[list[object]]:
        for preset, planes in (("fast", 1024), ("default", 128)):
            movie = [draw(np.roll(truth, t // 100, 1), t).astype(np.uint8) for t in range(planes)]
            pa.write_image(source := folder / f"{planes}.tif", np.stack(movie))
            command = ("-m", "poisson_alm", "denoise", source, folder / f"{planes}-clean.tif")
            _, seconds, memory = measured_process(*command, "--preset", preset)
            yield [f"`{preset}`", planes, f"{planes / seconds:.2f}", f"{memory:.0f}"]

    pa.denoise(draw(truth[:32, :32] * np.ones((4, 1, 1))), along=0)
    pa.multiscale.calibrated_quantile(pa.multiscale.RegionSystem(truth.shape))
    with tempfile.TemporaryDirectory() as folder:
        table(("preset", "frames", "frames a second", "peak MB"), rows(Path(folder)))


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (volumes, cube, movies, length)})
