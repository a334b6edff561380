"""The picture and the time of the presets that have an estimate, beside BM3D and scikit-image."""

import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from benchmarking import (
    Data,
    anscombe_bm3d,
    at_peak,
    draw,
    error_against,
    main,
    stabilised,
    table,
    timed,
)
from experiments.measures import psnr
from experiments.runs import read_clean
from scipy import ndimage
from skimage.restoration import denoise_nl_means, denoise_tv_chambolle

import poisson_alm as pa

PRESETS = ("untrained", "fast", "default", "best")
TITLES = tuple(f"`{preset}`" for preset in PRESETS)
PEAKS = (0.2, 1, 4, 30, 255)
# variance = gain * value + intercept, fitted against each image's reference
FMD = {"BPAE_G": (5.25, -27.4), "mice": (5.06, -16.8)}


def _best_of(truth: np.ndarray, counts: np.ndarray, kind: str) -> float:
    """scikit-image gets the best of three strengths, chosen with the truth."""
    if kind == "tv":
        denoisers = [partial(denoise_tv_chambolle, weight=weight) for weight in (0.6, 1.0, 1.6)]
    else:
        denoisers = [partial(denoise_nl_means, h=h, sigma=1.0) for h in (0.3, 0.45, 0.6)]
    return max(psnr(stabilised(denoiser, counts), truth) for denoiser in denoisers)


def _binned_bm3d(counts: np.ndarray, factor: int) -> Iterator[np.ndarray]:
    """BM3D on sums of factor x factor pixels, enlarged linearly and by a cubic spline."""
    padded = np.pad(counts, [(0, -length % factor) for length in counts.shape], "symmetric")
    sums = padded.reshape(len(padded) // factor, factor, -1, factor).sum((1, 3))
    small = anscombe_bm3d(sums) / factor**2
    for order in (1, 3):
        large = ndimage.zoom(small, factor, order=order, mode="nearest", grid_mode=True)
        yield large[: counts.shape[0], : counts.shape[1]].clip(min=0)


def simulated(data: Data) -> None:
    groups = {
        "Set12 (7)": [read_clean(path) for path in data.paths("set12_0[1-7]*.png")],
        "brain": [data.clean("brain")],
        "cell": [data.clean("cell")],
    }
    pa.denoise(draw(groups["brain"][0]), "best")

    def score(truth: np.ndarray, seed: int) -> list[float]:
        counts = draw(truth, seed)
        yardstick, theirs = timed(anscombe_bm3d, counts)
        factors = (2, 3, 4, 6) if truth.max() < 1 else (2, 3) if truth.max() < 30 else ()
        binned = [image for factor in factors for image in _binned_bm3d(counts, factor)]
        others = [_best_of(truth, counts, kind) for kind in ("tv", "nl_means")]
        others.append(max(psnr(image, truth) for image in (yardstick, *binned)))
        runs = [timed(pa.denoise, counts, preset) for preset in PRESETS]
        assert all(result.converged and result.violated == 0 for result, _ in runs)
        assert runs[0][0].gain == 1, "the counts were taken for a camera's units"
        ours = (psnr(result.image, truth) for result, _ in runs)
        return [*others, *ours, theirs, *(seconds for _, seconds in runs)]

    def rows() -> Iterator[list[object]]:
        for (name, images), peak in product(groups.items(), PEAKS):
            scores = [score(at_peak(image, peak), seed) for seed, image in enumerate(images)]
            decibels, (theirs, *ours) = np.split(np.mean(scores, axis=0), [7])
            lead = f"{decibels[5] - decibels[2]:+.2f}"
            times = ", ".join(f"{seconds / theirs:.3f}" for seconds in ours)
            yield [name, peak, *(f"{value:.2f}" for value in decibels), lead, times]

    peers = ("TV", "NL-means", "BM3D at its best")
    table(("images", "peak", *peers, *TITLES, "`default`'s lead", "times / BM3D's"), rows())


def real(data: Data) -> None:
    frames = data.stored("hazelnut_5frames").astype(float)
    pairs = {
        "hazelnut": (frames[2], np.delete(frames, 2, axis=0)),
        "Chandra": (data.stored("4683").astype(float), data.stored("4684")[None].astype(float)),
    }
    rows: list[list[object]] = []
    for name, (counts, others) in pairs.items():
        images = [counts, anscombe_bm3d(counts), *(pa.denoise(counts, p).image for p in PRESETS)]
        flux = max(abs(image.sum() / counts.sum() - 1) for image in images[2:])
        rows.append(
            [name, *(f"{error_against(image, others):.4g}" for image in images), f"{flux:.2%}"]
        )
    table(("error", "noisy", "BM3D", *TITLES, "our flux is off by"), rows)

    rows = []
    for name, (gain, intercept) in FMD.items():
        noisy, truth = (
            data.stored(f"{name}_{kind}").astype(float) for kind in ("noisy", "reference")
        )
        offset, results = -intercept / gain, [pa.denoise(noisy, preset) for preset in PRESETS]
        images = [noisy, gain * anscombe_bm3d((noisy - offset) / gain) + offset]
        images += [result.image for result in results]
        decibels = (f"{10 * np.log10(255**2 / np.mean((x - truth) ** 2)):.2f}" for x in images)
        rows.append([name, *decibels, gain, f"{results[0].gain:.2f}"])
    table(("PSNR", "noisy", "BM3D, fitted gain", *TITLES, "fitted gain", "estimate"), rows)


def _star(side: int, y: float, x: float, width: float) -> np.ndarray:
    rows, columns = np.ogrid[:side, :side]
    profile = np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / (2 * width**2))
    return profile / profile.sum()


