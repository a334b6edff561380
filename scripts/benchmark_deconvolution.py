"""`deconvolve` beside Richardson-Lucy (RL) and Poisson-TV, whose settings the truth chooses."""

import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from benchmarking import Data, at_peak, draw, main, measured_process, quickest, table
from deconvolution_peers import poisson_tv, richardson_lucy
from experiments.measures import psnr
from scipy import ndimage, special
from scipy.signal import fftconvolve

import poisson_alm as pa
from poisson_alm.optics.models import Microscope

PEAKS = (2, 20, 200, 20_000)
Case = tuple[np.ndarray, str]  # a scene with a margin of the PSF's radius, and the PSF's kind


def psf_of(kind: str, stretch: float = 1.0) -> np.ndarray:
    z, y, x = (
        np.mgrid[-5:6, -7:8, -7:8]
        if kind in ("confocal", "widefield")
        else np.mgrid[:1, -12:13, -12:13]
    )
    z, y, x = z / stretch, y / stretch, x / stretch
    r, beam = np.hypot(y, x) + 1e-9, 1.2**2 * (1 + (z / 2) ** 2)
    psf = {
        "gaussian": np.exp(-(r**2) / (2 * 1.6**2)),
        "airy": (special.j1(0.75 * r) / r) ** 2,
        "moffat": (1 + ((x + y) / 4) ** 2 + ((x - y) / 3) ** 2) ** -2.5,
        "confocal": np.exp(-(r**2) / (2 * 1.3**2) - z**2 / (2 * 1.8**2)),
        "widefield": np.exp(-(r**2) / (2 * beam)) / beam,
    }[kind]
    return np.squeeze(psf / psf.sum())


def _star_field(seed: int) -> np.ndarray:
    """Forty stars over two decades on a galaxy: on one pixel each, or 0.6 pixels wide."""
    random, (y, x) = np.random.default_rng(seed), np.mgrid[-76:76, -76:76]
    stars = np.zeros(y.shape)
    stars[*random.integers(152, size=(2, 40))] = 10 ** random.uniform(0, 2, 40)
    galaxy = np.exp(-np.hypot(x + 0.4 * y, 1.5 * y) / 20) * (1 + 0.4 * np.sin(np.hypot(x, y) / 3))
    return ndimage.gaussian_filter(stars, 0.6 * (seed == 2)) + 0.02 + (seed > 0) * galaxy


