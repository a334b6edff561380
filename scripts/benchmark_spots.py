"""`measure`'s fitted spots: false ones, found ones, their precision, real data, and time."""

import itertools
import sys
import tempfile
from collections.abc import Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from benchmarking import Data, main, measured_process, table
from scipy.ndimage import gaussian_filter, gaussian_laplace
from scipy.optimize import brentq, linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import ndtr

import poisson_alm as pa

WIDTHS = np.array([1.5, 1.3, 1.3])  # standard deviations along Z, Y and X
VOXEL, RADIUS = (500, 160, 160), (350, 160, 160)  # nm, of the smFISH cell
AUTHORS_COUNT = 305


def spot(shape: Sequence[int], centre: np.ndarray, widths: np.ndarray = WIDTHS) -> np.ndarray:
    """A Gaussian of unit flux, integrated over each pixel."""
    axes = zip(shape, centre, widths[-len(shape) :], strict=True)
    profiles = (np.diff(ndtr((np.arange(n + 1) - 0.5 - at) / width)) for n, at, width in axes)
    return reduce(np.multiply.outer, profiles)


def flux_for(sigma: float, shape: np.ndarray, sky: float) -> float:
    """Where the likelihood ratio of the expected counts, all else known, is `sigma`."""
    shape = shape[shape > 1e-9]

    def squared(flux: float) -> float:
        return 2 * ((sky + flux * shape) * np.log1p(flux * shape / sky) - flux * shape).sum()

    return brentq(lambda flux: squared(flux) - sigma**2, 0, 1e7)


def fitted(counts: Any, **settings: Any) -> np.ndarray:
    """A row for each spot: its ([z,] y, x) and total, and then their standard errors."""
    names = ["z", "y", "x", "total"][3 - counts.ndim :]
    names += [f"{name}_error" for name in names]
    rows = pa.measure(pa.Image(counts, "ZYX"[-counts.ndim :]), **settings).rows
    found = [[getattr(row, name) for name in names] for row in rows if row.kind == "spot"]
    return np.reshape(found, (-1, len(names)))


def matched(found: np.ndarray, true: np.ndarray, within: float = 2.0) -> tuple[np.ndarray, ...]:
    """The indices of the pairs, one to one."""
    far = cdist(found[:, : true.shape[1]], true) > within
    ours, theirs = linear_sum_assignment(far)
    return ours[~far[ours, theirs]], theirs[~far[ours, theirs]]


