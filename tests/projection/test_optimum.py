import cvxpy as cp
import numpy as np
import pytest
import reference
import torch

import poisson_alm as pa
from poisson_alm.objectives import TotalVariation
from poisson_alm.projection import coarse

SIDES, QUANTILE, SIDE = (1, 2, 3, 5, 8), 0.3, 16
CONSTRAINTS = {"scales": SIDES, "quantile": QUANTILE}


def total_variation(u):
    image = cp.reshape(u, (SIDE, SIDE), order="C")
    down = cp.vstack([image[1:] - image[:-1], np.zeros((1, SIDE))])
    right = cp.hstack([image[:, 1:] - image[:, :-1], np.zeros((SIDE, 1))])
    return cp.sum(cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(right, "C")]), axis=0))


def sobolev(theta):
    root = reference.sobolev_root((SIDE, SIDE), theta) / 30**theta  # scaled for Clarabel's sake
    return {"kind": "sobolev", "theta": theta}, lambda u: cp.sum_squares(root @ u), 900**theta


OBJECTIVES = {
    "l2": ({"kind": "l2"}, cp.sum_squares, 1),
    "tv": ({"kind": "tv"}, total_variation, 1),
    "wavelet": ({"kind": "wavelet"}, lambda u: cp.norm1(reference.haar_matrix(SIDE) @ u), 1),
    **{f"sobolev {theta}": sobolev(theta) for theta in (0.01, 0.3, 1, 2)},
}


def optimum(objective, counts, sides=SIDES, shape="square", exposure=1.0, background=0.0):
    matrix, low, high = reference.linear_constraints(counts, QUANTILE, sides, shape)
    u = cp.Variable(counts.size, nonneg=True)
    sums = matrix @ (cp.multiply(np.ravel(exposure), u) + np.ravel(background))
    problem = cp.Problem(cp.Minimize(objective(u)), [sums >= low, sums <= high])
    return problem.solve(cp.CLARABEL), u.value.reshape(counts.shape)


def assert_certified(result, best, tolerance):
    true_gap = (result.objective - best) / result.objective
    assert result.converged and result.violated == 0
    assert -1e-6 <= true_gap <= result.gap + 1e-6
    assert result.gap <= tolerance


@pytest.mark.parametrize("peak", [4, 100])
@pytest.mark.parametrize("name", OBJECTIVES)
def test_objective_matches_cvxpy_and_the_gap_is_true(name, peak):
    settings, formula, factor = OBJECTIVES[name]
    counts = reference.draw(reference.scene((SIDE, SIDE), peak))
    best = factor * optimum(formula, counts)[0]
    config = {"objective": settings, "constraints": CONSTRAINTS, "solver": {"tolerance": 1e-4}}
    result = pa.denoise(counts, config)
    assert_certified(result, best, 1e-4)
    assert result.objective == pytest.approx(
        factor * formula(result.image.ravel().astype(float)).value
    )
    assert reference.violations(counts, result.image, QUANTILE, SIDES) == 0
    assert all(record["lower_bound"] <= best * (1 + 1e-6) for record in result.history)

    with pytest.warns(pa.PoissonWarning, match="iteration limit"):
        early = pa.denoise(counts, {**config, "solver": {"max_iterations": 1, "steps": 3}})
    assert not early.converged
    assert reference.violations(counts, early.image, QUANTILE, SIDES) == early.violated == 0
    assert early.gap >= (early.objective - best) / early.objective


@pytest.mark.parametrize("name", ["l2", "tv", "sobolev 1"])
@pytest.mark.parametrize(
    ("shape", "sides"), [("disc", (1, 4, 7)), ("rectangle", (2, 5)), ("ellipse", (1, 5))]
)
def test_shapes_exposure_and_background_match_cvxpy(name, shape, sides, either_path):
    settings, formula, factor = OBJECTIVES[name]
    exposure = np.tile(np.linspace(0.5, 3, SIDE), (SIDE, 1))
    exposure[3:5, 9:11] = 0
    background = 2.0 * (exposure > 0)
    counts = reference.draw(exposure * reference.scene((SIDE, SIDE)) + background)
    best = factor * optimum(formula, counts, sides, shape, exposure, background)[0]
    constraints = {"shape": shape, "scales": sides, "quantile": QUANTILE}
    config = {"objective": settings, "constraints": constraints, "solver": {"tolerance": 1e-3}}
    result = pa.denoise(counts, config, exposure=exposure, background=background)
    assert_certified(result, best, 1e-3)
    expected = exposure * np.nan_to_num(result.image) + background
    assert reference.violations(counts, expected, QUANTILE, sides, shape) == 0


def test_repair_is_the_projection():
    counts = reference.draw(reference.scene((SIDE, SIDE)))
    candidate = np.full(counts.shape, 9.0)
    best, image = optimum(lambda u: cp.sum_squares(u - candidate.ravel()), counts)
    result = pa.repair(counts, candidate, {"constraints": CONSTRAINTS})
    assert_certified(result, best, 1e-4)
    assert np.square(result.image - image).sum() <= 1e-4 * best