def cases(data: Data) -> dict[str, list[Case]]:
    def volume(name: str) -> np.ndarray:
        smooth = ndimage.gaussian_filter(data.stored(name).astype(float), (0.5, 1, 1))[:, ::2, ::2]
        z, y, x = (length // 2 for length in smooth.shape)
        middle = smooth[z - 14 : z + 14, y - 31 : y + 31, x - 31 : x + 31]
        return middle - 0.8 * middle.min()

    pictures = {"cameraman": "gaussian", "monarch": "airy", "brain": "moffat", "cell": "airy"}
    return {
        "extended": [(data.clean(name)[40:192, 52:204], kind) for name, kind in pictures.items()],
        "stars": [(_star_field(n), kind) for n, kind in enumerate(("airy", "moffat", "gaussian"))],
        "volumes": [(volume("nuclei_ZYX"), "confocal"), (volume("chromosomes_ZYX"), "widefield")],
    }


def observed(case: Case, peak: float) -> tuple[np.ndarray, np.ndarray]:
    """The counts, whose brightest pixel expects `peak` photons, and the truth in their field."""
    scene, psf = case[0], psf_of(case[1])
    mean = fftconvolve(scene, psf, "valid").clip(min=0)
    truth = scene[*(slice(n // 2, -(n // 2)) for n in psf.shape)]
    return draw(at_peak(mean, peak)), truth * peak / mean.max()


def simulated(data: Data) -> None:
    def scores(case: Case, peak: float) -> list[Any]:
        (counts, truth), psf = observed(case, peak), psf_of(case[1])
        result, score = pa.deconvolve(counts, psf, gain=1), partial(psnr, truth=truth)
        peers = [peer(counts, psf, score) for peer in (richardson_lucy, poisson_tv)]
        return [
            *peers,
            score(result.image),
            np.all(result.certified),
            np.max(result.model_error) == 0,
        ]

    def rows() -> Iterator[list[object]]:
        for (name, group), peak in product(cases(data).items(), PEAKS):
            rl, tv, ours, certified, exact = np.mean([scores(case, peak) for case in group], axis=0)
            yield [
                name,
                f"{peak:,}",
                *(f"{x:.2f}" for x in (rl, tv, ours)),
                f"{ours - rl:+.2f}",
                f"{certified:.0%}",
                f"{exact:.0%}",
            ]

    table(
        (
            "PSNR",
            "peak",
            "RL",
            "Poisson-TV",
            "`deconvolve`",
            "lead over RL",
            "certified",
            "no model error",
        ),
        rows(),
    )


def wrong_psf(data: Data) -> None:
    """The lead over RL when both get a PSF that is too narrow or too wide."""

    def lead(case: Case, peak: float, stretch: float) -> float:
        (counts, truth), psf = observed(case, peak), psf_of(case[1], stretch)
        score = partial(psnr, truth=truth)
        return score(pa.deconvolve(counts, psf, gain=1).image) - richardson_lucy(counts, psf, score)

    rows = (
        [name, stretch, *(f"{np.mean([lead(c, p, stretch) for c in group]):+.2f}" for p in PEAKS)]
        for (name, group), stretch in product(cases(data).items(), (0.85, 1.15, 1.25))
    )
    table(("lead over RL", "PSF's width", *(f"peak {peak:,}" for peak in PEAKS)), rows)


def flicker(data: Data) -> None:
    """What a lamp costs whose brightness varies by 2% from plane to plane."""

    def loss(case: Case, peak: float) -> float:
        (_, truth), psf = observed(case, peak), psf_of(case[1])
        mean = at_peak(fftconvolve(case[0], psf, "valid").clip(min=0), peak)
        lamp = np.random.default_rng(1).normal(1, 0.02, (len(mean), 1, 1))
        even, uneven = (
            pa.deconvolve(draw(light), psf, gain=1) for light in (mean, mean * lamp / lamp.mean())
        )
        return psnr(even.image, truth) - psnr(uneven.image, truth)

    volumes = cases(data)["volumes"]
    row = [f"{np.mean([loss(case, peak) for case in volumes]):.2f}" for peak in PEAKS[1:]]
    table(("", *(f"peak {peak:,}" for peak in PEAKS[1:])), [["decibels lost", *row]])


def sky(data: Data) -> None:
    """Spots above three times the sky on empty fields, and the darkest ring around a star."""
    psf, (y, x) = psf_of("airy"), np.mgrid[-32:32, -32:32]

    def row(level: float) -> list[object]:
        empty = (pa.deconvolve(draw(np.full((256, 256), level), n), psf).image for n in range(3))
        spots, rings = np.mean([ndimage.label(image > 3 * level)[1] for image in empty]), []
        for flux in (300, 3e4):
            scene = np.pad(flux * (1 + level) ** 0.5 * (np.hypot(y, x) == 0), 12) + level
            image = pa.deconvolve(draw(fftconvolve(scene, psf, "valid")), psf).image
            rings.append(
                min(image[np.hypot(y, x).round() == r].mean() for r in range(1, 10)) / level
            )
        return [level, f"{spots:.1f}", *(f"{ring:.0%}" for ring in rings)]

    titles = ("sky", "false spots", "darkest ring / sky: a faint star", "a bright star")
    table(titles, map(row, (0.02, 0.3, 5, 100)))


def real(data: Data) -> None:
    """One Chandra observation, deconvolved and blurred by the other's PSF, predicts that one."""
    counts, other = (data.stored(f"counts-obs-id-{n}").astype(float) for n in (4683, 4684))
    first, second = (
        pa.deconvolve(np.zeros((64, 64)), data.stored(f"psf-obs-id-{n}")).psf for n in (4683, 4684)
    )
    assert first is not None and second is not None

    def deviance(image: np.ndarray) -> float:
        padded = np.pad(image.astype(float), [(n // 2, n // 2) for n in second.shape], "symmetric")
        mean = fftconvolve(padded, second, "valid").clip(min=1e-9)
        return float(2 * special.kl_div(other, mean).sum())

    peers = (-peer(counts, first, lambda x: -deviance(x)) for peer in (richardson_lucy, poisson_tv))
    result = pa.deconvolve(counts, first)
    row = [f"{value:,.0f}" for value in (*peers, deviance(result.image))]
    table(("deviance: RL", "Poisson-TV", "`deconvolve`", "violated"), [[*row, result.violated]])


def speed(data: Data) -> None:
    """With the fit, against 50 steps of RL in single precision by SciPy's FFT."""

    def fifty_steps(counts: np.ndarray, psf: np.ndarray) -> None:
        counts, psf = counts.astype(np.float32), psf.astype(np.float32)
        image = np.full_like(counts, counts.mean())
        for _ in range(50):
            ratio = counts / fftconvolve(image, psf, "same").clip(min=1e-6)
            image *= fftconvolve(ratio, np.flip(psf), "same")

    def row(name: str, scene: np.ndarray, kind: str) -> list[object]:
        counts, psf = observed((scene, kind), 200)[0], psf_of(kind)
        theirs, ours = (quickest(2, run, counts, psf)[1] for run in (fifty_steps, pa.deconvolve))
        return [name, " x ".join(map(str, counts.shape)), f"{ours:.1f}", f"{ours / theirs:.1f}"]

    rows = [row("cameraman", np.tile(data.clean("cameraman"), (2, 2)), "airy")]
    rows.append(row("nuclei", data.volume("nuclei_ZYX", (42, 206, 206)), "widefield"))
    table(("scene", "size", "seconds", "time / RL's"), rows)


def memory(data: Data) -> None:
    """The whole command, on a z-stack of 64 x 512 x 512 with the PSF of a widefield objective."""
    nuclei = data.stored("nuclei_ZYX").astype(np.float32)
    objective = Microscope("widefield", 1.4, 1.518, 520, 490, 1).psf((0.2, 0.065, 0.065))

    def row(psf: np.ndarray, peak: float) -> list[object]:
        room = [(more + n // 2,) * 2 for more, n in zip((2, 128, 128), psf.shape, strict=True)]
        mean = fftconvolve(np.pad(nuclei, room, "reflect"), psf.astype(np.float32), "valid")
        with tempfile.TemporaryDirectory() as folder:
            source, kernel, result = (Path(folder, f"{name}.tif") for name in ("in", "psf", "out"))
            pa.write_image(source, draw(at_peak(mean.clip(min=0), peak)).astype(np.uint16))
            pa.write_image(kernel, psf)
            command = ("-m", "poisson_alm", "deconvolve", source, result, "--psf", kernel)
            _, seconds, megabytes = measured_process(*command)
        return [" x ".join(map(str, psf.shape)), peak, f"{seconds:.0f}", f"{megabytes:.0f}"]

    table(("PSF's size", "peak", "seconds", "peak MB"), [row(objective, 200)])


if __name__ == "__main__":
    parts = (simulated, wrong_psf, flicker, sky, real, speed, memory)
    main(__doc__, {part.__name__: part for part in parts})