def grid(shape: Sequence[int], random: np.random.Generator) -> np.ndarray:
    across = [range(12, n - 8, 24) for n in shape[-2:]]
    places = np.array([*itertools.product(*[[n // 2] for n in shape[:-2]], *across)], float)
    return places + random.uniform(-1, 1, places.shape)


def false_spots(_: Data) -> None:
    def rate(shape: tuple[int, ...], sky: float, slope: float, psf: object, draws: int) -> str:
        random, mean = np.random.default_rng(0), sky * (1 + slope * np.linspace(-1, 1, shape[-1]))
        fields = (random.poisson(mean, shape) for _ in range(draws))
        return f"{np.mean([len(fitted(counts, gain=1, psf=psf)) > 0 for counts in fields]):.0%}"

    image, stack = (96, 96), (12, 48, 48)
    cases: dict[str, tuple[Any, ...]] = {
        "image": (image, 0, None, 100),
        "sloping": (image, 0.5, None, 100),
        "with a PSF": (image, 0, 3.0, 100),
        "z-stack": (stack, 0, None, 50),
        "sloping z-stack": (stack, 0.5, None, 50),
    }
    table(
        ("empty fields with a spot: photons a pixel", *cases),
        (
            [sky, *(rate(shape, sky, *rest) for shape, *rest in cases.values())]
            for sky in (0.05, 1, 20, 500)
        ),
    )


def precision(_: Data) -> None:
    def row(shape: tuple[int, ...], sky: float, sigma: float, draws: int) -> list[object]:
        random, middle, errors = np.random.default_rng(0), np.array(shape) / 2, []
        flux, count = flux_for(sigma, spot(shape, middle), sky), 0
        for _ in range(draws):
            centres = grid(shape, random)
            found = fitted(
                random.poisson(sky + flux * sum(spot(shape, c) for c in centres)), gain=1
            )
            ours, theirs = matched(found, centres, 3)
            values, stated = np.split(found[ours], 2, axis=1)
            errors += [np.stack([values - np.c_[centres[theirs], [flux] * len(ours)], stated])]
            count += len(centres)
        off, stated = np.concatenate(errors, axis=1)
        steps = 1e-3 * np.eye(len(shape))
        slopes = [flux * (spot(shape, middle + h) - spot(shape, middle - h)) / 2e-3 for h in steps]
        design = np.reshape([*slopes, spot(shape, middle), np.ones(shape)], (len(shape) + 2, -1))
        bound = np.linalg.inv(design / (sky + flux * design[-2]) @ design.T).diagonal()[:-1]
        ratio, held = np.mean(off**2, axis=0) / bound, abs(off) < stated
        figures = [f"{ratio[:-1].mean() ** 0.5:.2f}", f"{ratio[-1] ** 0.5:.2f}"]
        covered = [f"{held[:, :-1].mean():.0%}", f"{held[:, -1].mean():.0%}"]
        return [f"{len(shape)}-D", sky, sigma, f"{len(off) / count:.0%}", *figures, *covered]

    titles = ("found", "position / bound", "total / bound", "position covered", "total covered")
    table(
        ("spots", "sky", "sigma", *titles),
        (
            row(shape, sky, sigma, draws)
            for shape, draws in (((144, 144), 8), ((16, 144, 144), 6))
            for sky, sigma in ((10, 8), (0.1, 10), (10, 10), (10, 30), (10, 300))
        ),
    )


def cell(random: np.random.Generator, photons: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Cytoplasm with a texture and an edge, a bright nucleus, and spots of varied brightness."""
    shape = (20, 128, 128)
    z, y, x = np.indices(shape) - np.reshape(shape, (3, 1, 1, 1)) / 2
    body, nucleus = np.hypot(y / 58, x / 50) < 1, np.hypot(np.hypot(y - 9, x) / 20, z / 8) < 1
    texture = gaussian_filter(random.normal(size=shape), (3, 6, 6))
    mean = gaussian_filter(3 + body * (20 + 3 * texture / texture.std()) + 25 * nucleus, WIDTHS)
    inside = np.argwhere(body & (abs(z) < 7))
    centres = random.choice(inside, count, replace=False) + random.uniform(-0.5, 0.5, (count, 3))
    for centre in centres:
        mean += photons * random.lognormal(0, 0.3) * spot(shape, centre)
    return random.poisson(mean).astype(np.uint16), centres


def big_fish(counts: np.ndarray, voxel: Sequence[float], radius: Sequence[float]) -> np.ndarray:
    from bigfish.detection import detect_spots

    return np.asarray(detect_spots(counts, voxel_size=tuple(voxel), spot_radius=tuple(radius)))


def cells(_: Data) -> None:
    def score(found: np.ndarray, true: np.ndarray) -> float:
        return 2 * len(matched(found, true, 2.5)[0]) / (len(found) + len(true))

    def row(photons: float, count: int) -> list[object]:
        drawn = [cell(np.random.default_rng(seed), photons, count) for seed in range(2)]
        ours = np.mean([score(fitted(counts), true) for counts, true in drawn])
        theirs = max(
            np.mean([score(big_fish(c, (1, 1, 1), size * WIDTHS), true) for c, true in drawn])
            for size in (0.8, 1, 1.3)
        )
        return [photons, count, f"{ours:.3f}", f"{theirs:.3f}"]

    table(
        ("photons a spot", "spots", "our F1", "big-fish's F1"),
        (row(photons, count) for photons in (400, 800, 3000) for count in (20, 300)),
    )


def smfish(data: Data) -> None:
    counts = data.stored("smfish_cell1")[:, 1]
    ours, automatic = fitted(counts), big_fish(counts, VOXEL, RADIUS)
    strength = -gaussian_laplace(counts.astype(float), np.divide(RADIUS, VOXEL))[*automatic.T]
    strongest = automatic[np.argsort(-strength)[:AUTHORS_COUNT]]
    row = [AUTHORS_COUNT, len(ours), len(automatic), len(matched(ours, strongest)[0])]
    table(("its authors", "ours", "big-fish, automatic", "ours among its 305 strongest"), [row])


def fermi(data: Data) -> None:
    """The catalogue's sources of at least 8 sigma that have no other within half a degree."""
    from astropy.io import fits
    from astropy.wcs import WCS

    maps = {name: data.stored(f"3fhl-gc-{name}") for name in ("exposure", "background")}
    path, catalogue = data.paths("*3fhl-gc-counts*")[0], fits.getdata(data.paths("gll_psch*")[0])
    counts = data.stored("3fhl-gc-counts")
    found = fitted(counts, psf=data.stored("3fhl-gc-psf"), **maps)
    sky = WCS(fits.getheader(path)).celestial
    places = np.transpose(sky.all_world2pix(catalogue["GLON"], catalogue["GLAT"], 0)[::-1])
    inside = ((places > 5) & (places < np.subtract(counts.shape, 5))).all(axis=1)
    places, catalogue = places[inside], catalogue[inside]
    alone = np.sort(cdist(places, places))[:, 1] > 0.5 / abs(sky.wcs.cdelt[0])
    rows = []
    for place, source in zip(places[alone], catalogue[alone], strict=True):
        if source["Signif_Avg"] >= 8 and not source["Extended_Source_Name"].strip():
            near = found[np.hypot(*(found[:, :2] - place).T) < 2]
            ratios = near[:, [2, 5]] / source["Flux"]
            ratio = " and ".join(f"{value:.2f} ± {error:.2f}" for value, error in ratios)
            rows.append([source["Source_Name"], f"{source['Signif_Avg']:.0f}", ratio or "no spot"])
    table(("source", "its sigma in 3FHL", "our flux / 3FHL's"), rows)


def speed(_: Data) -> None:
    random, mean = np.random.default_rng(0), np.full((30, 1024, 1024), 10, np.float32)
    for corner in random.integers(0, np.subtract(mean.shape, 13), (5000, 3)):
        window = tuple(slice(at, at + 13) for at in corner)
        mean[window] += 800 * spot((13, 13, 13), 6 + random.uniform(-0.5, 0.5, 3))
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), []
        counts = random.poisson(mean).astype(np.uint16)
        tifffile.imwrite(folder / "in.tif", counts, imagej=True, metadata={"axes": "ZYX"})
        for command, output in (("measure", "out.csv"), ("denoise", "out.tif")):
            run = measured_process("-m", "poisson_alm", command, folder / "in.tif", folder / output)
            print(run[0], file=sys.stderr)
            rows.append([command, f"{run[1]:.0f}", f"{run[2]:.0f}"])
    table(("30 x 1024 x 1024 with 5,000 spots", "seconds", "MB"), rows)


if __name__ == "__main__":
    parts = (false_spots, precision, cells, smfish, fermi, speed)
    main(__doc__, {part.__name__: part for part in parts})