class Curvature(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.kernel = torch.nn.Parameter(torch.tensor([[[[1.0, -2.0, 1.0]]]]))

    def forward(self, image):
        bent = torch.nn.functional.conv2d(image[None, None], self.kernel)
        return bent.square().sum() + 0.1 * image.square().sum()


def test_a_users_module_works_and_claims_no_gap():
    def formula(u):
        image = cp.reshape(u, (SIDE, SIDE), order="C")
        return cp.sum_squares(cp.diff(image, 2, axis=1)) + 0.1 * cp.sum_squares(u)

    counts, module = reference.draw(reference.scene((SIDE, SIDE))), Curvature()
    result = pa.denoise(counts, {"constraints": CONSTRAINTS}, objective=module)
    assert result.converged and result.gap is None and module.kernel.grad is None
    assert result.objective == pytest.approx(optimum(formula, counts)[0], rel=2e-3)
    assert reference.violations(counts, result.image, QUANTILE, SIDES) == 0


def test_a_users_nonsmooth_function_comes_close():
    counts = reference.draw(reference.scene((SIDE, SIDE)))
    result = pa.denoise(counts, {"constraints": CONSTRAINTS}, objective=TotalVariation().forward)
    assert result.violated == 0
    assert result.objective == pytest.approx(optimum(total_variation, counts)[0], rel=0.05)


@pytest.mark.parametrize("preset", ["alm", "almr", "salmr"])
def test_the_papers_methods_come_near_the_optimum(preset):
    counts = reference.draw(reference.scene((SIDE, SIDE), 100))
    best = 900**0.01 * optimum(OBJECTIVES["sobolev 0.01"][1], counts)[0]
    solver = {"steps": 150}
    if preset == "salmr":  # under the paper's penalty, so small an image is soon feasible by chance
        solver |= {"first_steps": 1000, "penalty": 4e3}
    config = {"base": preset, "padding": 0, "constraints": CONSTRAINTS, "solver": solver}
    result = pa.denoise(counts, config)
    assert result.converged and result.history[-1]["error"] <= 0.01
    assert 0 <= (result.objective - best) / result.objective <= result.gap <= 0.01
    assert reference.violations(counts, result.image, QUANTILE, SIDES) == 0


@pytest.mark.filterwarnings("ignore::poisson_alm.PoissonWarning")
@pytest.mark.parametrize("shape", ["square", "disc"])
def test_unrestored_nadam_reports_its_violations(shape, either_path):
    counts = reference.draw(reference.scene((SIDE, SIDE), 100))
    solver = {"restore": False, "max_iterations": 2, "steps": 20}
    config = {"base": "almr", "padding": 0, "constraints": {**CONSTRAINTS, "shape": shape}}
    result = pa.denoise(counts, {**config, "solver": solver})
    assert result.violated == reference.violations(counts, result.image, QUANTILE, SIDES, shape) > 0


@pytest.mark.parametrize("preset", ["sobolev", "smooth"])
def test_kernels_take_the_same_steps_as_plain_torch(preset, monkeypatch):
    jitter = np.random.default_rng(0).random((20, 27))  # the two scans break ties differently
    counts, images = reference.draw(reference.scene((20, 27))) + jitter, []
    for kernels in "10":
        monkeypatch.setenv("POISSON_ALM_KERNELS", kernels)
        config = {
            "base": preset,
            "padding": 0,
            "constraints": {"scales": [1, 3]},
            "solver": {"max_iterations": 1},
        }
        with pytest.warns(pa.PoissonWarning):
            pa.denoise(counts, config, callbacks=[lambda state: images.append(state.x)])
    np.testing.assert_allclose(*images, atol=1e-4)


def test_flat_noise_gives_a_flat_image_with_no_gap():
    result = pa.denoise(reference.draw(np.full((48, 48), 5.0)), "smooth")
    assert result.converged and np.ptp(result.image) == result.objective == result.gap == 0


@pytest.mark.parametrize("name", ["l2", "tv", "sobolev 0.01"])
def test_a_start_from_binned_pixels_reaches_cvxpys_optimum(name, monkeypatch):
    monkeypatch.setattr(coarse, "_SMALLEST_SIDE", 4)
    settings, formula, factor = OBJECTIVES[name]
    exposure = np.tile(np.linspace(0.5, 3, SIDE), (SIDE, 1))
    exposure[2:4, 8:11] = 0
    background, sides = 2.0 * (exposure > 0), (1, 2, 4, 5)
    counts = reference.draw(exposure * reference.scene((SIDE, SIDE)) + background)
    best = factor * optimum(formula, counts, sides, "square", exposure, background)[0]
    constraints = {"scales": sides, "quantile": QUANTILE}
    config = {"objective": settings, "constraints": constraints, "solver": {"tolerance": 1e-3}}
    result = pa.denoise(counts, config, exposure=exposure, background=background)
    assert_certified(result, best, 1e-3)


@pytest.mark.parametrize("preset", ["smooth", "sobolev"])
def test_binning_copes_with_odd_sides_and_read_noise(preset, monkeypatch):
    counts = np.random.default_rng(0).normal(reference.draw(reference.scene((19, 25))), 0.5)
    config = {"base": preset, "detector": {"gain": 1, "read_noise": 0.5}}
    plain = pa.denoise(counts, config)
    monkeypatch.setattr(coarse, "_SMALLEST_SIDE", 4)
    result = pa.denoise(counts, config)
    assert result.converged and result.violated == 0
    assert result.objective == pytest.approx(plain.objective, rel=max(result.gap, plain.gap))
