import cvxpy as cp
import numpy as np
import pytest
import torch
from benchmark_trainer import is_unimprovable, solved
from hock_schittkowski import PROBLEMS

import poisson_alm as pa
from poisson_alm.alm import ALMSettings, ALMTrainer, AugmentedLagrangianLoss, Box, NAdamSolver

SCALES = ((1e-4, 1), (1, 1e-5), (1e5, 1), (1, 1e3))


@pytest.mark.parametrize("number", PROBLEMS)
def test_textbook_problems_end_where_slsqp_cannot_improve(number):
    result = solved(PROBLEMS[number], *SCALES[number % 4])
    assert result.converged and is_unimprovable(PROBLEMS[number], result.x)
    assert result.history[-1]["stationarity"] <= 1e-4


@pytest.mark.parametrize("seed", range(6))
def test_convex_programs_agree_with_cvxpy_in_any_units(seed):
    random = np.random.default_rng(seed)
    root, target, a, e = (random.normal(size=shape) for shape in ((9, 6), 9, (5, 6), (1, 6)))
    scale, units = 10 ** random.uniform(-4, 4), 10 ** random.uniform(-3, 3, 5)
    x = cp.Variable(6)
    constraints = [a @ x <= 0.3, cp.sum_squares(x) <= 1, e @ x == 0.1, x >= -0.5]
    cp.Problem(cp.Minimize(cp.sum_squares(root @ x - 3 * target)), constraints).solve(cp.CLARABEL)
    root, target, a, e, factors = map(torch.tensor, (root, target, a, e, units))
    loss = AugmentedLagrangianLoss(
        lambda x: scale * (root @ x - 3 * target).square().sum(),
        lambda x: torch.cat([factors * (a @ x - 0.3), (x @ x - 1)[None]]),
        lambda x: e @ x - 0.1,
        Box(lower=-0.5),
    )
    result = ALMTrainer(loss, torch.zeros(6).double()).fit()
    assert result.converged
    np.testing.assert_allclose(result.x, x.value, atol=2e-3)
    found = torch.cat(result.multipliers).numpy() * [*units, 1, 1] / scale
    duals = np.hstack([constraint.dual_value for constraint in constraints[:3]])
    np.testing.assert_allclose(found, duals, atol=0.01 * np.abs(duals).max())


@pytest.mark.parametrize(
    ("dtype", "seed", "within"),
    [(torch.float32, 0, 3e-3), (torch.float64, 0, 1e-6), (torch.float64, 4, 1e-6)],
)
def test_a_nonsmooth_objective_converges_at_its_kinks(dtype, seed, within):
    random = np.random.default_rng(seed)
    a, b = random.normal(size=(8, 20)), random.normal(size=8)
    x = cp.Variable(20)
    best = cp.Problem(cp.Minimize(cp.norm1(x)), [a @ x == b]).solve(cp.CLARABEL)
    a, b = torch.tensor(a, dtype=dtype), torch.tensor(b, dtype=dtype)
    loss = AugmentedLagrangianLoss(lambda x: x.abs().sum(), equalities=lambda x: a @ x - b)
    result = ALMTrainer(loss, torch.zeros(20, dtype=dtype)).fit()
    assert result.converged and result.objective == pytest.approx(best, rel=within)


def test_a_solver_that_stops_early_is_believed_only_by_the_papers_rule():
    loss = AugmentedLagrangianLoss(lambda x: (x - 2).square().sum())
    crawl = NAdamSolver(steps=2, step_size=0.01, wait_for_rest=False)
    for as_printed, status in ((True, "converged"), (False, "iteration_limit")):
        settings = ALMSettings(max_iterations=3, as_printed=as_printed)
        assert ALMTrainer(loss, torch.zeros(1), crawl, settings).fit().status == status


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("projection", [None, lambda x: x.clamp(min=0)])
def test_an_unbounded_problem_is_named_at_once(dtype, projection):
    loss = AugmentedLagrangianLoss(lambda x: -x.sum(), lambda x: x[1] - 1, None, projection)
    result = ALMTrainer(loss, torch.zeros(2, dtype=dtype)).fit()
    assert result.status == "unbounded" and len(result.history) <= 5


def test_a_subproblem_without_a_minimum_is_no_unbounded_problem():
    loss = AugmentedLagrangianLoss(lambda x: -(x**2).sum(), lambda x: torch.cat([x - 2, -x - 2]))
    result = ALMTrainer(loss, torch.ones(1).double(), settings=ALMSettings(penalty=0.01)).fit()
    assert result.converged and result.objective == pytest.approx(-4, rel=1e-3)


def line(checkpoint=None, iterations=50):
    """The best line through a parabola's points whose value at 0 is at least 0."""
    torch.manual_seed(0)
    network, t = torch.nn.Linear(1, 1).double(), torch.linspace(0, 1, 11).double()[:, None]
    loss = AugmentedLagrangianLoss(lambda n: (n(t) - t**2).square().sum(), lambda n: -n(t[:1]))
    settings = ALMSettings(max_iterations=iterations)
    return network, t, ALMTrainer(loss, network, None, settings, checkpoint=checkpoint).fit()


def test_a_modules_parameters_are_trained_and_resume_bit_for_bit(tmp_path):
    network, t, result = line()
    assert result.converged and abs(network.bias.item()) < 1e-3
    assert network.weight.item() == pytest.approx(float((t**3).sum() / (t**2).sum()), abs=1e-3)
    line(tmp_path / "run.pt", iterations=2)
    resumed, _, again = line(tmp_path / "run.pt")
    assert again.history == result.history and torch.equal(resumed.weight, network.weight)


@pytest.mark.parametrize("other", [Box(0, 11), Box(-1, 10), Box(lower=0), None])
def test_the_checkpoint_of_another_set_is_refused(tmp_path, other):
    def trainer(projection):
        loss = AugmentedLagrangianLoss(lambda x: (x - 20).square().sum(), projection=projection)
        return ALMTrainer(loss, torch.ones(3), checkpoint=tmp_path / "run.pt")

    trainer(Box(0, 10)).fit()
    assert trainer(Box(0, 10)).fit().converged
    with pytest.raises(pa.CheckpointError, match="another problem"):
        trainer(other).fit()
