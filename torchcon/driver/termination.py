"""When a row stops, and with which status and point."""

from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, maybe_any, on_rows
from torchcon.batch.tensors import divergence_threshold, infinity_norm
from torchcon.core.clock import OutOfTime
from torchcon.derivatives.differenced_slopes import UNDEFINED
from torchcon.driver.advance import Horizon
from torchcon.driver.cut_short import with_progress
from torchcon.driver.multiplier_watch import MultiplierWatch
from torchcon.driver.outcome import Outcome
from torchcon.driver.state import RUNNING, State
from torchcon.globalisation.progress import WINDOW, Milestone, Stall, resting_move
from torchcon.globalisation.restoration import minimise_violation
from torchcon.model.base import Model
from torchcon.model.scaled import with_balanced_constraints
from torchcon.optimality.at_rest import checked_at_rest
from torchcon.optimality.kkt_check import Verdict, check_kkt
from torchcon.optimality.unbounded import follow_ray
from torchcon.result import Status

GROWTH = 30.0
"""Each time that x has grown by this factor while the objective fell, unboundedness is tested."""
_MOST_REFUSALS = 5
"""After so many iterates whose error is small, but not beside their own terms, the units are measured again."""
_LOOKS = 4
"""A row at rest is examined about so many times while its count of iterations doubles."""
_SAME_POINT = 1e-2
"""A finding about the last point also holds for a best point within this relative distance."""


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
    window_end: Tensor
    multipliers: MultiplierWatch
    patience: int | None
    halved_error: Tensor
    halved_at: Tensor
    """The largest KKT residual, and the count, when it was last halved."""
    previous_x: Tensor
    previous_error: Tensor
    next_look: Tensor
    """The count from which a row that has come to rest is examined. The waits grow, since that takes evaluations."""
    refusals: Tensor
    """How many iterates had a small error, but not beside their own terms."""

    @staticmethod
    def starting_at(
        verdict: Verdict, iterations: Tensor, budget: int | None, max_iterations: int, patience: int | None
    ) -> "Termination":
        last_iteration = (iterations + (max_iterations if budget is None else budget)).clamp_max(max_iterations)
        return Termination(
            last_iteration,
            verdict.x,
            verdict.objective,
            _milestone(verdict),
            iterations + WINDOW,
            MultiplierWatch.fresh(verdict.x),
            patience,
            _largest_residual(verdict),
            iterations,
            verdict.x,
            verdict.error,
            iterations + 1,
            torch.zeros_like(iterations),
        )

    def with_refusal(self, is_refused: Tensor, verdict: Verdict) -> tuple["Termination", Tensor]:
        """The second result marks the rows that further steps in the present units will not help."""
        refusals, is_level = self.refusals + is_refused, verdict.error >= self.previous_error / 2
        return self.replace(refusals=refusals), is_refused & (is_level | (refusals >= _MOST_REFUSALS))

    def with_move(self, model: Model, verdict: Verdict, iterations: Tensor, tol: float) -> tuple["Termination", Tensor]:
        """After another iterate; and the rows that have come to rest there, and are due to be examined."""
        is_resting = (verdict.error > self.previous_error / 2) & (iterations >= self.next_look) & ~verdict.converged
        if maybe_any(is_resting):
            move = infinity_norm((verdict.x - self.previous_x) / model.size_of(verdict.x))
            is_resting &= move <= resting_move(move, tol)
        next_look = (iterations + 1 + iterations // _LOOKS).where(is_resting, self.next_look)
        return self.replace(previous_x=verdict.x, previous_error=verdict.error, next_look=next_look), is_resting

    def with_error(self, verdict: Verdict, iterations: Tensor) -> "Termination":
        error = _largest_residual(verdict)
        has_halved = error < self.halved_error / 2
        return self.replace(
            halved_error=error.where(has_halved, self.halved_error),
            halved_at=iterations.where(has_halved, self.halved_at),
        )

    def _limit(self) -> Tensor:
        """A row that crawls for longer than the ``patience`` has used up its budget."""
        return (
            self.last_iteration
            if self.patience is None
            else self.last_iteration.minimum(self.halved_at + self.patience)
        )

    def watched(self, state: State, verdict: Verdict, iterations: Tensor) -> tuple["Termination", State]:
        """At the end of each window, fail the rows that are no better off than at its start."""
        milestone, is_due = _milestone(verdict), iterations >= self.window_end
        state = state.give_up(is_due & milestone.is_no_better_than(self.milestone), Stall.NO_GAIN)
        return self.replace(
            milestone=choose(is_due, milestone, self.milestone),
            window_end=self.window_end.where(~is_due, iterations + WINDOW),
        ), state

    def horizon(self, outcome: Outcome, is_watched: bool, tol: float) -> Horizon:
        steps = self._limit().minimum(self.window_end) - outcome.iterations
        return Horizon(steps, tol, is_watched, largest_x=self._largest_x(), best=outcome.best)

    def is_due_for_tests(self, verdict: Verdict) -> Tensor:
        """The rows in which a test that costs evaluations has something to examine."""
        return self._has_grown(verdict) | self.multipliers.is_due

    def tested_for_degeneracy(
        self, model: Model, state: State, verdict: Verdict, tol: float
    ) -> tuple["Termination", State]:
        watch, is_degenerate = self.multipliers.tested(model, verdict, tol)
        return self.replace(multipliers=watch), state.give_up(is_degenerate, Stall.NO_MULTIPLIERS)

    def _has_grown(self, verdict: Verdict) -> Tensor:
        return infinity_norm(verdict.x) > self._largest_x()

    def _largest_x(self) -> Tensor:
        return GROWTH * infinity_norm(self.anchor).clamp_min(1)

    def status(self, model: Model, state: State, verdict: Verdict, iterations: Tensor, interrupted: bool) -> Tensor:
        """Later rules take precedence."""
        status = torch.where(iterations >= self._limit(), int(Status.MAX_ITERATIONS), RUNNING)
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
        grown = self._has_grown(verdict)
        suspect = grown & (verdict.objective < self.anchor_objective) & (status != Status.UNBOUNDED)
        if model.is_quadratic_program:  # Its gradient cannot fade with distance, so a KKT point is one for good.
            suspect &= ~verdict.converged
        if model.is_bounded:
            suspect = on_rows(suspect, _gains_where_unlimited, suspect, model, self.anchor, verdict)
        far = on_rows(suspect, _end_of_ray, verdict, model, self.anchor, verdict, tol)
        status = status.masked_fill((far.x != verdict.x).any(1) & suspect, int(Status.UNBOUNDED))
        anchor, objective = (
            choose(grown, verdict.x, self.anchor),
            choose(grown, verdict.objective, self.anchor_objective),
        )
        return self.replace(anchor=anchor, anchor_objective=objective), far, status


def has_diverged(x: Tensor) -> Tensor:
    return infinity_norm(x) > divergence_threshold(x)


def is_same_point(x: Tensor, other: Tensor) -> Tensor:
    return infinity_norm((x - other) / x.abs().clamp_min(1)) <= _SAME_POINT


def _largest_residual(verdict: Verdict) -> Tensor:
    """Unlike the KKT check's relative error, it falls on the way down a steep objective."""
    return verdict.feasibility.maximum(verdict.imbalance).maximum(verdict.complementarity)


def _milestone(verdict: Verdict) -> Milestone:
    return Milestone(verdict.objective, verdict.violation, verdict.error)


def _gains_where_unlimited(model: Model, anchor: Tensor, verdict: Verdict) -> Tensor:
    """Whether the objective owes some of its fall to variables that have grown, and that no bound will stop."""
    is_limited = torch.where(verdict.x > anchor, model.upper, model.lower).isfinite()
    is_limited |= verdict.x.abs() < anchor.abs()
    with suppress(*UNDEFINED):
        return ~(model.evaluate(verdict.x.where(is_limited, anchor)).objective <= verdict.objective)
    return torch.ones_like(verdict.converged)


def _end_of_ray(model: Model, anchor: Tensor, verdict: Verdict, tol: float) -> Verdict:
    """The far end of an unbounded ray through the two points if there is one, else ``verdict``."""
    escape = follow_ray(model, anchor, verdict.x - anchor, tol)
    return choose(escape.unbounded, check_kkt(model, escape.point, verdict.multipliers, tol), verdict)


def conclude(
    model: Model, outcome: Outcome, last: Verdict, termination: Termination, method: int, tol: float
) -> Outcome:
    """The outcome of rows that have stopped at the point ``last``, with the point that their status speaks of."""
    refuted = (outcome.status == Status.INFEASIBLE) & outcome.was_feasible
    status = outcome.status.masked_fill(refuted, int(Status.STALLED))
    # Other units would not help a row that has left a better point behind.
    has_strayed = (last.objective > outcome.best.objective) & ~is_same_point(last.x, outcome.best.x)
    has_strayed &= outcome.has_stalled(Stall.UNITS) & (outcome.best.violation <= tol)
    outcome = outcome.replace(stall=outcome.stall.masked_fill(has_strayed, Stall.UNKNOWN))
    # These statuses are statements about the last point. After the others, the best one is returned.
    about_last = (status <= Status.UNBOUNDED) | (status == Status.INTERRUPTED) | outcome.has_stalled(Stall.UNITS)
    about_last |= (
        (status == Status.STALLED) & (outcome.stall == Stall.NO_MULTIPLIERS) & ~is_same_point(last.x, outcome.best.x)
    )
    outcome = outcome.with_best(last, method, about_last).replace(status=status)
    watch = termination.multipliers
    if model.structure == "matrix_free":
        outcome = with_progress(model, outcome, last, method, tol)
    is_explained = outcome.has_stalled(Stall.KINK) | outcome.has_stalled(Stall.UNITS) | ~outcome.best.error.isfinite()
    has_failed = ((status == Status.STALLED) | (status == Status.MAX_ITERATIONS)) & ~is_explained
    with suppress(OutOfTime), model.meter.interrupting():
        outcome = on_rows(has_failed & ~outcome.best.converged, _with_last_look, outcome, model, outcome, tol)
        return on_rows(has_failed & ~outcome.best.converged, _explained, outcome, model, outcome, watch, tol)
    return outcome


def _with_last_look(model: Model, outcome: Outcome, tol: float) -> Outcome:
    best = checked_at_rest(model, outcome.best, tol, is_final=True)
    solved = outcome.replace(best=best, was_feasible=best.converged, strict_minimum=torch.zeros_like(best.converged))
    return choose(best.converged, solved.ended(Status.CONVERGED), outcome)


def _explained(model: Model, outcome: Outcome, watch: MultiplierWatch, tol: float) -> Outcome:
    """Two causes of a failure lie in the problem: it may have no multipliers there, or no feasible point."""
    is_degenerate = watch.explains_failure(model, outcome.best, tol)
    outcome = outcome.replace(stall=outcome.stall.masked_fill(is_degenerate, Stall.NO_MULTIPLIERS))
    is_tested = (outcome.stall == Stall.NO_MULTIPLIERS) | (outcome.stall == Stall.HANDED_ON)
    maybe_infeasible = (outcome.status == Status.STALLED) & ~outcome.was_feasible & ~is_tested
    return on_rows(maybe_infeasible, _tested_for_infeasibility, outcome, model, outcome, tol)


def _tested_for_infeasibility(model: Model, outcome: Outcome, tol: float) -> Outcome:
    found = minimise_violation(with_balanced_constraints(model), outcome.best.x, tol)
    verdict = check_kkt(model, model.linearize(found.point.x), outcome.best.multipliers, tol)
    return choose(found.infeasible, outcome.replace(best=verdict).ended(Status.INFEASIBLE), outcome)
