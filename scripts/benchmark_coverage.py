"""How often the truth passes every test, and the calibration against direct simulation."""

import os
import tempfile
from collections.abc import Iterator
from itertools import count, product

import numpy as np
import torch
from benchmarking import Data, at_peak, draw, main, table, timed

import poisson_alm as pa
from poisson_alm._kernels import lending_threads
from poisson_alm.config import ConstraintsConfig
from poisson_alm.multiscale import Observation, RegionSystem, calibrated_quantile, simulate_quantile
from poisson_alm.multiscale.scan import scan

PEAKS = (0.1, 1, 30, 255)
DRAWS = 2000
NOISY_PEAKS, READ_NOISES, NOISY_DRAWS = (0.3, 3, 30), (0.05, 0.2, 0.5, 1, 2, 5), 1000
STACK_DRAWS = 300


def coverage(data: Data) -> None:
    cameraman = data.clean("cameraman")

    def rate(truth: np.ndarray, regions: RegionSystem) -> str:
        expected, thresholds = torch.tensor(truth), regions.thresholds(calibrated_quantile(regions))
        draws = (Observation(torch.tensor(draw(truth, seed))) for seed in range(DRAWS))
        return (
            f"{np.mean([not scan(z, expected, regions, thresholds).violated for z in draws]):.1%}"
        )

    def rows() -> Iterator[list[str]]:
        systems = [("square", size) for size in ((64, 64), (97, 181), (256, 256))]
        for shape, size in systems + [(s, (64, 64)) for s in ("rectangle", "disc", "ellipse")]:
            regions = RegionSystem(
                size, ConstraintsConfig.model_validate({"shape": shape}).sides, shape
            )
            crop = cameraman[-size[0] :, -size[1] :]
            yield [
                shape,
                f"{size[0]} x {size[1]}",
                *(rate(at_peak(crop, p), regions) for p in PEAKS),
            ]

    with lending_threads():
        table(("regions", "size", *(f"peak {peak}" for peak in PEAKS)), rows())


def read_noise(data: Data) -> None:
    """The read noise is in photons. The last row's differs from pixel to pixel, as an sCMOS's."""
    crop, regions = data.clean("cameraman")[64:128, 96:160], RegionSystem((64, 64))
    thresholds = regions.thresholds(calibrated_quantile(regions))
    levels = {str(noise): np.full(crop.shape, float(noise)) for noise in READ_NOISES}
    levels["log-normal map, median 1"] = np.random.default_rng(0).lognormal(0, 0.5, crop.shape)

    def rate(truth: np.ndarray, noise: np.ndarray, seed: int) -> str:
        random, passed = np.random.default_rng(seed), 0
        expected, variance = torch.tensor(truth), torch.tensor(noise**2)
        for _ in range(NOISY_DRAWS):
            values = torch.tensor(random.normal(random.poisson(truth), noise))
            observation = Observation(values, read_variance=variance)
            passed += not scan(observation, expected, regions, thresholds).violated
        return f"{passed / NOISY_DRAWS:.1%}"

    seeds = count()
    rows = (
        [name, *(rate(at_peak(crop, peak), noise, next(seeds)) for peak in NOISY_PEAKS)]
        for name, noise in levels.items()
    )
    with lending_threads():
        table(("read noise", *(f"peak {peak}" for peak in NOISY_PEAKS)), rows)


def stacks(data: Data) -> None:
    """`audit`'s one verdict for a true stack of 32 x 32 planes, beside that of every plane."""
    crop, config = data.clean("cameraman")[64:96, 96:128], {"detector": {"gain": 1}}

    def row(planes: int, peak: float) -> list[object]:
        truth = np.broadcast_to(at_peak(crop, peak), (planes, *crop.shape))
        reports = [
            pa.audit(draw(truth, seed), truth, config, max_regions=0) for seed in range(STACK_DRAWS)
        ]
        verdicts = np.array([(report.passed, np.all(report.consistent)) for report in reports])
        shares = verdicts.mean(axis=0)
        return [planes, peak, *(f"{share:.1%}" for share in shares)]

    titles = ("planes", "peak", "`passed`", "every plane `consistent`")
    table(titles, (row(planes, peak) for planes, peak in product((3, 30), (1, 30))))


def quantiles(_: Data) -> None:
    calibrated_quantile.__wrapped__(RegionSystem((8, 8)), 0.11)  # compiles

    def rows() -> Iterator[list[object]]:
        for side, draws in ((64, 10_000), (266, 10_000), (1024, 2000), (4096, 0)):
            regions = RegionSystem((side, side))
            quantile, seconds = timed(calibrated_quantile.__wrapped__, regions)
            direct = f"{simulate_quantile(regions, draws=draws):.3f} ({draws:,})" if draws else "-"
            yield [side, f"{quantile:.3f}", f"{seconds:.2f}", direct]

    with tempfile.TemporaryDirectory() as folder:
        os.environ["POISSON_ALM_CACHE"] = folder
        table(
            ("side", "`quantile: auto`", "seconds, uncached", "direct simulation (draws)"), rows()
        )


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (coverage, read_noise, stacks, quantiles)})
