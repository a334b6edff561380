import cvxpy as cp
import numpy as np
import pytest
import torch

from poisson_alm.alm import (
    ALMSettings,
    ALMTrainer,
    AugmentedLagrangianLoss,
    Box,
    LBFGSSolver,
    Multipliers,
    NAdamSolver,
    Status,
)

RANDOM = np.random.default_rng(1)
TARGET, A, E = 3 * RANDOM.normal(size=5), RANDOM.normal(size=(6, 5)), RANDOM.normal(size=(2, 5))
ZEROS = torch.zeros(5, dtype=torch.float64)


def onto_ball(x):
    return x / x.norm().clamp(min=1)


def problem(equalities, projection):
    target, a, e = map(torch.tensor, (TARGET, A, E))
    h = (lambda x: e @ x - 0.2) if equalities else None
    return AugmentedLagrangianLoss(
        lambda x: (x - target).square().sum(), lambda x: a @ x - 0.5, h, projection
    )


@pytest.mark.parametrize("solver", [NAdamSolver(steps=400, step_size=0.3), LBFGSSolver()])
@pytest.mark.parametrize(("equalities", "box"), [(False, False), (True, False), (True, True)])
def test_solution_and_multipliers_match_cvxpy(solver, equalities, box):
    x = cp.Variable(5)
    constraints = [A @ x <= 0.5] + [E @ x == 0.2] * equalities + [cp.abs(x) <= 0.9] * box
    cp.Problem(cp.Minimize(cp.sum_squares(x - TARGET)), constraints).solve(cp.CLARABEL)
    loss = problem(equalities, Box(-0.9, 0.9) if box else None)
    result = ALMTrainer(loss, ZEROS, solver, ALMSettings(tolerance=1e-5)).fit()
    assert result.converged
    assert all(np.abs(constraint.dual_value).max() > 0.1 for constraint in constraints)
    np.testing.assert_allclose(result.x, x.value, atol=1e-3)
    np.testing.assert_allclose(result.multipliers.inequality, constraints[0].dual_value, atol=1e-2)
    if equalities:
        np.testing.assert_allclose(
            result.multipliers.equality, constraints[1].dual_value, atol=1e-2
        )


def test_a_set_that_is_no_box_matches_cvxpy():
    x = cp.Variable(5)
    constraints = [A @ x <= 0.5, cp.norm(x) <= 1]
    cp.Problem(cp.Minimize(cp.sum_squares(x - TARGET)), constraints).solve(cp.CLARABEL)
    assert constraints[1].dual_value > 0.1
    result = ALMTrainer(problem(False, onto_ball), ZEROS).fit()
    assert result.converged
    np.testing.assert_allclose(result.x, x.value, atol=2e-3)
    np.testing.assert_allclose(result.multipliers.inequality, constraints[0].dual_value, atol=2e-2)


def test_loss_is_the_printed_formula():
    x, v, w = (torch.tensor(RANDOM.normal(size=n)) for n in (5, 6, 2))
    v, g, h = v.abs(), A @ x.numpy() - 0.5, E @ x.numpy() - 0.2
    expected = ((x.numpy() - TARGET) ** 2).sum() + w.numpy() @ h + 1.5 * h @ h
    expected += (np.maximum(0, v.numpy() + 3 * g) ** 2 - v.numpy() ** 2).sum() / 6
    assert problem(True, None)(x, Multipliers(v, w), 3.0).item() == pytest.approx(expected)


@pytest.mark.parametrize("solver", [NAdamSolver(steps=150), LBFGSSolver()])
def test_infeasible_problem_returns_the_least_violating_point(solver):
    loss = AugmentedLagrangianLoss(
        lambda x: (x - 5).square().sum(), lambda x: torch.cat([1 - x, x + 1])
    )
    result = ALMTrainer(loss, torch.ones(1, dtype=torch.float64), solver).fit()
    assert result.status is Status.INFEASIBLE
    assert 1 + abs(result.x.item()) == pytest.approx(min(r["violation"] for r in result.history))
    assert abs(result.x.item()) < 1e-2


def test_slow_solver_is_neither_infeasible_nor_converged():
    crawl = NAdamSolver(steps=5, step_size=1e-4, min_step_size=1e-4, wait_for_rest=False)
    settings, start = ALMSettings(max_iterations=12), torch.ones(1)
    for loss in (
        AugmentedLagrangianLoss(lambda x: x.square().sum(), lambda x: 2 - x),
        AugmentedLagrangianLoss(lambda x: (x - 2).square().sum()),
    ):
        result = ALMTrainer(loss, start, crawl, settings).fit()
        assert result.status is Status.ITERATION_LIMIT
        assert "max_iterations" in str(result.status)


def test_nan_ends_the_run_on_the_last_finite_point():
    loss = AugmentedLagrangianLoss(lambda x: x.sqrt().sum())
    result = ALMTrainer(loss, torch.ones(2), NAdamSolver(wait_for_rest=False)).fit()
    assert result.status is Status.NOT_FINITE
    assert result.x.isfinite().all()


def test_penalty_follows_the_test_on_v():
    settings = ALMSettings(penalty=0.01, tau=0.3, gamma=3, tolerance=1e-7)
    history = ALMTrainer(problem(True, None), ZEROS, LBFGSSolver(), settings).fit().history
    assert history[1]["penalty"] == 0.01
    factors = set()
    for before, now, after in zip(history, history[1:], history[2:], strict=False):
        factors.add(factor := 1 if now["error"] <= 0.3 * before["error"] else 3)
        assert after["penalty"] == factor * now["penalty"]
    assert factors == {1, 3}


@pytest.mark.parametrize("safeguarded", [True, False])
def test_only_the_safeguarded_method_clamps_and_grows(safeguarded):
    seen = []

    class Spy(LBFGSSolver):
        def solve(self, problem):
            seen.append((problem.multipliers.inequality.max().item(), problem.penalty))
            return super().solve(problem)

    settings = ALMSettings(multiplier_bound=0.1, safeguarded=safeguarded)
    assert ALMTrainer(problem(False, None), ZEROS, Spy(), settings).fit().converged
    largest, penalty = np.max(seen, axis=0)
    assert (largest <= 0.1, penalty > 4) == (safeguarded, safeguarded)


@pytest.mark.parametrize("bad", [{"tau": 1}, {"gamma": 1}, {"penalty": 0}, {"max_iterations": 0}])
def test_bad_settings_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        ALMSettings(**bad)
