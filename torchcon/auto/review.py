"""A second look at each solution: Newton steps on its active set, and a way out of saddles, maxima and plateaus."""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from torchcon.auto.costs import SMALL, affords_review
from torchcon.auto.stages import Stage, unit_free_alm
from torchcon.batch.rows import choose, indices, on_rows
from torchcon.core.clock import OutOfTime
from torchcon.driver.context import SolveContext, may_go_on
from torchcon.driver.outcome import Outcome, real_decrease
from torchcon.driver.start import measured
from torchcon.driver.state import State
from torchcon.globalisation.progress import Stall
from torchcon.methods.interior.method import InteriorPoint
from torchcon.methods.sqp import SQP
from torchcon.model.base import Model
from torchcon.model.structure import Structure
from torchcon.optimality.kkt_check import Verdict, duality_gap
from torchcon.optimality.neighbours import feasible_near
from torchcon.optimality.second_order import Proposal, is_short, propose
from torchcon.optimality.surroundings import least_real_gain, lower_further_off, lower_start
from torchcon.result import Status
from torchcon.solver.base import Solver

_MOST_REVIEWS = 50
_RESUMED_ITERATIONS = 300
"""The budget for going on from a point that the review proposed."""

_TIGHTENING = 1e-4
"""Where Newton's steps stay long, the gradient must fall to this share of what it is."""

_Search = Callable[[Model, Tensor, Verdict, float], Verdict]


def reviewed(model: Model, outcome: Outcome, context: SolveContext) -> Outcome:
    """Review the solutions that are in doubt, again and again while that lowers their objective."""
    in_doubt = (outcome.status == Status.CONVERGED) & ~outcome.is_confirmed & (not context.log.interrupted)
    return on_rows(in_doubt, _reviewed, outcome, model, outcome, context)


def _reviewed(model: Model, outcome: Outcome, context: SolveContext) -> Outcome:
    try:
        with model.meter.interrupting():
            model = measured(model, outcome.first_x)
    except OutOfTime:
        return outcome
    outcome = _looked_beyond(outcome.status == Status.CONVERGED, lower_start, model, outcome, context)
    in_doubt = (outcome.status == Status.CONVERGED) & ~outcome.strict_minimum
    for count in range(_MOST_REVIEWS):
        rows = indices(in_doubt & (not (context.log.interrupted or model.meter.expired())))
        if len(rows) == 0:
            return outcome
        is_all = len(rows) == len(in_doubt)
        own_model, before = (model, outcome) if is_all else (model.take(rows), outcome.take(rows))
        after, is_open = _reviewed_once(own_model, before, context, is_first=count == 0)
        gap = 0.0 if model.n + model.m <= SMALL else duality_gap(own_model, before.best)  # Reviews are costly here.
        is_open = (is_open | _has_fallen(before, after, context.tol, gap)) & (after.status == Status.CONVERGED)
        in_doubt = torch.zeros_like(in_doubt).index_copy(0, rows, is_open)
        outcome = outcome if after is before else outcome.put(rows, after)
    # Each review has found a lower point still.
    return choose(in_doubt, outcome.refuted_by(outcome.best.replace(converged=~in_doubt)), outcome)


def _has_fallen(before: Outcome, after: Outcome, tol: float, gap: Tensor | float = 0.0) -> Tensor:
    return before.best.objective - after.best.objective > real_decrease(before, tol) + gap


def _resuming(model: Model, tol: float) -> Stage:
    if model.structure == "matrix_free" or model.cones:
        return Stage(unit_free_alm(tol=tol), _RESUMED_ITERATIONS)
    if model.n + model.m <= SMALL:
        return Stage(SQP(tol=tol), _RESUMED_ITERATIONS, structure="dense")
    return Stage(InteriorPoint(tol=tol), _RESUMED_ITERATIONS)


def _looked_beyond(rows: Tensor, search: _Search, model: Model, outcome: Outcome, context: SolveContext) -> Outcome:
    """A success in the masked ``rows`` gives way to any lower point that the ``search`` finds. Work goes on there."""
    tol, found = context.tol, outcome.best
    if model.given_start is None or not rows.any():
        return outcome
    with suppress(OutOfTime), model.meter.interrupting():
        found = on_rows(rows, search, found, model, model.given_start, found, tol)
    if not (is_refuted := found.objective < outcome.best.objective).any():
        return outcome
    refuted = choose(is_refuted, outcome.refuted_by(found), outcome)
    warm, pending = model.replace(warm=found.multipliers), is_refuted & may_go_on(model, refuted, context)
    later = _resuming(model, tol).after(pending, warm, found.x, refuted, context)
    has_returned = later.best.objective > found.objective + least_real_gain(model, later.best, tol)
    is_false = (later.status == Status.INFEASIBLE) | (has_returned & ~later.has_stalled(Stall.LOWER_NEIGHBOUR))
    later = choose(is_refuted & is_false, refuted.with_statistics_of(later), later)
    is_unfinished = is_refuted & (later.status == Status.MAX_ITERATIONS) & may_go_on(model, later, context)
    return choose(is_unfinished, later.refuted_by(later.best), later)


