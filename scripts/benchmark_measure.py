"""`measure`: false features, found spots, the intervals' coverage, and two real exposures."""

from typing import Any

import numpy as np
from benchmark_spots import flux_for, spot
from benchmarking import Data, main, table
from scipy.special import ndtr
from scipy.stats import poisson

import poisson_alm as pa

SKIES = (0.01, 1, 100)
FIELDS, FIELD_SIDE = 1000, 64
SPOT_FIELDS, SPOT_WIDTHS = 25, (0.7, 1.5, 4)
FLUXES = (0.5, 3, 30, 1e3, 1e6)
READ_NOISE = 0.5  # photons
COUNTS, NOISY = {"detector": {"gain": 1}}, {"detector": {"read_noise": READ_NOISE}}


def uneven_exposure(side: int) -> np.ndarray:
    """Vignetting, one chip at a third of the other's exposure, and a gap between them."""
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    exposure = (1 - 0.4 * (y**2 + x**2)) * np.where(x > 0, 1 / 3, 1) * (abs(x) > 0.04)
    return exposure / exposure.mean()


def false_features(_: Data) -> None:
    def rate(sky: float, exposure: np.ndarray | None = None, noise: float = 0) -> str:
        random, shape = np.random.default_rng(0), (FIELD_SIDE, FIELD_SIDE)
        mean, config = sky if exposure is None else sky * exposure, NOISY if noise else COUNTS
        fields = (
            random.poisson(mean, shape) + random.normal(0, noise, shape) for _ in range(FIELDS)
        )
        return (
            f"{np.mean([bool(pa.measure(z, config, exposure=exposure).rows) for z in fields]):.1%}"
        )

    exposure = uneven_exposure(FIELD_SIDE)
    table(
        ("empty fields with a feature: sky", "plain", "uneven exposure", "read noise"),
        ([sky, rate(sky), rate(sky, exposure), rate(sky, noise=READ_NOISE)] for sky in SKIES),
    )


def spots(_: Data) -> None:
    def rates(sigma: float, sky: float, width: float) -> str:
        random, found = np.random.default_rng(0), []
        for _ in range(SPOT_FIELDS):
            centres = 32 + 64 * np.mgrid[:4, :4].reshape(2, -1).T + random.uniform(-8, 8, (16, 2))
            shapes = (spot((256, 256), centre, np.full(2, width)) for centre in centres)
            truth = sky + sum(shape * flux_for(sigma, shape, sky) for shape in shapes)
            rows = pa.measure(random.poisson(truth), COUNTS).rows
            found += [
                sum(np.hypot(row.y - y, row.x - x) <= 2 + 2 * width for row in rows)
                for y, x in centres
            ]
        return f"{np.equal(found, 1).mean():.1%} ({np.greater(found, 1).sum()})"

    table(
        ("spots found once (and twice): sigma", "sky", *(f"width {w}" for w in SPOT_WIDTHS)),
        (
            [sigma, sky, *(rates(sigma, sky, width) for width in SPOT_WIDTHS)]
            for sigma, sky in [*((7, sky) for sky in SKIES), (5, 1), (8, 0.01)]
        ),
    )


def labels(_: Data) -> None:
    def holds(flux: float, counts: np.ndarray, config: dict, **maps: Any) -> np.ndarray:
        """Each count is a label of its own."""
        numbers = np.arange(1, len(counts) + 1)
        rows = pa.measure(counts[None], config, labels=numbers[None], **maps).rows
        return np.array([row.low <= flux <= row.high for row in rows])

    def summed(flux: float, exposure: float = 1, background: float = 0) -> str:
        law = poisson(exposure * flux + background)
        counts = np.arange(law.ppf(1e-9), law.isf(1e-9) + 1)
        held = holds(flux, counts, COUNTS, exposure=exposure, background=background)
        return f"{law.pmf(counts) @ held:.2%}"

    def integrated(flux: float) -> str:
        """The chance of the values between the least and the greatest whose intervals hold."""
        reach, ends = 4 * np.sqrt(flux + READ_NOISE**2) + 4, []
        for outside in (flux - reach, flux + reach):
            inside = flux
            for _ in range(4):
                values = np.linspace(inside, outside, 64)
                first = holds(flux, values, NOISY).argmin()
                inside, outside = values[first - 1 : first + 1]
            ends.append(inside)
        photons = np.arange(poisson.ppf(1e-12, flux), poisson.isf(1e-12, flux) + 1)
        below, above = ndtr((np.array(ends)[:, None] - photons) / READ_NOISE)
        return f"{poisson.pmf(photons, flux) @ (above - below):.2%}"

    table(
        ("intervals that hold: flux", "plain", "exposure 0.4, background 8", "read noise"),
        ([f"{flux:g}", summed(flux), summed(flux, 0.4, 8), integrated(flux)] for flux in FLUXES),
    )


def chandra(data: Data) -> None:
    """Two rows are one thing if their centres lie within half of the smaller square's side."""
    names = ("4683", "4684")
    first, second = (pa.measure(data.stored(f"obs-id-{name}")).rows for name in names)

    def same(a: pa.Row, b: pa.Row) -> bool:
        small, large = sorted((a.size, b.size))
        return large <= 4 * small and max(abs(a.y - b.y), abs(a.x - b.x)) <= max(small / 2, 2)

    def row(name: str, own: list[pa.Row], other: list[pa.Row]) -> list[object]:
        alone = [a for a in own if not any(same(a, b) for b in other)]
        sigmas = ", ".join(f"{a.significance:.1f}" for a in alone)
        return [name, len(own), len(own) - len(alone), sigmas]

    table(
        ("Chandra observation", "features", "also in the other", "significance of the rest"),
        (row(names[0], first, second), row(names[1], second, first)),
    )


if __name__ == "__main__":
    parts = {"false": false_features, "spots": spots, "labels": labels, "chandra": chandra}
    main(__doc__, parts)
