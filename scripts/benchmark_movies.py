"""Long movies and cubes, with and without the low-rank estimate, and beside its peers."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
from benchmarking import Data, draw, main, table, timed
from experiments.measures import psnr
from movie_cases import cube, kept, neurons, particles

import poisson_alm as pa
from poisson_alm.estimates.stages import switched_off


def linked(counts: np.ndarray, preset: str = "default", **settings: float) -> np.ndarray:
    return pa.denoise(counts, preset, along=0, **settings).image  # type: ignore[arg-type]


def network_alone(counts: np.ndarray, **settings: float) -> np.ndarray:
    with switched_off("low rank"):
        return linked(counts, "default", **settings)


def patchwise_svd(counts: np.ndarray, patch: int) -> np.ndarray:
    """With Gavish and Donoho's optimal shrinkage, after dividing by the root of a rank-one mean."""
    frames, total, cover = len(counts), np.zeros(counts.shape), np.zeros(counts.shape[1:])
    level = counts.mean((1, 2))[:, None] / counts.mean() + 1e-3
    bell = np.outer(*[np.hanning(patch + 2)[1:-1]] * 2)
    starts = [{*range(0, n - patch, patch // 2), n - patch} for n in counts.shape[1:]]
    for window in (np.s_[y : y + patch, x : x + patch] for y, x in product(*starts)):
        block = counts[:, *window].reshape(frames, -1)
        mean = level * (block.mean(0) + 1 / frames)
        left, values, right = np.linalg.svd((block - mean) / np.sqrt(mean), full_matrices=False)
        ratio, scaled = min(block.shape) / max(block.shape), values**2 / max(block.shape)
        shrunk = np.sqrt(((scaled - ratio - 1) ** 2 - 4 * ratio).clip(0)) / scaled * values
        estimate = mean + np.sqrt(mean) * (left * shrunk * (scaled > (1 + ratio**0.5) ** 2) @ right)
        total[:, *window] += estimate.reshape(frames, patch, patch) * bell
        cover[window] += bell
    return np.asarray(total / cover).clip(0)


def generated(_: Data) -> None:
    """PSNR. The SVD gets the best of three patch sizes."""
    cases = {
        "calcium, 0.1": (partial(neurons, 1000), 0.1),
        "calcium, 1": (partial(neurons, 1000), 1),
        "calcium, 1, moving by 4 pixels": (partial(neurons, 1000, motion=4), 1),
        "calcium, 1, 100 frames": (partial(neurons, 100), 1),
        "voltage, 10": (partial(neurons, 1000, voltage=True), 10),
        "256 lifetime bins, 0.1": (partial(cube, 256), 0.1),
        "256 wavelengths, 0.3": (partial(cube, 256, spectral=True), 0.3),
        "particles, 1, 200 frames": (partial(particles, 200), 1),
        "blinking, 3, 200 frames": (partial(particles, 200, blinking=True), 3),
    }
    traces = []

    def rows() -> Iterator[list[object]]:
        for name, (make, photons) in cases.items():
            movie = make()
            counts = draw(truth := photons * movie.truth)
            peers = (patchwise_svd(counts, patch) for patch in (8, 16, 32))
            images = [max(peers, key=lambda image: psnr(image, truth)), network_alone(counts)]
            result = pa.denoise(counts, along=0, error=True)
            images += [linked(counts, "fast"), result.image]
            covered = np.mean(np.abs(result.image - truth) < 1.645 * result.error)
            if len(movie.masks) and "moving" not in name:
                figures = (kept(image, truth, movie) for image in images)
                traces.append([name, *(f"{r:.3f}, {share:.0%}" for r, share in figures)])
            yield [name, *(f"{psnr(image, truth):.1f}" for image in images), f"{covered:.0%}"]

    methods = ("patchwise SVD", "the network alone", "`fast`", "`default`")
    table(("scene, photons a voxel", *methods, "covered by the error map"), rows())
    table(("correlation, rise kept", *methods), traces)


def real(data: Data) -> None:
    """Decibels over the network alone. Each method sees 80% of the photons, and predicts the rest.

    The calcium movie's values are divided by its gain of 152, and rounded to photons.
    """

    def row(name: str, counts: np.ndarray) -> list[str]:
        counts = counts.astype(int)
        seen = np.random.default_rng(0).binomial(counts, 0.8)
        images = [
            network_alone(seen, gain=1),
            *(linked(seen, p, gain=1) for p in ("fast", "default")),
        ]
        images += [patchwise_svd(seen, patch) for patch in (8, 16, 32)]
        # Against the hidden photons, without the terms of their noise that no estimate changes.
        split, usual = 4 * counts - 5 * seen, 0.8 * counts.mean(0)
        errors = [
            np.mean((image - 0.8 * counts) ** 2 - 1.6 * (image - usual) * split - 0.64 * counts)
            for image in images
        ]
        ratios = errors[0] / np.array([*errors[1:3], min(errors[3:])])
        return [name, f"{errors[0]:.4f}", *(f"{10 * np.log10(ratio):+.1f}" for ratio in ratios)]

    rows = [row("50 confocal scans", data.stored("confocal_counts_50frames"))]
    rows.append(row("600 calcium frames", (data.stored("calcium_2p_600frames_TYX") / 152).round()))
    table(("movie", "the network's error", "`fast`", "`default`", "patchwise SVD"), rows)


def speed(_: Data) -> None:
    """The time for a voxel over BM4D's, which is taken on a part of the movie."""
    from benchmark_stacks import anscombe_bm4d

    counts = draw(neurons(600, 256, motion=0.7).truth)
    part = counts[:24, :80, :80]
    linked(counts[:40, :64, :64])
    theirs = timed(anscombe_bm4d, part)[1] / part.size
    ours = [timed(linked, counts, preset)[1] / counts.size for preset in ("fast", "default")]
    table(("`fast`", "`default`"), [[f"{seconds / theirs:.3f}" for seconds in ours]])


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (generated, real, speed)})