def _reviewed_once(model: Model, before: Outcome, context: SolveContext, is_first: bool) -> tuple[Outcome, Tensor]:
    """The outcome, and the rows that need another review although their objective has hardly fallen."""
    tol, proposal, none = context.tol, None, torch.zeros_like(before.strict_minimum)
    if model.structure == "matrix_free" or model.cones or not affords_review(Structure(model)):
        # Only a start that was stationary at once is worth the evaluations.
        return _looked_beyond(before.iterations <= 1, lower_further_off, model, before, context), none
    with suppress(OutOfTime), model.meter.interrupting():
        proposal = propose(model, model.linearize(before.best.x), before.best.multipliers, tol)
    if proposal is None:
        return before, none
    outcome = _followed(model, proposal, before, context) if proposal.worthwhile.any() else before
    is_level = (outcome.status == Status.CONVERGED) & ~_has_fallen(before, outcome, tol)
    is_vague = is_level & ~is_short(model, before.best.x, proposal, tol) & (model.n + model.m <= SMALL)
    # One long Newton step may only have settled which constraints are active.
    is_open = is_vague & (outcome.best.x != before.best.x).any(1) & is_first
    outcome = _tightened(is_vague & ~is_open & ~proposal.is_singular, model, outcome, context)
    is_flat = is_level & (is_vague | proposal.is_singular) & ~is_open & (not model.is_quadratic_program)
    return _looked_beyond(is_flat, lower_further_off, model, outcome, context), is_open


def _followed(model: Model, proposal: Proposal, before: Outcome, context: SolveContext) -> Outcome:
    tol, warm = context.tol, model.replace(warm=proposal.multipliers)
    is_newton = proposal.worthwhile & ~proposal.escapes
    outcome = Stage(_AsProposed(), budget=0).after(is_newton, warm, proposal.x, before, context)

    # A proposal that is no solution itself, but promises a real decrease, is a start for more work.
    refused = (outcome.best.x == before.best.x).all(1) & proposal.worthwhile
    # The duality gap does not count, since the KKT check has allowed it and another solve would leave as much.
    promising = proposal.escapes | (proposal.decrease > real_decrease(before, tol) + duality_gap(model, before.best))
    promising |= model.n + model.m <= SMALL and model.structure == "dense"
    pending = refused & promising & may_go_on(model, outcome, context)
    outcome = _resuming(model, tol).after(pending, warm, proposal.x, outcome, context)

    is_still_a_saddle = proposal.escapes & (outcome.best.x == before.best.x).all(1)
    with suppress(OutOfTime), model.meter.interrupting():
        return on_rows(is_still_a_saddle, _refuted, outcome, model, outcome, proposal.x, tol)
    return outcome


def _tightened(rows: Tensor, model: Model, outcome: Outcome, context: SolveContext) -> Outcome:
    """Along a narrow valley the gradient is small long before x is located, so work goes on with a finer unit."""
    if not rows.any():
        return outcome
    best, unit = outcome.best, model.objective_unit
    unit = (_TIGHTENING * best.imbalance / context.tol).clamp(_TIGHTENING**2 * unit, unit)
    tight = model.replace(warm=best.multipliers, objective_unit=unit, greatest_unit=unit)
    pending = rows & may_go_on(model, outcome, context)
    return _resuming(model, context.tol).after(pending, tight, best.x, outcome, context)


def _refuted(model: Model, outcome: Outcome, escape: Tensor, tol: float) -> Outcome:
    """Nothing lower was certified. If a lower feasible point exists all the same, the saddle is no success."""
    found = feasible_near(model, escape, outcome.best, real_decrease(outcome, tol), tol)
    lower = outcome.refuted_by(found)
    return choose(found.objective < outcome.best.objective, lower, outcome)


class _AsProposed(Solver[State]):
    """Takes no step: it only puts a start and its multipliers before the KKT check."""

    def init(self, model: Model, x: Tensor) -> State:
        return State(model.linearize(x), model.first_multipliers())