def _five_sigma(level: float, profile: np.ndarray) -> float:
    """The flux whose likelihood ratio, with all else known, is 5 sigma on average."""
    from scipy.optimize import brentq

    def excess(flux: float) -> float:
        mean = level + flux * profile
        return float(2 * (mean * np.log(mean / level) - flux * profile).sum() - 25)

    return float(brentq(excess, 0.1, 1e6))


def faint(data: Data) -> None:
    """Spots that are drawn on empty fields, and the flux that faint sources keep."""
    places = list(product(range(24, 256, 52), repeat=2))
    profiles = [_star(256, y, x, 1.5) for y, x in places]
    near = sum(profiles, np.zeros((256, 256))) > 1e-5

    def cell(level: float, preset: str) -> str:
        spots, kept, flux = 0, 0.0, _five_sigma(level, profiles[0])
        for seed in range(6):
            image = pa.denoise(draw(np.full((256, 256), level), seed), preset).image
            spots += ndimage.label(image > 3 * level)[1]
        for seed in range(3):
            image = pa.denoise(draw(level + flux * np.sum(profiles, axis=0), seed), preset).image
            kept += (image - level)[near].sum() / flux / len(places)
        return f"{spots / 6:.1f}, {kept / 3:.0%}"

    rows = ([level, *(cell(level, p) for p in PRESETS)] for level in (0.005, 0.03, 0.2, 1))
    table(("sky: false spots, flux kept", *TITLES), rows)


def bright(data: Data) -> None:
    """Twelve stars of 30 to 3e6 photons. The sky is wherever they add under 1% to it."""

    def cell(sky: float, width: float, preset: str) -> str:
        places = np.random.default_rng(1).uniform(16, 240, (12, 2))
        profiles = [_star(256, y, x, width) for y, x in places]
        stars = np.tensordot(np.geomspace(30, 3e6, 12), profiles, 1)
        truth, errors, noises, skies = sky + stars, 0.0, 0.0, 0.0
        for seed in range(3):
            result = pa.denoise(counts := draw(truth, seed), preset)
            assert result.converged and result.violated == 0
            squares = (result.image - truth) ** 2
            errors, noises = errors + squares.sum(), noises + ((counts - truth) ** 2).sum()
            skies += squares[stars < 0.01 * sky].mean() / sky / 3
        return f"{skies**0.5:.2f}, {errors / noises:.2f}"

    fields = product((0.05, 2, 40), (0.5, 1.5, 3))
    rows = ([sky, width, *(cell(sky, width, p) for p in PRESETS)] for sky, width in fields)
    table(("sky", "width: sky's rms error / noise, squared error / input's", *TITLES), rows)


def training(data: Data) -> None:
    """Five minutes on three noisy scans. They are scored against the two that it never sees."""
    frames, unseen = np.split(data.stored("hazelnut_5frames").astype(float), [3])
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder, "model.pt")
        report = pa.train(frames, model, minutes=5)
        results = [pa.denoise(frames, {"objective": {"model": m}}).image for m in (None, model)]
    before, after = (
        np.mean([error_against(image, unseen) for image in images]) for images in results
    )
    held_out = f"{report.gain:.2%} ± {report.uncertainty:.2%}"
    row = (f"{before:.3f}", f"{after:.3f}", f"{after / before - 1:+.1%}", held_out, report.steps)
    table(("shipped", "adapted", "change", "reported gain", "steps"), [row])


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (simulated, real, faint, bright, training)})
