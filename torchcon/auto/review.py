"""A second look at each solution: Newton steps on its active set, and a way out of saddles and maxima."""

from contextlib import suppress

import torch
from torch import Tensor

from torchcon.analysis.neighbours import feasible_near
from torchcon.analysis.second_order import propose
from torchcon.auto.stages import Stage
from torchcon.batch.rows import choose, indices, on_rows
from torchcon.clock import OutOfTime
from torchcon.driver.context import SolveContext, may_go_on
from torchcon.driver.outcome import Outcome, real_decrease
from torchcon.driver.solver import Solver
from torchcon.driver.state import State
from torchcon.methods.interior.method import InteriorPoint
from torchcon.methods.sqp import SQP
from torchcon.model.base import Model
from torchcon.result import Status

SMALL = 400
"""Up to this many variables and constraints, quadratic programs are cheap."""
_MOST_REVIEWS = 50
_RESUMED_ITERATIONS = 300
"""The budget for going on from a point that the review proposed."""


def reviewed(model: Model, outcome: Outcome, context: SolveContext) -> Outcome:
    """Review the solutions that are in doubt, again and again while that lowers their objective."""
    in_doubt = (outcome.status == Status.CONVERGED) & ~outcome.strict_minimum
    for _ in range(_MOST_REVIEWS):
        rows = indices(in_doubt & (not (context.log.interrupted or model.meter.expired())))
        if len(rows) == 0:
            break
        is_all = len(rows) == len(in_doubt)
        own_model, before = (model, outcome) if is_all else (model.take(rows), outcome.take(rows))
        after = _reviewed_once(own_model, before, context)
        has_fallen = before.best.objective - after.best.objective > real_decrease(before, context.tol)
        in_doubt = torch.zeros_like(in_doubt).index_copy(0, rows, has_fallen & (after.status == Status.CONVERGED))
        outcome = outcome if after is before else outcome.put(rows, after)
    return outcome


def _reviewed_once(model: Model, before: Outcome, context: SolveContext) -> Outcome:
    tol, proposal = context.tol, None
    with suppress(OutOfTime), model.meter.interrupting():
        proposal = propose(model, model.linearize(before.best.x), before.best.multipliers, tol)
    if proposal is None or not proposal.worthwhile.any():
        return before
    warm, is_newton = model.replace(warm=proposal.multipliers), proposal.worthwhile & ~proposal.escapes
    outcome = Stage(_AsProposed(), budget=0).after(is_newton, warm, proposal.x, before, context)

    # A proposal that is no solution itself, but promises a real decrease, is a start for more work.
    refused = (outcome.best.x == before.best.x).all(1) & proposal.worthwhile
    is_small = model.n + model.m <= SMALL
    promising = proposal.escapes | (proposal.decrease > real_decrease(before, tol))
    promising |= is_small and model.structure == "dense"
    stage = Stage(
        (SQP if is_small else InteriorPoint)(tol=tol), _RESUMED_ITERATIONS, structure="dense" if is_small else None
    )
    pending = refused & promising & may_go_on(model, outcome, context)
    outcome = stage.after(pending, warm, proposal.x, outcome, context)

    is_still_a_saddle = proposal.escapes & (outcome.best.x == before.best.x).all(1)
    with suppress(OutOfTime), model.meter.interrupting():
        return on_rows(is_still_a_saddle, _refuted, outcome, model, outcome, proposal.x, tol)
    return outcome


def _refuted(model: Model, outcome: Outcome, escape: Tensor, tol: float) -> Outcome:
    """Nothing lower was certified. If a lower feasible point exists all the same, the saddle is no success."""
    found = feasible_near(model, escape, outcome.best, real_decrease(outcome, tol), tol)
    lower = outcome.refuted_by(found)
    return choose(found.objective < outcome.best.objective, lower, outcome)


class _AsProposed(Solver[State]):
    """Takes no step: it only puts a start and its multipliers before the judge."""

    def init(self, model: Model, x: Tensor) -> State:
        return State(model.linearize(x), model.first_multipliers())
