"""When a row stops, and with which status and point."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.analysis.judge import Verdict, judge
from torchcon.analysis.unbounded import follow_ray
from torchcon.batch.rows import Rows, choose, on_rows
from torchcon.batch.tensors import divergence_threshold, infinity_norm
from torchcon.driver.outcome import Outcome
from torchcon.driver.state import RUNNING, State
from torchcon.globalisation.progress import WINDOW, Milestone, Stall
from torchcon.globalisation.restoration import restore_feasibility
from torchcon.model.base import Model
from torchcon.result import Status

_GROWTH = 30.0
"""Each time that x has grown by this factor while the objective fell, unboundedness is tested."""


@dataclass
class Termination(Rows):
    """The tests that apply to every method, with the little that they keep of earlier iterates."""

    last_iteration: Tensor
    """The count at which each row must stop."""
    anchor: Tensor
    anchor_objective: Tensor
    """The point from which the growth of x is measured, and its value."""
    milestone: Milestone
    """The start of the current window."""

    @staticmethod
    def starting_at(verdict: Verdict, iterations: Tensor, budget: int | None, max_iterations: int) -> "Termination":
        last_iteration = (iterations + (max_iterations if budget is None else budget)).clamp_max(max_iterations)
        return Termination(last_iteration, verdict.x, verdict.objective, _milestone(verdict))

    def watched(self, state: State, verdict: Verdict, count: int) -> tuple["Termination", State]:
        """At the end of each window, fail the rows that are no better off than at its start."""
        if count == 0 or count % WINDOW:
            return self, state
        milestone = _milestone(verdict)
        state = state.give_up(milestone.is_no_better_than(self.milestone), Stall.NO_GAIN)
        return self.replace(milestone=milestone), state

    def status(self, model: Model, state: State, verdict: Verdict, iterations: Tensor, interrupted: bool) -> Tensor:
        """Later rules take precedence."""
        status = torch.where(iterations >= self.last_iteration, int(Status.MAX_ITERATIONS), RUNNING)
        is_late = model.meter.expired()
        if interrupted or is_late:
            status = torch.full_like(status, Status.INTERRUPTED if interrupted else Status.TIME_LIMIT)
        if not is_late:  # A search that the clock cut short proves nothing.
            status = torch.where(state.failure != RUNNING, state.failure, status)
        status = status.masked_fill(verdict.error.isinf(), int(Status.NON_FINITE))
        return status.masked_fill(verdict.converged, int(Status.CONVERGED))

    def tested_for_unboundedness(
        self, model: Model, verdict: Verdict, status: Tensor, tol: float
    ) -> tuple["Termination", Verdict, Tensor]:
        """In an unbounded row, the verdict becomes that of the far end of the ray."""
        size = infinity_norm(verdict.x)
        grown = size > _GROWTH * infinity_norm(self.anchor).clamp_min(1)
        if not grown.any():
            return self, verdict, status
        suspect = grown & (verdict.objective < self.anchor_objective) & (status != Status.UNBOUNDED)
        far = on_rows(suspect, _end_of_ray, verdict, model, self.anchor, verdict, tol)
        status = status.masked_fill((size > divergence_threshold(size)) & (status == RUNNING), int(Status.STALLED))
        status = status.masked_fill((far.x != verdict.x).any(1) & suspect, int(Status.UNBOUNDED))
        anchor, objective = (
            choose(grown, verdict.x, self.anchor),
            choose(grown, verdict.objective, self.anchor_objective),
        )
        return self.replace(anchor=anchor, anchor_objective=objective), far, status


def _milestone(verdict: Verdict) -> Milestone:
    return Milestone(verdict.objective, verdict.feasibility, verdict.error)


def _end_of_ray(model: Model, anchor: Tensor, verdict: Verdict, tol: float) -> Verdict:
    """The far end of an unbounded ray through the two points if there is one, else ``verdict``."""
    escape = follow_ray(model, anchor, verdict.x - anchor, tol)
    return choose(escape.unbounded, judge(model, escape.point, verdict.multipliers, tol), verdict)


def conclude(model: Model, outcome: Outcome, last: Verdict, method: int, tol: float) -> Outcome:
    """The outcome of rows that have stopped at the point ``last``, with the point that their status speaks of."""
    refuted = (outcome.status == Status.INFEASIBLE) & outcome.was_feasible
    status = outcome.status.masked_fill(refuted, int(Status.STALLED))
    # These statuses are statements about the last point. After the others, the best one is returned.
    about_last = (status <= Status.UNBOUNDED) | (status == Status.INTERRUPTED)
    outcome = outcome.replace(
        best=choose(about_last, last, outcome.best),
        method=outcome.method.masked_fill(about_last, method),
        status=status,
    )
    maybe_infeasible = (status == Status.STALLED) & ~outcome.was_feasible & outcome.best.error.isfinite()
    return on_rows(maybe_infeasible, _tested_for_infeasibility, outcome, model, outcome, tol)


def _tested_for_infeasibility(model: Model, outcome: Outcome, tol: float) -> Outcome:
    def at(x: Tensor) -> State:
        return State(model.linearize(x), outcome.best.multipliers)

    restored = restore_feasibility(model, at(outcome.best.x), outcome.best.x, tol, lambda found: at(found.point.x))
    infeasible = restored.failure == Status.INFEASIBLE
    return outcome.replace(
        best=choose(infeasible, judge(model, restored.point, restored.multipliers, tol), outcome.best),
        status=outcome.status.masked_fill(infeasible, int(Status.INFEASIBLE)),
    )
