"""The noise model: what its estimate loses, what its check catches, and the detectors' defects."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import torch
from benchmarking import Data, at_peak, main, quickest, table
from detector_cases import DETECTORS, ORDINARY, Case, Frames, camera, cases, scene, scmos

import poisson_alm as pa
from poisson_alm.detector import NoiseModel, Reading
from poisson_alm.pipeline.stack import Stack

COUNT_PEAKS = (0.3, 2, 10, 50, 255, 5000)
REAL_COUNTS = (
    *("hazelnut_5frames", "hazelnut_THYX", "obs-id-4683.fits", "obs-id-4684.fits", "gc-counts"),
    *("acis_dm_bin1", "b_37", "AgBehenate_228", "GI2_A9", "SymPhoTime", "PicoHarp.ptu"),
)
DRAWS = 500


def _reading(values: np.ndarray, **settings: Any) -> Reading:
    """The first plane as `denoise` reads it."""
    source = Stack.of_array(values, "default", settings)
    index = (0,) * len(source.layout.leading)
    return source.detector.read(index, source.read(index), torch.float32)


def _models(image: pa.Image) -> list[NoiseModel]:
    """Of every plane."""
    source = Stack.of_array(image, "default", {}, links=True)
    every = np.ndindex(source.layout.leading)
    return [source.detector.read(at, source.read(at), torch.float32).model for at in every]


def _decibels(frames: Frames, **settings: Any) -> float:
    along: Any = {"along": 0} if frames.values.ndim > 2 else {}
    image = pa.denoise(frames.values, **along, **settings).image
    return float(-10 * np.log10(np.mean((image - frames.truth) ** 2)))


def losses(data: Data) -> Iterator[tuple[str, Case, float]]:
    for seed, (name, detector) in enumerate(DETECTORS.items()):
        for case in cases(data, seed):
            frames = detector(case.light, case.random)
            yield name, case, _decibels(frames, **frames.true) - _decibels(frames, **frames.given)


def estimate(data: Data) -> None:
    """Decibels lost against the true settings."""
    found = list(losses(data))

    def row(name: str, chosen: list[tuple[Case, float]]) -> list[object]:
        lost = np.array([loss for _, loss in chosen])
        ordinary = [loss for case, loss in chosen if case.is_ordinary]
        worst = f"{max(ordinary):.2f}" if ordinary else "-"
        return [name, len(lost), f"{np.mean(lost <= 0.5):.1%}", worst, f"{lost.max():.1f}"]

    rows = [row(name, [(c, x) for n, c, x in found if n == name]) for name in DETECTORS]
    scenes = dict.fromkeys(case.scene for _, case, _ in found)
    rows += [row(name, [(c, x) for _, c, x in found if c.scene == name]) for name in scenes]
    rows.append(row("all", [(case, loss) for _, case, loss in found]))
    table(("detector or scene", "cases", "within 0.5 dB", "worst ordinary", "worst"), rows)


def counts(data: Data) -> None:
    """Counts that are taken for a camera's values, or that fail the check."""
    drawn = (c.random.poisson(c.light) for s in range(8) for c in cases(data, s, peaks=COUNT_PEAKS))
    models = [_reading(values).model for values in drawn]
    wrong = sum(bool(m.estimated) for m in models), sum(m.check == "failed" for m in models)
    rows: list[list[object]] = [["simulated", len(models), *wrong]]
    paths = [p for name in REAL_COUNTS for p in data.paths(f"*{name}*") if "psf" not in p.name]
    files = [_models(pa.read_image(path)) for path in paths]
    wrong = (
        sum(any(model.estimated for model in some) for some in files),
        sum(any(model.check == "failed" for model in some) for some in files),
    )
    rows.append(["real files", len(files), *wrong])
    table(("counts", "cases", "taken for a camera's", "failed the check"), rows)


def check(data: Data) -> None:
    """The share of cases that fail. A wrong gain is tried where there is a range of brightness."""

    def row(seed: int, name: str) -> list[object]:
        failed: list[list[bool]] = [[], [], [], []]
        for case in (case for more in (100, 200) for case in cases(data, seed + more)):
            values, truth, true, given = DETECTORS[name](case.light, case.random)
            wrong = [true | {"gain": factor * true["gain"]} for factor in (2.5, 0.4)]
            # Under the read noise a wrong gain hardly changes the variance.
            lit = np.quantile(truth - true["offset"], 0.9) * true["gain"] > true["read_noise"] ** 2
            tried = [true, given, *wrong * (case.scene in ORDINARY and bool(lit))]
            for column, settings in zip(failed, tried, strict=False):
                column.append(_reading(values, **settings).model.check == "failed")
        every.append(failed)
        return [name, *(f"{np.mean(column):.1%}" for column in failed)]

    def rows() -> Iterator[list[object]]:
        yield from map(row, range(len(DETECTORS)), DETECTORS)
        columns = [np.concatenate(parts) for parts in zip(*every, strict=True)]
        yield ["all", *(f"{column.mean():.1%} of {len(column):,}" for column in columns)]

    every: list[list[list[bool]]] = []
    table(("detector", "true model", "estimate", "gain x 2.5", "gain / 2.5"), rows())


