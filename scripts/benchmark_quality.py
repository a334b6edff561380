"""The default's picture and time, beside Anscombe + BM3D and scikit-image."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from benchmarking import Data, anscombe_bm3d, at_peak, draw, main, stabilised, table, timed
from skimage.restoration import denoise_nl_means, denoise_tv_chambolle

import poisson_alm as pa
from poisson_alm.experiments.measures import psnr
from poisson_alm.experiments.runs import read_clean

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


def simulated(data: Data) -> None:
    groups = {
        "Set12 (7)": [read_clean(path) for path in data.paths("set12_0[1-7]*.png")],
        "brain": [data.clean("brain")],
        "cell": [data.clean("cell")],
    }
    pa.denoise(draw(groups["brain"][0]))

    def score(truth: np.ndarray, seed: int) -> list[float]:
        counts = draw(truth, seed)
        result, ours = timed(pa.denoise, counts)
        yardstick, theirs = timed(anscombe_bm3d, counts)
        others = (_best_of(truth, counts, kind) for kind in ("tv", "nl_means"))
        images = (counts, yardstick, result.image)
        return [*others, *(psnr(image, truth) for image in images), ours, theirs, result.violated]

    def rows() -> Iterator[list[object]]:
        for name, images in groups.items():
            for peak in PEAKS:
                scores = [score(at_peak(image, peak), seed) for seed, image in enumerate(images)]
                tv, means, noisy, bm3d, default, ours, theirs, violated = np.mean(scores, axis=0)
                decibels = (f"{value:.2f}" for value in (noisy, tv, means, bm3d, default))
                lead, violated = f"{default - bm3d:+.2f}", round(violated * len(images))
                yield [name, peak, *decibels, lead, f"{ours / theirs:.2f}", violated]

    titles = ("noisy", "TV", "NL-means", "BM3D", "`default`", "lead", "time / BM3D's", "violated")
    table(("images", "peak", *titles), rows())


def real(data: Data) -> None:
    frames = data.stored("hazelnut").astype(float)
    pairs = {
        "hazelnut": (frames[2], np.delete(frames, 2, axis=0)),
        "Chandra": (data.stored("4683").astype(float), data.stored("4684")[None].astype(float)),
    }
    rows: list[list[object]] = []
    for name, (counts, others) in pairs.items():
        result = pa.denoise(counts)
        images = (counts, anscombe_bm3d(counts), result.image)
        # The error against independent data, less that data's own variance.
        errors = (np.mean((x - others.mean(0)) ** 2) - others.mean() / len(others) for x in images)
        fluxes = (f"{image.sum() / counts.sum() - 1:+.2%}" for image in images[1:])
        rows.append([name, *(f"{error:.4g}" for error in errors), *fluxes, result.violated])
    table(("error", "noisy", "BM3D", "`default`", "BM3D's flux", "our flux", "violated"), rows)

    rows = []
    for name, (gain, intercept) in FMD.items():
        noisy, truth = (
            data.stored(f"{name}_{kind}").astype(float) for kind in ("noisy", "reference")
        )
        offset = -intercept / gain
        result = pa.denoise(noisy, {"detector": {"gain": "auto"}})
        images = (noisy, gain * anscombe_bm3d((noisy - offset) / gain) + offset, result.image)
        decibels = (f"{10 * np.log10(255**2 / np.mean((x - truth) ** 2)):.2f}" for x in images)
        rows.append([name, *decibels, gain, f"{result.gain:.2f}"])
    table(("PSNR", "noisy", "BM3D, fitted gain", "`gain: auto`", "fitted gain", "estimate"), rows)


if __name__ == "__main__":
    main(__doc__, {"simulated": simulated, "real": real})
