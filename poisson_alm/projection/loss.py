"""The augmented Lagrangian over a working set, which keeps the best certificate so far."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..alm.loss import AugmentedLagrangianLoss, Multipliers, Review, TensorMap
from ..multiscale.working_set import WorkingSet, carried
from ..objectives.splitting import SplitObjective, Tilt
from .feasible_set import FeasibleSet
from .restoration import restore, settle

_IDLE_REVIEWS = 6  # a row leaves after this many reviews with a zero multiplier
_FAR = 0.3  # or at once, if it is this share of its width inside the bound
_MARGIN_SHARE = 0.3  # of the gap tolerance, spent on aiming inside the bounds
_LARGEST_MARGIN = 0.02
_NEGLIGIBLE = 1e-6  # of the raw counts' objective: the gap's denominator is never smaller


class WarmStart(NamedTuple):
    """Rows in the working set's order, their multipliers, and the objective's dual variable."""

    rows: Tensor
    multipliers: Tensor
    dual: Tensor | None


class WorkingSetLoss(AugmentedLagrangianLoss):
    """After each outer iteration `review`

    1. scans all regions, adds each neighbourhood's worst violator, and drops idle rows;
    2. raises `lower_bound` with the multipliers;
    3. once the two are close, restores feasibility and keeps the result as `best`.

    The run has converged when (f(best) - lower_bound) / f(best) is at most `tolerance`. An
    objective that is no `SplitObjective` has no lower bound: its run has converged when f has
    stopped changing by that share, and restoring feasibility costs no more. A run that
    only makes a start for another sets `wants_bound` to False, and skips step 2.
    """

    inequalities: WorkingSet
    wants_bound = True

    def __init__(
        self,
        objective: TensorMap,
        feasible: FeasibleSet,
        start: Tensor,
        tolerance: float,
        warm: WarmStart | None = None,
    ):
        super().__init__(objective, feasible.working_set(), projection=feasible.box)
        self.feasible, self.tolerance = feasible, tolerance
        self.has_bound = isinstance(objective, SplitObjective)
        self.rough_value = abs(float(objective(feasible.box(feasible.centre))))
        self.lower_bound = 0.0 if self.has_bound else -math.inf
        self.best: Tensor | None = None
        self.best_value = self.last_value = math.inf
        self.margin = 10 * tolerance
        self.rounding = 0.0  # what storing the image may add to the objective
        self.dual: Tensor | None = None  # the objective's dual variable, set by the solver
        self.idle = start.new_zeros(0, dtype=torch.long)

        start, nothing = feasible.storage.rounded(start), start.new_zeros(0)
        if not bool((start >= feasible.floor).all()) or (found := feasible.scan(start)).violated:
            start = feasible.storable(start)
            found = feasible.scan(start)
        if not found.violated:
            self._offer(start)
            if self.best_value:
                self._raise_bound(start, nothing, nothing)
        multipliers = nothing
        if warm is not None:
            self.idle = carried(self.idle, self.inequalities.revise(warm.rows))
            multipliers, self.dual = warm.multipliers, warm.dual
        self._first = self._revise(found.worst, multipliers, torch.zeros_like(multipliers))

    def first_multipliers(self, x: Tensor) -> Multipliers:
        return Multipliers(self._first, x.new_zeros(0))

    def gap(self, value: float) -> float | None:
        """The relative duality gap of a feasible image with this objective."""
        if not self.has_bound:
            return None
        return max(0.0, value - self.lower_bound) / self._size(value)

    @property
    def converged(self) -> bool:
        return self.best is not None and self._close(self.best_value)

    def review(self, x: Tensor, value: float, g: Tensor, multipliers: Multipliers) -> Review:
        rows, active = self.inequalities, multipliers.inequality
        figures = {}
        if not self.converged:
            g = g - rows.margin
            raised = self.wants_bound and self._raise_bound(x, active, g)
            found = self.feasible.scan(x)
            active = self._revise(found.worst, active, g)
            self._set_margin(x, active, value, trusted=raised)
            if not self.has_bound:  # f of a settled iterate stands in for the bound
                self.lower_bound = self._if_settled(value, self.last_value)
                self.last_value = value
            if self._close(value) and not bool((rows.violation(x) > 0.5).any()):
                settled_image = settle(self.feasible, x, rows)
                if self._close(float(self.objective(settled_image))):
                    self.certify(settled_image)
            figures["violated"] = float(found.violated)
        figures["working_set"] = float(len(rows))
        if self.has_bound:
            figures["lower_bound"] = self.lower_bound
        solvable = self.feasible.holds_centre or self.best is not None
        return Review(multipliers._replace(inequality=active), self.converged, figures, solvable)

    def resume(self, history: list[dict[str, float]]) -> bool:
        if not self.has_bound and history:  # f may have settled under a looser tolerance
            values = [math.inf] + [record["objective"] for record in history]
            self.lower_bound = self._if_settled(values[-1], values[-2])
        return self.converged

    def certify(self, x: Tensor) -> tuple[Tensor, int]:
        """The best feasible image, trying this one too, and the regions that it violates."""
        if not self.converged:
            x, violated = restore(self.feasible, x, self.inequalities)
            if not violated:
                self._offer(x)
        if self.best is None:
            return x, violated
        return self.best, self.feasible.scan(self.best).violated

    def get_extra_state(self) -> dict[str, Any]:
        names = ("lower_bound", "best", "best_value", "last_value", "rounding", "margin", "idle")
        return {name: getattr(self, name) for name in names}

    def set_extra_state(self, state: Any) -> None:
        for name in self.get_extra_state():
            setattr(self, name, state[name])
        if (
            self.best is not None and self.feasible.scan(self.best).violated
        ):  # a file proves nothing
            self.best, self.best_value = None, math.inf

    def _size(self, value: float) -> float:
        return max(abs(value), _NEGLIGIBLE * self.rough_value, 1e-300)

    def _if_settled(self, value: float, before: float) -> float:
        settled = abs(value - before) <= 0.1 * self.tolerance * self._size(value)
        return value if settled else -math.inf

    def _close(self, value: float) -> bool:
        return value - self.lower_bound <= max(self.tolerance * self._size(value), self.rounding)

    def _offer(self, image: Tensor) -> None:
        value = float(self.objective(image))
        if value < self.best_value:
            self.best, self.best_value = image, value

    def _raise_bound(self, x: Tensor, multipliers: Tensor, g: Tensor) -> bool:
        """Whether these multipliers are the best so far, or there is no telling."""
        if not isinstance(self.objective, SplitObjective):
            return True
        rows, box, before = self.inequalities, self.feasible.box, self.lower_bound
        tilt = Tilt(float(multipliers @ g), rows.slope(multipliers), x, box.lower, box.upper)
        bound = self.objective.lower_bound(self.dual, tilt)
        self.lower_bound = max(before, bound - 1e-12 * abs(bound))
        return self.lower_bound > before

    def _revise(self, found: Tensor, multipliers: Tensor, g: Tensor) -> Tensor:
        if self.feasible.regions.footprints[0].pixels == 1:
            found = found[found[:, 0] > 0]  # the box holds the single pixels
        idle = torch.where(multipliers > 0, 0, self.idle + 1)
        rows = self.inequalities
        origin = rows.revise(found, keep=(idle == 0) | ((idle < _IDLE_REVIEWS) & (g > -_FAR)))
        self.idle = carried(idle, origin)
        return carried(multipliers, origin)

    def _set_margin(self, x: Tensor, multipliers: Tensor, value: float, trusted: bool) -> None:
        """A margin d raises the optimum by about d * sum(multipliers)."""
        rows, feasible = self.inequalities, self.feasible
        budget = _MARGIN_SHARE * self.tolerance * self._size(value)
        affordable = budget / max(float(multipliers.sum()), 1e-300)
        # That estimate fails while the multipliers are near 0, so the margin may only double.
        self.margin = min(_LARGEST_MARGIN, affordable, max(2 * self.margin, 1e-7))
        spacing = feasible.observation.expose(feasible.storage.spacing(x))
        rounding = (rows.sums(spacing).abs() / (rows.pixels.sqrt() * rows.width)).clamp(max=0.25)
        rows.margin = rounding.clamp(min=self.margin)
        if trusted:  # stray multipliers would excuse any gap
            self.rounding = 4 * float(multipliers @ rounding)
