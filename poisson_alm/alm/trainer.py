"""The outer loop."""

import math
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..errors import CheckpointError
from . import checkpoint as files
from . import rules
from .loss import AugmentedLagrangianLoss
from .nadam import NAdamSolver
from .parameters import Parameters
from .rules import ALMSettings
from .scaling import Scaled, sizes
from .state import ALMResult, ALMState, Status
from .stationarity import stationarity
from .subproblem import RUNAWAY, Solution, Subproblem, SubproblemSolver

Callback = Callable[[ALMState], object]
History = list[dict[str, float]]
_FAR_OUTSIDE = 1e3  # a scaled violation


@contextmanager
def own_mode() -> Iterator[None]:
    """Make ordinary tensors and record no graph, whatever mode the caller is in."""
    with torch.inference_mode(False), torch.no_grad():
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back while the state and the loss change together."""
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    held: list[Any] = []
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if held:
        previous(*held[0])


class ALMTrainer:
    """The safeguarded augmented Lagrangian method. One `step` is

        v, w   = lambda, mu clamped to the safeguard
        x      = an approximate minimiser of L(x, v, w) over C
        lambda = max(0, v + rho g(x)),  mu = w + rho h(x)
        rho    = rho if V <= tau * (last V) else gamma * rho

    "converged" means a KKT point: V and the Lagrangian's projected gradient are both within the
    tolerance. The constraints are scaled before each step, so their units and the objective's do
    not matter. The multipliers that it returns are those of the unscaled problem. The penalty also
    stays while the stationarity is worse than V. `ALMSettings(as_printed=True)` has none of this.

    Args:
        loss: the problem.
        start: the first point, a floating tensor of any shape. It is not changed. Or a module,
            which the loss's functions then take in place of x. Its parameters are the variable,
            and are updated after every step.
        solver: the subproblem solver, `NAdamSolver()` if None.
        settings: penalty, safeguard and stopping rules.
        seed: seeds the trainer's own generator; torch's global one is left alone.
        callbacks: each is called with the state after every step.
        checkpoint: a file that `fit` resumes from if it exists, and writes after every step.
        problem_id: names the problem and its data in checkpoints. If None, the start, the set, and
            the values of f, g and h near the start do.

    Examples:
        The least x^2 with x >= 1:

        >>> import torch
        >>> from poisson_alm.alm import ALMTrainer, AugmentedLagrangianLoss, LBFGSSolver
        >>> loss = AugmentedLagrangianLoss(lambda x: x @ x, inequalities=lambda x: 1 - x)
        >>> round(float(ALMTrainer(loss, torch.zeros(1).double(), LBFGSSolver()).fit().x), 2)
        1.0
    """

    def __init__(
        self,
        loss: AugmentedLagrangianLoss,
        start: Tensor | nn.Module,
        solver: SubproblemSolver | None = None,
        settings: ALMSettings | None = None,
        *,
        seed: int = 0,
        callbacks: Iterable[Callback] = (),
        checkpoint: str | PathLike[str] | None = None,
        problem_id: str | None = None,
    ):
        self._parameters = None
        if isinstance(start, nn.Module):
            self._parameters = Parameters(start)
            loss, start = self._parameters.flat_problem(loss), self._parameters.read()
        if not start.is_floating_point():
            raise TypeError(f"the start must be a floating-point tensor, not {start.dtype}")
        self.loss = loss
        self.solver = solver or NAdamSolver()
        self.settings = settings or ALMSettings()
        self.callbacks = list(callbacks)
        self.checkpoint = None if checkpoint is None else Path(checkpoint)
        self._random_state = torch.Generator().manual_seed(seed).get_state()
        with own_mode():
            x = loss.project(start.detach().clone())
            v, w = multipliers = loss.first_multipliers(x)
            self.state = ALMState(x, multipliers, self.settings.penalty, Status.RUNNING, [], x, {})
            self._problem_id = problem_id or files.digest(x, f"{len(v)} {len(w)}")
            self._probe = [] if problem_id else files.probe(loss, x)
            self._set_probe = [] if problem_id else files.set_probe(loss, x)
        self._farthest = RUNAWAY * (1 + float(x.abs().max()))

    def step(self) -> ALMState:
        """Do one outer iteration and return the new state."""
        state = self.state
        with own_mode():
            scales = self.loss.is_plain and not self.settings.as_printed
            scaled = Scaled.at(self.loss, state.x) if scales else Scaled(self.loss)
            problem = Subproblem(
                scaled.loss,
                state.x,
                rules.safeguard(scaled.inward(state.multipliers), self.settings),
                state.penalty,
                state.iteration,
                torch.Generator().set_state(self._random_state),
                state.solver,
                scaled.unit,
            )
            solution = self.solver.solve(problem)
            with uninterrupted():
                self._keep(self._advance(scaled, problem, solution))
                self._random_state = problem.generator.get_state()
        for callback in self.callbacks:
            callback(self.state)
        return self.state

    def fit(self) -> ALMResult:
        """Step until the status changes. With a checkpoint file, Ctrl-C leaves the last state."""
        if self.checkpoint and self.checkpoint.exists() and self.state.iteration == 0:
            self.load_checkpoint(self.checkpoint)
        try:
            while self.state.status is Status.RUNNING:
                self.step()
                if self.checkpoint:
                    self.save_checkpoint(self.checkpoint)
        except KeyboardInterrupt:
            if self.checkpoint:
                self.save_checkpoint(self.checkpoint)
            raise
        state = self.state
        x = state.least_violating if state.status is Status.INFEASIBLE else state.x
        with own_mode():
            objective = float(self.loss.objective(x))
            if self._parameters:
                self._parameters.write(x)
        return ALMResult(x, state.multipliers, objective, state.status, state.history)

    def state_dict(self) -> dict[str, Any]:
        """All that a new trainer of the same problem needs to go on bit for bit."""
        return {
            "format": files.FORMAT,
            "version": files.VERSION,
            "problem": self._problem_id,
            "probe": self._probe,
            "set_probe": self._set_probe,
            "state": self.state.to_dict(),
            "loss": dict(self.loss.state_dict()),
            "random_state": self._random_state,
        }

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        """Go on from a `state_dict`. A higher limit or a tighter tolerance reopens a run."""
        files.check_format(stored)
        probes = [*stored["probe"], *stored.get("set_probe", self._set_probe)]  # 0.3 had none
        own = [*self._probe, *self._set_probe]
        if stored["problem"] != self._problem_id or not np.allclose(probes, own, 1e-6, 1e-12):
            raise CheckpointError(
                "the checkpoint is from other data or another problem: delete it or name another"
            )
        state = ALMState.from_dict(stored["state"])
        with own_mode():
            self.loss.load_state_dict(stored["loss"])
            converged = self.loss.resume(state.history)
        if converged is None and state.history:
            converged = self._is_solution(state.history[-1], state.x)
        reopened = state.status is Status.CONVERGED and not converged
        if reopened or state.status in (Status.RUNNING, Status.ITERATION_LIMIT):
            state = replace(state, status=self._limit_status(state.iteration))
        with own_mode():
            self._keep(state)
        self._random_state = stored["random_state"].cpu()

    def save_checkpoint(self, path: str | PathLike[str]) -> None:
        files.save(self.state_dict(), Path(path))

    def load_checkpoint(self, path: str | PathLike[str]) -> None:
        with own_mode():
            self.load_state_dict(files.load(Path(path), self.state.x.device))

    def _keep(self, state: ALMState) -> None:
        self.state = state
        if self._parameters:
            self._parameters.write(state.x)

    def _advance(self, scaled: Scaled, problem: Subproblem, solution: Solution) -> ALMState:
        state, settings, estimates, x = self.state, self.settings, problem.multipliers, solution.x
        g, h = scaled.loss.constraints(x)
        objective, root = float(self.loss.objective(x)), math.sqrt(scaled.unit)
        # g = +inf is the paper's "x outside dom g", which the safeguard recovers from.
        if not (math.isfinite(objective) and x.isfinite().all() and h.isfinite().all()) or (
            g.isnan().any()
        ):
            return replace(state, status=Status.NOT_FINITE)

        error = rules.error_measure(g, h, estimates.inequality, state.penalty) / root
        violation = rules.violation(g / scaled.factors[0], h / scaled.factors[1])
        updated = solution.multipliers or rules.update_multipliers(g, h, estimates, state.penalty)
        review = self.loss.review(x, objective, g, scaled.outward(updated))
        record = {
            "iteration": state.iteration + 1,
            "objective": objective,
            "error": error,
            "violation": violation,
            "penalty": state.penalty,
            **review.figures,
        }
        history, converged = [*state.history, record], review.converged
        tests_kkt = converged is None and not settings.as_printed
        if tests_kkt:
            within = self._stationary_within(x)
            record["stationarity"] = stationarity(scaled.loss, x, updated, scaled.unit, within)
        if converged is None:
            converged = self._is_solution(record, x) and (tests_kkt or not solution.unfinished)
        if tests_kkt and not converged and self.loss.is_plain:
            ended = self._if_run_away(x, history, rules.violation(g, h) / root)
            if ended:
                return ended

        penalty = state.penalty
        # A higher penalty makes subproblems harder. It waits while V is not what is lacking.
        unsolved = self.loss.is_plain and record.get("stationarity", 0) > error
        if state.history and not (tests_kkt and (unsolved or self._is_feasible(record, x))):
            last_error = state.history[-1]["error"]
            penalty = rules.update_penalty(penalty, error, last_error, settings, x.dtype)
        if converged:
            status = Status.CONVERGED
        elif not review.solvable and self._stalled(scaled.loss, history, x):
            status = Status.INFEASIBLE
        else:
            status = self._limit_status(len(history))
        is_least = all(violation <= earlier["violation"] for earlier in state.history)
        least = x if is_least else state.least_violating
        return ALMState(x, review.multipliers, penalty, status, history, least, solution.state)

    def _if_run_away(self, x: Tensor, history: History, violation: float) -> ALMState | None:
        """A step that leaves the constraints far behind is taken back: the penalty was too weak."""
        state, settings = self.state, self.settings
        travelled = float(((x - state.x) / sizes(state.x)).norm())
        if x.abs().max() > self._farthest and violation <= settings.tolerance * travelled:
            return replace(state, x=x, history=history, status=Status.UNBOUNDED)
        if not _FAR_OUTSIDE < violation < math.inf:
            return None
        penalty, status = state.penalty * settings.gamma**2, self._limit_status(len(history))
        return replace(state, penalty=penalty, history=history, status=status)

    def _is_feasible(self, record: dict[str, float], x: Tensor) -> bool:
        """In the constraints' own units too, unless rounding forbids that."""
        tolerance, rounding = self.settings.tolerance, math.sqrt(torch.finfo(x.dtype).eps)
        error = record["error"]
        return error <= tolerance and (record["violation"] <= tolerance or error <= rounding)

    def _stationary_within(self, x: Tensor) -> float:
        return max(self.settings.tolerance, 3 * math.sqrt(torch.finfo(x.dtype).eps))

    def _is_solution(self, record: dict[str, float], x: Tensor) -> bool:
        stationary = record.get("stationarity", math.inf) <= self._stationary_within(x)
        return self._is_feasible(record, x) and (stationary or self.settings.as_printed)

    def _stalled(self, loss: AugmentedLagrangianLoss, history: History, x: Tensor) -> bool:
        violations, patience = [record["violation"] for record in history], self.settings.patience
        earlier, recent = violations[:-patience], history[-patience:]
        return (
            bool(earlier)
            and min(violations[-patience:]) > 0.99 * min(earlier)
            and all(r["violation"] > 0 and r["error"] > self.settings.tolerance for r in recent)
            and rules.looks_infeasible(loss, x)
        )

    def _limit_status(self, iterations: int) -> Status:
        spent = iterations >= self.settings.max_iterations
        return Status.ITERATION_LIMIT if spent else Status.RUNNING
