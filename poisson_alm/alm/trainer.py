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

import torch
from torch import Tensor

from ..errors import CheckpointError
from . import checkpoint as files
from . import rules
from .loss import AugmentedLagrangianLoss, Multipliers
from .nadam import NAdamSolver
from .rules import ALMSettings
from .state import ALMResult, ALMState, Status
from .subproblem import Solution, Subproblem, SubproblemSolver

Callback = Callable[[ALMState], object]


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

    Args:
        loss: the problem.
        start: the first point, a floating tensor of any shape. It is not changed.
        solver: the subproblem solver, `NAdamSolver()` if None.
        settings: penalty, safeguard and stopping rules.
        seed: seeds the trainer's own generator; torch's global one is left alone.
        callbacks: each is called with the state after every step.
        checkpoint: a file that `fit` resumes from if it exists, and writes after every step.
        problem_id: names the problem and its data in checkpoints. If None, the start and the
            values of f, g and h near it do.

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
        start: Tensor,
        solver: SubproblemSolver | None = None,
        settings: ALMSettings | None = None,
        *,
        seed: int = 0,
        callbacks: Iterable[Callback] = (),
        checkpoint: str | PathLike[str] | None = None,
        problem_id: str | None = None,
    ):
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
            self._probe = [] if problem_id else self._values_near(x)

    def step(self) -> ALMState:
        """Do one outer iteration and return the new state."""
        state = self.state
        with own_mode():
            estimates = rules.safeguard(state.multipliers, self.settings)
            generator = torch.Generator().set_state(self._random_state)
            solution = self.solver.solve(
                Subproblem(
                    self.loss,
                    state.x,
                    estimates,
                    state.penalty,
                    state.iteration,
                    generator,
                    state.solver,
                )
            )
            with uninterrupted():
                self.state = self._advance(solution, estimates)
                self._random_state = generator.get_state()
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
        return ALMResult(x, state.multipliers, objective, state.status, state.history)

    def state_dict(self) -> dict[str, Any]:
        """All that a new trainer of the same problem needs to go on bit for bit."""
        return {
            "format": files.FORMAT,
            "version": files.VERSION,
            "problem": self._problem_id,
            "probe": self._probe,
            "state": self.state.to_dict(),
            "loss": dict(self.loss.state_dict()),
            "random_state": self._random_state,
        }

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        """Go on from a `state_dict`. A higher limit or a tighter tolerance reopens a run."""
        files.check_format(stored)
        if stored["problem"] != self._problem_id or not all(
            math.isclose(a, b, rel_tol=1e-6, abs_tol=1e-12)
            for a, b in zip(stored["probe"], self._probe, strict=True)
        ):
            raise CheckpointError(
                "the checkpoint is from other data or another problem: delete it or name another"
            )
        state = ALMState.from_dict(stored["state"])
        with own_mode():
            self.loss.load_state_dict(stored["loss"])
            converged = self.loss.resume(state.history)
        if converged is None and state.history:
            converged = state.history[-1]["error"] <= self.settings.tolerance
        reopened = state.status is Status.CONVERGED and not converged
        if reopened or state.status in (Status.RUNNING, Status.ITERATION_LIMIT):
            state = replace(state, status=self._limit_status(state.iteration))
        self.state = state
        self._random_state = stored["random_state"].cpu()

    def save_checkpoint(self, path: str | PathLike[str]) -> None:
        files.save(self.state_dict(), Path(path))

    def load_checkpoint(self, path: str | PathLike[str]) -> None:
        with own_mode():
            self.load_state_dict(files.load(Path(path), self.state.x.device))

    def _advance(self, solution: Solution, estimates: Multipliers) -> ALMState:
        state, settings, x = self.state, self.settings, solution.x
        g, h = self.loss.constraints(x)
        objective = float(self.loss.objective(x))
        # g = +inf is the paper's "x outside dom g", which the safeguard recovers from.
        if not (math.isfinite(objective) and x.isfinite().all() and h.isfinite().all()) or (
            g.isnan().any()
        ):
            return replace(state, status=Status.NOT_FINITE)

        error = rules.error_measure(g, h, estimates.inequality, state.penalty)
        violation = rules.violation(g, h)
        updated = solution.multipliers or rules.update_multipliers(g, h, estimates, state.penalty)
        review = self.loss.review(x, objective, g, updated)
        record = {
            "iteration": state.iteration + 1,
            "objective": objective,
            "error": error,
            "violation": violation,
            "penalty": state.penalty,
            **review.figures,
        }
        history = [*state.history, record]
        penalty = state.penalty
        if state.history:
            last_error = state.history[-1]["error"]
            penalty = rules.update_penalty(penalty, error, last_error, settings, x.dtype)

        converged = review.converged
        if converged is None:
            converged = error <= settings.tolerance and not solution.unfinished
        if converged:
            status = Status.CONVERGED
        elif not review.solvable and self._stalled(history, x):
            status = Status.INFEASIBLE
        else:
            status = self._limit_status(len(history))
        is_least = all(violation <= earlier["violation"] for earlier in state.history)
        least = x if is_least else state.least_violating
        return ALMState(x, review.multipliers, penalty, status, history, least, solution.state)

    def _stalled(self, history: list[dict[str, float]], x: Tensor) -> bool:
        violations = [record["violation"] for record in history]
        earlier, recent = (
            violations[: -self.settings.patience],
            violations[-self.settings.patience :],
        )
        return (
            bool(earlier)
            and min(recent) > max(self.settings.tolerance, 0.99 * min(earlier))
            and rules.looks_infeasible(self.loss, x)
        )

    def _limit_status(self, iterations: int) -> Status:
        spent = iterations >= self.settings.max_iterations
        return Status.ITERATION_LIMIT if spent else Status.RUNNING

    def _values_near(self, x: Tensor) -> list[float]:
        """Sums of f, g and h off the start, where they depend on data that closures hide."""

        def ramp(like: Tensor) -> Tensor:
            return torch.linspace(0.1, 0.2, like.numel()).to(like).view(like.shape)

        point = self.loss.project(x + ramp(x))
        values = (self.loss.objective(point), *self.loss.constraints(point))
        return [float((value * ramp(value)).nan_to_num(0, 0, 0).sum()) for value in values]