def coverage(data: Data) -> None:
    """How often the truth passes under its true settings, at a nominal 90%."""
    crop, random = data.clean("cameraman")[64:128, 96:160], np.random.default_rng(0)
    detectors = {
        "EMCCD": lambda light, random: camera(light, random, 50, 400, 5, 2**0.5),
        "photomultiplier, 1.2": lambda light, random: camera(light, random, 50, 0, 5, 1.2),
        **{name: DETECTORS[name] for name in ("trailing photomultiplier", "resampled")},
    }

    def rate(name: str, peak: float) -> str:
        drawn = (detectors[name](at_peak(crop, peak), random) for _ in range(DRAWS))
        passed = [pa.audit(f.values, f.truth, max_regions=0, **f.true).passed for f in drawn]
        return f"{np.mean(passed):.1%}"

    peaks = (0.3, 3, 30)
    rows = ([name, *(rate(name, peak) for peak in peaks)] for name in detectors)
    table(("detector", *(f"peak {peak}" for peak in peaks)), rows)


def empty_fields(_: Data) -> None:
    """`measure` on even fields of 128 x 128, with the noise model estimated or given."""

    def row(name: str) -> list[object]:
        random, found = np.random.default_rng(0), []
        for level, _ in product((0.3, 3, 30), range(10)):
            frames = DETECTORS[name](np.full((128, 128), level), random)
            guessed, told = (pa.measure(frames.values, **s) for s in (frames.given, frames.true))
            found.append([guessed.rows, guessed.rows and guessed.confident, told.rows])
        return [name, *(f"{np.mean(list(map(bool, c))):.0%}" for c in zip(*found, strict=True))]

    titles = ("detector", "a false feature", "and a claim", "a false feature, true settings")
    table(titles, map(row, DETECTORS))


def defects(data: Data) -> None:
    """Decibels lost against a sensor without the defect: the mean and the worst of the scenes."""

    def with_defect(name: str, values: np.ndarray, gain: float, random: Any) -> np.ndarray:
        if name == "stripes":
            return np.asarray(values + random.normal(0, 0.75 * gain, (len(values), 1)))
        hot = random.random(values.shape) < 0.002
        return np.asarray(values + hot * gain * random.uniform(40, 400, values.shape))

    def row(name: str, off: str, peak: float) -> list[object]:
        lost = []
        for seed, kind in product(range(2), ORDINARY):
            random = np.random.default_rng(seed)
            sound = scmos(peak * scene(data, kind, random), random)
            faulty = sound._replace(
                values=with_defect(name, sound.values, sound.true["gain"], random)
            )
            results = [_decibels(faulty, **sound.true, **more) for more in ({name: off}, {})]
            lost.append(_decibels(sound, **sound.true) - np.array(results))
        kept, removed = np.transpose(lost)
        return [name, peak, f"{kept.mean():.2f}", f"{removed.mean():.2f}", f"{removed.max():.2f}"]

    cures = (("hot_pixels", "keep"), ("stripes", "none"))
    rows = (row(*cure, peak) for cure, peak in product(cures, (8, 60)))
    table(("defect", "peak", "kept", "auto", "auto, worst"), rows)


def sound_sensors(data: Data) -> None:
    """Decibels that the search for defects costs where there are none."""

    def light_of(kind: str, random: Any) -> np.ndarray:
        if kind == "one-pixel stars":
            return 0.05 + (random.random((256, 256)) < 0.003) * random.lognormal(0, 1, (256, 256))
        if kind != "straight lines":
            return scene(data, kind, random)
        light = scene(data, "cells", random)
        light[random.integers(256, size=6)] += random.uniform(0.1, 1, (6, 1))
        light[:, random.integers(256, size=6)] += random.uniform(0.1, 1, 6)
        return light

    def row(kind: str) -> list[object]:
        lost: list[list[float]] = [[], []]
        for seed, peak in product(range(3), (8, 60, 500)):
            random = np.random.default_rng(seed)
            light = peak * light_of(kind, random)
            both = Frames(random.poisson(light), light, {}), scmos(light, random)
            for column, frames in zip(lost, both, strict=True):
                off = _decibels(frames, **frames.true, hot_pixels="keep", stripes="none")
                column.append(off - _decibels(frames, **frames.true))
        return [kind, *(f"{max(column):.2f}" for column in lost)]

    kinds = (*ORDINARY, "crystal", "grain", "straight lines", "one-pixel stars")
    table(("scene", "counts, worst", "camera, worst"), map(row, kinds))


def speed(data: Data) -> None:
    """Reading a camera's plane, with the fit and the search for defects, over all of `default`."""

    def row(side: int) -> list[object]:
        light = np.tile(at_peak(data.clean("cameraman"), 20), (4, 4))[:side, :side]
        values = scmos(light, np.random.default_rng(0)).values
        fit, whole = (quickest(4, work, values)[1] for work in (_reading, pa.denoise))
        return [side, f"{1000 * fit:.0f}", f"{fit / whole:.1%}"]

    table(("side", "milliseconds", "of `default`'s time"), map(row, (128, 256, 512, 1024)))


if __name__ == "__main__":
    parts = (estimate, counts, check, coverage, empty_fields, defects, sound_sensors, speed)
    main(__doc__, {part.__name__: part for part in parts})
