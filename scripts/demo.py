"""Denoise a generated sample, and draw it before and after."""

from pathlib import Path
from typing import Any, Literal

import numpy as np
from arguments import yaml_arguments
from experiments.measures import psnr

import poisson_alm as pa
from poisson_alm.cli.printing import plain_errors, say
from poisson_alm.config import Count, Positive, Section, Version, validated, with_overrides
from poisson_alm.config.yaml_reader import read_yaml
from poisson_alm.reports import figures
from poisson_alm.reports.display import grey_scale
from poisson_alm.samples import SAMPLES


class Demo(Section):
    version: Version = 1
    sample: Literal["cells", "stars"] = "cells"
    size: Count = 256
    peak: Positive = 12
    seed: int = 0
    denoise: dict[str, Any] = {}
    output: Path = Path("out/demo")


def run(demo: Demo) -> None:
    truth = demo.peak * SAMPLES[demo.sample](demo.size, demo.seed)
    counts = np.random.default_rng(demo.seed).poisson(truth)
    say("denoising; the first run also compiles the kernels")
    result = pa.denoise(counts, demo.denoise)
    pa.write_image(demo.output / "counts.tif", counts)
    pa.write_image(demo.output / "result.tif", result.image)
    titles = {
        f"photon counts, {psnr(counts, truth):.1f} dB": counts,
        f"poisson_alm, {psnr(result.image, truth):.1f} dB": result.image,
        "truth": truth,
    }
    figures.save(figures.panels(titles, grey_scale(truth)), demo.output / "demo.png")
    say(f"{result.violated} regions disagree with the data. See {demo.output / 'demo.png'}")


def main() -> None:
    path, overrides = yaml_arguments(__doc__)
    with plain_errors():
        values = with_overrides(read_yaml(path), overrides)
        run(validated(Demo, values, str(path)))


if __name__ == "__main__":
    main()
