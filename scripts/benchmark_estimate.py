"""What each stage of the estimate earns, what brief events keep, and how the error map covers."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from benchmarking import Data, at_peak, draw, error_against, lattice, main, quickest, table
from experiments.measures import psnr
from scipy import ndimage

import poisson_alm as pa
from poisson_alm.estimates.stages import STAGES, switched_off
from poisson_alm.samples import stars

_NOT_OPTIONAL = ("network", "augmentation", "shortcut", "stars back")
_OPTIONAL = [name for name in STAGES if name not in _NOT_OPTIONAL]
_CHANDRA = ("counts-obs-id-4684", "counts-obs-id-4683")
_SKIES = tuple(enumerate((0.005, 0.03, 0.2, 1)))
_STACK = (16, 64, 64)


def _groups(data: Data) -> dict[str, list[tuple[np.ndarray, np.ndarray]]]:
    """Counts with their truth, or with the mean of other counts."""
    y, x = np.indices((192, 192))
    planes = [data.clean(name)[32:224, 32:224] for name in ("cameraman", "parrot", "brain", "cell")]
    fields = [ndimage.gaussian_filter(image, 12) + 20 for image in planes]
    stacks = [
        data.volume(name, _STACK) for name in ("nuclei_ZYX", "chromosomes_ZYX", "drosophila_T")
    ]
    truths = {
        "dim planes": [at_peak(image, peak) for image, peak in product(planes, (0.2, 2))],
        "bright planes": [at_peak(image, peak) for image, peak in product(planes, (20, 200))],
        "smooth fields": [at_peak(image, peak) for image, peak in product(fields, (0.1, 1))],
        "stars": [peak * stars(192, seed) for seed, peak in enumerate((2, 20, 1e5, 1e8))],
        "faint stars": [sky + 0.25 * _spots(seed) * (1 + 9 * sky) ** 0.5 for seed, sky in _SKIES],
        "patterns": [p * (2.1 + np.sin(x / 1.3 + y / 4) + np.sin(y / 1.1)) for p in (0.5, 10)],
        "stacks": [at_peak(volume, peak) for volume, peak in product(stacks, (2, 20))],
        "lattices": [peak * lattice(_STACK) for peak in (2, 20)],
        "unrelated planes": [np.stack([at_peak(image[:96, 48:144], 4) for image in planes])],
    }
    groups = {
        name: [(draw(truth, seed), truth) for seed, truth in enumerate(some)]
        for name, some in truths.items()
    }
    scans, cubes = data.stored("hazelnut_5frames"), data.stored("hazelnut_THYX")
    pairs = (scans, cubes[:, 4:20, 96:160, 96:160], np.stack([data.stored(n) for n in _CHANDRA]))
    groups["real counts"] = [(some[-1], some[:-1].astype(float)) for some in pairs]
    return groups


def _spots(seed: int) -> np.ndarray:
    points = np.zeros((192, 192))
    points[*np.random.default_rng(seed).integers(8, 184, (2, 20))] = np.geomspace(20, 120, 20)
    return ndimage.gaussian_filter(points, 1.5)


def _denoised(counts: np.ndarray) -> np.ndarray:
    return pa.denoise(counts, along=0 if counts.ndim > 2 else None).image


def _decibels(counts: np.ndarray, truth: np.ndarray) -> float:
    if truth.ndim == counts.ndim:
        return psnr(_denoised(counts), truth)
    return float(-10 * np.log10(error_against(_denoised(counts), truth)))


def ablation(data: Data) -> None:
    """The decibels that `default` loses without each stage, and what three do for flux and sky."""
    groups = _groups(data)

    def scores(*off: str) -> np.ndarray:
        with switched_off(*off):
            return np.array([np.mean([_decibels(*c) for c in cases]) for cases in groups.values()])

    whole = scores()
    rows = ([name, *(f"{d:+.2f}" if d else "" for d in whole - scores(name))] for name in _OPTIONAL)
    table(("dB", *groups), rows)

    def kept(counts: np.ndarray, *off: str) -> str:
        with switched_off(*off):
            return f"{_denoised(counts)[:84, :84].sum() / counts.sum():.1%}"

    patch = draw(np.full((76, 76), 0.05))
    cases = {"flux": patch, "voids": np.pad(patch, (0, 948))}
    rows = ([name, kept(counts), kept(counts, name)] for name, counts in cases.items())
    table(("flux kept", "with the stage", "without it"), rows)

    def ripple(*off: str) -> str:
        truth, radius = np.full((128, 128), 0.05), np.hypot(*np.mgrid[-64:64, -64:64])
        truth += 1000 * ndimage.gaussian_filter(1.0 * (radius == 0), 1.5)
        with switched_off(*off):
            skies = [_denoised(draw(truth, seed))[abs(radius - 14) < 6] for seed in range(8)]
        return f"{np.sqrt(np.mean((np.array(skies) / 0.05 - 1) ** 2)):.0%}"

    table(("the sky's error near a star", "without the stage"), [[ripple(), ripple("stars")]])


def smooth_fields(_: Data) -> None:
    """How often the spot stage spoils a dim field of 256 x 256 that has no spots."""

    def loss(seed: int) -> float:
        random = np.random.default_rng([1, seed])
        field = ndimage.gaussian_filter(random.normal(size=(256, 256)), 30, mode="wrap")
        truth = 10 ** random.uniform(-2, 0.5) * np.exp(random.uniform(0, 0.3) * field / field.std())
        with switched_off("spots"):
            without = _decibels(counts := random.poisson(truth), truth)
        return without - _decibels(counts, truth)

    losses = np.array([loss(seed) for seed in range(100)])
    table(("fields", "that lose over 0.5 dB"), [[len(losses), (losses > 0.5).sum()]])


def events(data: Data) -> None:
    """The share of its height in the counts that an event keeps, by its significance."""
    y, x = np.mgrid[:48, :48] - 24
    age = np.arange(96) % 8 - 3
    outline, body, spot = (
        np.exp(-((np.hypot(y, x) - 10) ** 2) / 4),
        np.hypot(y, x) < 8,
        np.exp(-(y * y + x * x) / 4),
    )
    kinds = {
        "a spike on a membrane": (outline, outline, age == 0),
        "a calcium transient": (0.5 * body, 1.0 * body, (age >= 0) * 0.6 ** age.clip(0)),
        "a spot that blinks on": (0 * spot, spot, age == 0),
        "an outline that appears from nothing": (0 * outline, outline, age == 0),
    }

    def cell(resting: np.ndarray, shape: np.ndarray, course: np.ndarray, sigma: float) -> str:
        base = 10 * (0.3 + resting)
        height = sigma / np.sqrt((shape**2 / base).sum())
        truth = base + height * shape * course[:, None, None]
        counts, kept = draw(truth), []
        for off in ((), ("events",)):
            with switched_off(*off):
                kept.append(pa.denoise(counts, along=0, gain=1).image)
        raw, ours = (
            (m[age == 0] - m[age < 0].mean(0))[:, shape > 0.4].mean() for m in (counts, kept[0])
        )
        return f"{ours / raw:.0%}, {psnr(kept[0], truth) - psnr(kept[1], truth):+.1f} dB"

    sigmas = (4, 6, 9, 15)
    rows = ([name, *(cell(*kind, sigma) for sigma in sigmas)] for name, kind in kinds.items())
    table(("height kept, the stage's gain", *(f"{sigma} sigma" for sigma in sigmas)), rows)


def errors(data: Data) -> None:
    """The share of pixels in which the truth lies within 1.645 standard errors."""
    scenes = {name: data.clean(name) for name in ("cameraman", "starfish", "brain", "cell")}
    scenes |= {"stars": stars(), "nuclei, linked": data.volume("nuclei_ZYX", _STACK)}
    peaks = (1, 30, 1000)

    def rows() -> Iterator[list[object]]:
        shares = np.zeros((len(scenes), len(peaks)))
        for (row, scene), (column, peak) in product(enumerate(scenes.values()), enumerate(peaks)):
            truth = at_peak(scene, peak)
            result = pa.denoise(draw(truth), error=True, along=0 if truth.ndim > 2 else None)
            shares[row, column] = np.mean(np.abs(result.image - truth) < 1.645 * result.error)
        for name, some in zip([*scenes, "mean"], [*shares, shares.mean(0)], strict=True):
            yield [name, *(f"{share:.0%}" for share in some)]

    table(("covered", *(f"peak {peak:,}" for peak in peaks)), rows())
    frames = data.stored("hazelnut_5frames").astype(float)
    result, others = pa.denoise(frames[2], error=True), np.delete(frames, 2, axis=0)
    lit = result.image > 1
    spread = np.sqrt(
        result.error**2
        + others.var(0, ddof=1)[lit].sum() / result.image[lit].sum() * result.image / 4
    )
    covered = (np.abs(result.image - others.mean(0)) < 1.645 * spread)[lit].mean()
    excess = ((result.image - others.mean(0)) ** 2 - others.var(0, ddof=1) / 4)[lit].mean()
    plain, mapped = (
        quickest(3, lambda e=e: pa.denoise(frames[2], error=e))[1] for e in (False, True)
    )
    row = [
        f"{covered:.0%}",
        f"{np.sqrt(excess / np.mean(result.error[lit] ** 2)):.2f}",
        f"{mapped / plain - 1:+.0%}",
    ]
    table(("hazelnut: covered", "true rms error / the map's", "time"), [row])


if __name__ == "__main__":
    parts = (ablation, smooth_fields, events, errors)
    main(__doc__, {part.__name__: part for part in parts})
