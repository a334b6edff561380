"""`ALMTrainer` with every default, on Hock and Schittkowski's problems."""

import time
from typing import Any

import numpy as np
import torch
from benchmarking import table
from hock_schittkowski import PROBLEMS, Problem
from scipy.optimize import Bounds, minimize

from poisson_alm.alm import ALMResult, ALMTrainer


def solved(problem: Problem, scale: float = 1.0, constraint_scale: float = 1.0) -> ALMResult:
    start = torch.tensor(problem.start, dtype=torch.float64)
    return ALMTrainer(problem.loss(scale, constraint_scale), start).fit()


def is_unimprovable(problem: Problem, x: torch.Tensor) -> bool:
    """Whether x is feasible, and SciPy's SLSQP finds nothing better from there."""
    loss = problem.loss()

    def on_arrays(function: Any, sign: int = 1) -> Any:
        return lambda point: sign * function(torch.from_numpy(point)).numpy()

    def violation(point: torch.Tensor) -> float:
        """As a share of the size of each constraint's terms."""
        slopes = torch.func.jacfwd(loss.constraints)(point)
        values = zip(loss.constraints(point), slopes, strict=True)
        g, h = (value / (1 + slope.abs() @ point.abs()) for value, slope in values)
        return max([0.0, *g.tolist(), *h.abs().tolist()])

    kinds = (("ineq", loss.inequalities), ("eq", loss.equalities))
    found = minimize(
        on_arrays(loss.objective),
        x.numpy(),
        method="SLSQP",
        bounds=Bounds(*np.broadcast_arrays(problem.lower, problem.upper, x.numpy())[:2]),
        constraints=[{"type": kind, "fun": on_arrays(f, -1)} for kind, f in kinds if f],
        options={"ftol": 1e-12, "maxiter": 500},
    )
    better = float(loss.objective(x)) - found.fun > 1e-4 * (1 + abs(found.fun))
    return violation(x) < 1e-4 and not (better and violation(torch.from_numpy(found.x)) < 1e-6)


def row(scales: tuple[float, float]) -> list[object]:
    started = time.perf_counter()
    results = [(problem, solved(problem, *scales)) for problem in PROBLEMS.values()]
    seconds = (time.perf_counter() - started) / len(results)
    claims = [(problem, result.x) for problem, result in results if result.converged]
    right = sum(is_unimprovable(*claim) for claim in claims)
    best = sum(abs(p.objective(*x) - p.optimum) < 1e-3 * (1 + abs(p.optimum)) for p, x in claims)
    infeasible = sum(result.status == "infeasible" for _, result in results)
    return [*scales, right, int(best), len(claims) - right, infeasible, f"{seconds:.1f}"]


if __name__ == "__main__":
    titles = ("objective times", "constraints times", "a KKT point", "the published optimum")
    titles += ("converged elsewhere", "infeasible", "seconds each")  # type: ignore[assignment]
    table(titles, map(row, ((1e-4, 1.0), (1.0, 1.0), (1e5, 1.0), (1.0, 1e-5))))
