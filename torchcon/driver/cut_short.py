"""The point that a matrix-free solve returns when it stops far from a solution, as the training of a network does.

A penalty method nears the constraints from outside, and an untrained network is often feasible and nearly stationary.
Among the iterates alone, the best would therefore be the start, or else a point that is infeasible.
"""

from contextlib import suppress

from torchcon.batch.rows import choose, on_rows
from torchcon.batch.tensors import are_equal, dot
from torchcon.core.clock import OutOfTime, tidy_up
from torchcon.driver.outcome import Outcome
from torchcon.globalisation.progress import Stall
from torchcon.globalisation.projection import along_constraints, towards_feasible
from torchcon.model.base import Model
from torchcon.optimality.kkt_check import Verdict, check_kkt, without_derivatives
from torchcon.result import Status

_AFFORDABLE_LOSS = 0.25
"""If feasibility costs more than this share of the objective's fall, steps along the constraints win some back."""


def with_progress(model: Model, outcome: Outcome, last: Verdict, method: int, tol: float) -> Outcome:
    """The ``last`` iterate replaces the start if it has gained on it, and after a limit is moved onto the constraints.

    It has gained if the objective has fallen by more than the multipliers say that its violation is worth.
    """
    cost = dot(last.multipliers.abs(), model.signed(last.constraints).abs())
    has_moved = last.error.isfinite() & ~are_equal(last.x, outcome.first_x)
    has_gained = has_moved & (last.objective + cost < outcome.best.objective) & (last.violation <= 1)
    outcome = outcome.with_best(last, method, has_gained & are_equal(outcome.best.x, outcome.first_x))
    has_met_limit = (outcome.status == Status.TIME_LIMIT) | (outcome.status == Status.MAX_ITERATIONS)
    is_due = (has_met_limit | outcome.has_stalled(Stall.KINK)) & has_moved & (last.feasibility > 0)
    with suppress(OutOfTime), model.meter.finishing():
        return on_rows(is_due, _with_feasible_end, outcome, model, outcome, last, method, tol)
    return outcome


def _with_feasible_end(model: Model, outcome: Outcome, last: Verdict, method: int, tol: float) -> Outcome:
    """A feasible end replaces an infeasible best point, unless it is no lower than a feasible start."""
    start = without_derivatives(model, model.evaluate(outcome.first_x))
    x = towards_feasible(model, last.x, tol)
    end = tidy_up(lambda: check_kkt(model, model.linearize(x), last.multipliers, tol))
    is_costly = end.objective - last.objective > _AFFORDABLE_LOSS * (start.objective - last.objective)
    with suppress(OutOfTime):
        end = on_rows(is_costly & (end.violation <= tol), _lowered, end, model, end, last, tol)
    is_only_feasible = (end.violation <= tol) & (outcome.best.violation > tol) & end.error.isfinite()
    moved = outcome.with_candidate(model, end, method, tol).with_best(end, method, is_only_feasible)
    is_gain = (end.objective < start.objective) | ~(start.violation <= tol)
    return choose(is_gain, moved.replace(last_x=outcome.last_x), outcome)


def _lowered(model: Model, end: Verdict, last: Verdict, tol: float) -> Verdict:
    x = along_constraints(model, end.x, model.signed(last.constraints), end.objective - last.objective, tol)
    return check_kkt(model, model.linearize(x), last.multipliers, tol)
