"""Running every method on every noisy image. Each run is kept in a file, so a restart goes on."""

import json
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from fnmatch import fnmatch
from itertools import product
from pathlib import Path

import numpy as np
import torch

from poisson_alm._atomic import write_text
from poisson_alm._kernels import lending_threads
from poisson_alm.alm.checkpoint import digest
from poisson_alm.config import Config
from poisson_alm.errors import InputError
from poisson_alm.estimates.learned.models import model_hash
from poisson_alm.estimates.stages import estimate
from poisson_alm.io import read_image
from poisson_alm.io.formats import format_of
from poisson_alm.multiscale import Observation
from poisson_alm.projection import Problem, solve
from poisson_alm.samples import SAMPLES

from .measures import Run, psnr, violation_measures
from .settings import Experiment

_RUN_VERSION = 1


def read_clean(path: Path) -> np.ndarray:
    """One grey plane; colours are averaged."""
    image = read_image(path)
    data = image.data.astype(np.float64)
    if image.axes == "YXS":
        data = np.delete(data, list(image.metadata.get("alpha", ())), axis=-1).mean(axis=-1)
    if data.ndim != 2 or not (data >= 0).all() or not 0 < data.max() < np.inf:
        raise InputError(f"{path.name} is not one plane of finite, non-negative intensities")
    return data


def clean_images(experiment: Experiment) -> dict[str, np.ndarray]:
    if experiment.images is None:
        images = {name: 255 * make(experiment.sample_size) for name, make in SAMPLES.items()}
    else:
        paths = [
            path
            for path in sorted(Path(experiment.images).glob("[!.]*"))
            if format_of(path) and any(fnmatch(path.name, wanted) for wanted in experiment.patterns)
        ]
        if not paths:
            raise InputError(f"no image in {experiment.images} matches {list(experiment.patterns)}")
        unique = len({path.stem for path in paths}) == len(paths)
        images = {path.stem if unique else path.name: read_clean(path) for path in paths}
    if experiment.peak is None:
        return images
    return {name: image * (experiment.peak / image.max()) for name, image in images.items()}


def _measure(truth: np.ndarray, counts: torch.Tensor, config: Config, checkpoint: Path) -> Run:
    problem = Problem(Observation(counts), config, checkpoint=checkpoint)
    regions, _, _ = problem.calibration
    resumed, wall, cpu = checkpoint.exists(), time.perf_counter(), time.process_time()
    with torch.no_grad():
        if config.objective.is_estimate:
            with lending_threads():
                [image] = estimate([problem.observation], range(1), config.objective)
            problem = replace(problem, estimate=image)
        outcome = solve(problem)
    times = {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}
    # The working set's V and penalty are in other units, and a constant penalty is not compared.
    paper, last = config.solver.kind == "nadam", outcome.history[-1] if outcome.history else {}
    return {
        **(dict.fromkeys(times) if resumed else times),
        "status": outcome.status.value,
        "objective": outcome.objective,
        "iterations": len(outcome.history),
        "error": last.get("error") if paper else None,
        "penalty": last.get("penalty") if paper else None,
        "constant_penalty": not config.solver.safeguarded,
        "violated_fraction": outcome.violated / len(regions),
        **violation_measures(problem.feasible, outcome.image),
        "psnr": psnr(problem.unpadded(outcome.image).numpy(), truth),
        "history": outcome.history,
    }


def _run_name(counts: torch.Tensor, config: Config) -> str:
    """The settings leave defaults out, so only its weights tell a learned run from another."""
    parts = [config.model_dump_json(exclude_defaults=True)]
    if config.objective.kind == "learned":
        parts.append(model_hash(config.objective.model_file))
    return digest(counts, *parts)[:24]


def run_all(experiment: Experiment, report: Callable[[Run], object] = print) -> list[Run]:
    """Draw by draw, so that an experiment cut short is still complete for its first draws."""
    configs, images = experiment.configs(), clean_images(experiment)
    runs = []
    for draw, (image, truth) in product(range(experiment.draws), images.items()):
        random = np.random.default_rng([experiment.seed, zlib.crc32(image.encode()), draw])
        counts = torch.from_numpy(random.poisson(truth))
        for method, config in configs.items():
            path = Path(experiment.output, "runs", f"{_run_name(counts, config)}.json")
            run = None
            with suppress(FileNotFoundError):
                run = json.loads(path.read_text())
            if run is None:
                checkpoint = path.with_suffix(".pt")
                run = {"version": _RUN_VERSION, **_measure(truth, counts, config, checkpoint)}
                write_text(path, json.dumps(run))
                checkpoint.unlink(missing_ok=True)
            if run["version"] > _RUN_VERSION:
                raise InputError(f"{path} is from a later release: upgrade poisson_alm")
            runs.append({**run, "image": image, "draw": draw, "method": method})
            report(runs[-1])
    return runs
