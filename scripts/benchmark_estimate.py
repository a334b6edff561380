"""What each stage of the estimate earns, what brief events keep, and how the error map covers."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from benchmarking import Data, at_peak, draw, main, quickest, table
from scipy import ndimage

import poisson_alm as pa
from poisson_alm.estimates.stages import STAGES, switched_off
from poisson_alm.experiments.measures import psnr
from poisson_alm.samples import stars


def _volume(data: Data, name: str) -> np.ndarray:
    smooth = ndimage.gaussian_filter(data.stored(name).astype(float), (0.5, 1, 1))
    z, y, x = (length // 2 for length in smooth.shape)
    middle = smooth[z - 8 : z + 8, y - 32 : y + 32, x - 32 : x + 32]
    return middle - 0.8 * middle.min()


def ablation(data: Data) -> None:
    """The decibels that `default` loses without each stage, and its share of the time."""
    y, x = np.indices((192, 192))
    hazelnut = data.stored("hazelnut_5frames").astype(float)
    planes = [data.clean(name) for name in ("cameraman", "brain", "cell")]
    truths = {
        "planes, dim": [at_peak(image, 0.5) for image in planes],
        "planes, bright": [at_peak(image, 60) for image in planes],
        "stacks": [
            at_peak(_volume(data, n), p) for n, p in (("nuclei_ZYX", 2), ("drosophila", 20))
        ],
        "stars": [peak * stars(192, seed) for seed, peak in enumerate((5, 1e5))],
        "patterns": [p * (2.1 + np.sin(x / 1.3 + y / 4) + np.sin(y / 1.1)) for p in (0.5, 10)],
    }
    groups = {name: [(draw(truth), truth) for truth in some] for name, some in truths.items()}
    groups["real counts"] = [(hazelnut[2], np.delete(hazelnut, 2, axis=0).mean(0))]

    def scores(*off: str) -> np.ndarray:
        found = []
        with switched_off(*off):
            for cases in groups.values():
                runs = [
                    quickest(1, pa.denoise, y, {"stack": {"along": 0}} if y.ndim > 2 else "default")
                    for y, _ in cases
                ]
                decibels = [
                    psnr(run.image, truth) for (run, _), (_, truth) in zip(runs, cases, strict=True)
                ]
                found.append((np.mean(decibels), sum(seconds for _, seconds in runs)))
        return np.array(found).T

    scores()
    decibels, seconds = scores()

    def row(stage: str) -> list[str]:
        without, quicker = scores(stage)
        return [
            stage,
            *(
                f"{d:+.2f}, {s:.0%}"
                for d, s in zip(decibels - without, 1 - quicker / seconds, strict=True)
            ),
        ]

    table(
        ("dB, share of the time", *groups), (row(stage) for stage in STAGES if stage != "network")
    )


def events(data: Data) -> None:
    """The share of its height in the counts that an event keeps, by its significance."""
    y, x = np.mgrid[:48, :48] - 24
    age = np.arange(32) % 8 - 3
    outline, body, spot = (
        np.exp(-((np.hypot(y, x) - 10) ** 2) / 4),
        np.hypot(y, x) < 8,
        np.exp(-(y * y + x * x) / 4),
    )
    kinds = {
        "a spike on a membrane": (outline, outline, age == 0),
        "a calcium transient": (0.5 * body, 1.0 * body, (age >= 0) * 0.6 ** age.clip(0)),
        "a spot that blinks on": (0 * spot, spot, age == 0),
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
    scenes |= {"stars": stars(), "nuclei, linked": _volume(data, "nuclei_ZYX")}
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
    main(__doc__, {part.__name__: part for part in (ablation, events, errors)})
