"""Every claim of a result, on seeded random masks, maps, gains and dynamic ranges."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import reference
import torch
from scipy.ndimage import gaussian_filter

import poisson_alm as pa
from poisson_alm.multiscale import Observation
from poisson_alm.objectives.weights import noise_weights

QUANTILE = 0.5
pytestmark = pytest.mark.filterwarnings("ignore::poisson_alm.PoissonWarning")


def random_case(seed, shape, brightest):
    """A star on a sky, through a detector. `counts` is in photons and 0 where it is missing."""
    random = np.random.default_rng(seed)

    def sometimes(value, otherwise):
        return value if random.random() < 0.5 else otherwise

    def uneven(level):
        return level * sometimes(random.uniform(0.5, 2, shape), np.ones(shape))

    y, x = np.indices(shape) - random.uniform(3, 7, (2, 1, 1))
    star = np.exp(-(y**2 + x**2) / (2 * random.uniform(0.5, 2.5) ** 2))
    truth = 10 ** random.uniform(-1, 1.5) + brightest ** random.uniform(0.5, 1) * star
    saturated = sometimes(star > 0.6, False)
    seen = ~(saturated | (random.random(shape) < sometimes(0.1, 0)))
    exposure, background = uneven(10 ** random.uniform(-1, 1)), uneven(sometimes(0.5, 0))
    gain, offset = uneven(sometimes(2.17, 1)), uneven(sometimes(100, 0))
    noise = uneven(10 ** random.uniform(-1, 0.5) if seed % 2 else 0)
    photons = random.poisson(exposure * truth + background) + noise * random.normal(size=shape)
    values = gain * (photons * sometimes(1.0137, 1)) + offset  # that makes counts fractional
    sides, kind = sometimes((1, 2, 3, 5), (2, 4)), sometimes("square", "disc")
    return SimpleNamespace(
        values=values,
        config={
            "constraints": {"scales": sides, "shape": kind, "quantile": QUANTILE},
            "detector": {"gain": gain, "offset": offset, "read_noise": gain * noise},
        },
        maps={"exposure": exposure, "background": background, "mask": ~seen},
        tests=(QUANTILE, sides, kind),
        truth=truth,
        seen=seen,
        counts=(values - offset) / gain * seen,
        exposure=exposure * seen,
        background=background * seen,
        variance=noise**2 * seen,
        store=lambda image: gain * image + offset,
        load=lambda stored: np.nan_to_num((stored - offset) / gain),
    )


def violations(case, stored):
    expected = case.exposure * case.load(stored) + case.background
    if case.variance.any():
        return reference.noisy_violations(case.counts, expected, case.variance, *case.tests)
    return reference.violations(case.counts, expected, *case.tests)


@pytest.mark.parametrize("seed", range(24))
def test_counts_of_violated_regions_match_brute_force(seed):
    case = random_case(seed, (13, 17), brightest=1e9)
    candidate = case.store(gaussian_filter(case.truth, 0.6))
    report = pa.audit(case.values, candidate, case.config, **case.maps)
    assert report.violated == violations(case, candidate)
    for dtype in (np.float64, np.float32):
        rounded = case.values.astype(dtype)
        case.counts = case.load(rounded) * case.seen
        case.counts = case.counts if case.variance.any() else case.counts.clip(0)
        quick = {**case.config, "solver": {"max_iterations": 4}}
        result = pa.repair(rounded, candidate, quick, weighted=seed % 4 < 2, **case.maps)
        assert result.violated == violations(case, result.image) == 0


def solve_and_formula(case, name):
    """Our result, and its objective as the length of a linear function of the flat image."""
    config = {**case.config, "solver": {"tolerance": 1e-3, "max_iterations": 60}}
    if name == "sobolev":
        config["objective"] = {"kind": "sobolev", "theta": 1}
        root = reference.sobolev_root(case.truth.shape, 1)
        return pa.denoise(case.values, config, **case.maps), lambda u: root @ u
    target, weights = 0.8 * gaussian_filter(case.truth, 1) * case.seen, 1.0
    if name == "weighted":
        planes = (case.counts, case.exposure, case.background, case.variance)
        observation = Observation(*map(torch.tensor, planes))
        weights = noise_weights(observation, torch.tensor(target)).numpy().ravel()
    stored = case.store(target)
    result = pa.repair(case.values, stored, config, weighted=name == "weighted", **case.maps)
    return result, lambda u: cp.multiply(np.sqrt(weights), u - target.ravel())


@pytest.mark.parametrize("seed", range(100, 124))
def test_the_lower_bound_never_exceeds_cvxpys_optimum(seed):
    case = random_case(seed, (10, 11), brightest=2e4)
    result, formula = solve_and_formula(case, ("sobolev", "plain", "weighted")[seed % 3])
    if case.variance.any():
        matrix, low, high = reference.noisy_constraints(case.counts, case.variance, *case.tests)
    else:
        matrix, low, high = reference.linear_constraints(case.counts, *case.tests)
    u = cp.Variable(case.truth.size, nonneg=True)
    sums = matrix @ (cp.multiply(case.exposure.ravel(), u) + case.background.ravel())
    problem = cp.Problem(cp.Minimize(cp.norm(formula(u))), [sums >= low, sums <= high])
    best = problem.solve(cp.CLARABEL) ** 2
    assert result.violated == violations(case, result.image) == 0
    assert result.objective * (1 - result.gap) <= best * (1 + 1e-5) + 1e-9
    assert best * (1 - 1e-5) - 1e-9 <= result.objective
    assert result.gap <= (1e-3 if result.converged else 1e-2)


def test_a_faint_fractional_count_beside_1e9_photons_keeps_its_digits(either_path):
    counts = np.random.default_rng(0).poisson(np.full((16, 16), 3.0)) / 2.17
    counts[:4] = 1e9 / 2.17
    config = {"constraints": {"quantile": QUANTILE}, "detector": {"gain": 1}}
    result = pa.repair(counts, np.zeros_like(counts), config | {"solver": {"max_iterations": 20}})
    assert reference.violations(counts, result.image, QUANTILE) == result.violated == 0
