"""How often the truth passes every test, and the calibration against direct simulation."""

import os
import tempfile
from collections.abc import Iterator

import numpy as np
import torch
from benchmarking import Data, at_peak, draw, main, table, timed

from poisson_alm._kernels import lending_threads
from poisson_alm.config import ConstraintsConfig
from poisson_alm.multiscale import Observation, RegionSystem, calibrated_quantile, simulate_quantile
from poisson_alm.multiscale.scan import scan

PEAKS = (0.1, 1, 30, 255)
DRAWS = 2000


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
    main(__doc__, {"coverage": coverage, "quantiles": quantiles})
