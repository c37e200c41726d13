"""A solve in rounds. Each measures the variables and the functions where it begins, and runs the method in those units.

One round is the rule. A row gets another, from its best point, if its units have turned out not to fit there.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, indices, on_rows
from torchcon.batch.tensors import ROUNDING, dot, epsilon, infinity_norm, times
from torchcon.core.clock import OutOfTime
from torchcon.driver.context import SolveContext, may_go_on
from torchcon.driver.outcome import Outcome, real_decrease
from torchcon.globalisation.progress import Stall
from torchcon.globalisation.restoration import minimise_violation
from torchcon.model.reach import ORDINARY
from torchcon.model.scaled import with_unit_constraints
from torchcon.model.sizes import sizes_at_answer, variable_sizes
from torchcon.model.units import with_units
from torchcon.model.user import UserModel
from torchcon.optimality.kkt_check import duality_gap, in_users_units
from torchcon.optimality.own_terms import probed_terms, unbalanced
from torchcon.result import Status

_MOST_ROUNDS, _BRIEF_RUN = 5, 200
_FAR_OFF = 1e3
"""A failure is put down to the sizes if one of them is wrong by more than this factor where the method ended."""

Run = Callable[[UserModel, Tensor, SolveContext], Outcome]


@dataclass
class Sized(Rows):
    """An outcome in the user's units, and the sizes of the variables with which it was found."""

    outcome: Outcome
    sizes: Tensor


def solve_in_rounds(run: Run, model: UserModel, x: Tensor, context: SolveContext, is_scaled: bool) -> Sized:
    """Unless the method ``is_scaled``, it gets one round in the user's variables, and only the KKT check has sizes."""
    model = model.replace(given_start=x, variable_size=x.new_ones(len(x), 1))
    if not model.meter.expired():
        with suppress(OutOfTime), model.meter.interrupting():
            model = model.with_sizes(variable_sizes(model, x))
    if not is_scaled:
        outcome = run(model, x, context)
        is_infeasible = outcome.status == Status.INFEASIBLE
        with suppress(OutOfTime), model.meter.interrupting():
            outcome = on_rows(is_infeasible, _checked_in_other_sizes, outcome, model, outcome, context.tol)
        return Sized(outcome, model.variable_size.expand_as(x))

    context = replace(context, may_resize=True)
    found = _round(run, model, x, context)
    if model.x_scale is None and model.m_eq and (has_stalled := found.outcome.status == Status.STALLED).any():
        is_due = has_stalled & ((x == 0) & (found.sizes != 1)).any(1) & _may_depend_on_units(found.outcome)
        is_due &= ~found.outcome.has_stalled(Stall.UNITS) & may_go_on(model, found.outcome, context)
        found = on_rows(is_due, _in_users_variables, found, run, model, found, context)
    in_doubt = found.outcome.best.is_coarse | (found.outcome.status != Status.CONVERGED)
    for _ in range(_MOST_ROUNDS - 1):
        if not in_doubt.any():
            break
        in_doubt = in_doubt & _may_depend_on_units(found.outcome) & may_go_on(model, found.outcome, context)
        sizes = found.sizes
        with suppress(OutOfTime), model.meter.interrupting():
            sizes = on_rows(in_doubt, _sizes_at_best, sizes, model, found)
        is_far_off = (torch.maximum(sizes / found.sizes, found.sizes / sizes) > _FAR_OFF).any(1)
        in_doubt &= found.outcome.best.is_coarse | is_far_off | found.outcome.has_stalled(Stall.LOWER_NEIGHBOUR)
        if len(rows := indices(in_doubt & may_go_on(model, found.outcome, context))) == 0:
            break
        found = found.put(rows, _continued(run, model.take(rows), found.take(rows), sizes[rows], context))
    is_tiny = infinity_norm(found.outcome.best.x / found.sizes) < 1 / ORDINARY
    in_doubt = (found.outcome.status == Status.CONVERGED) & (is_tiny | (found.sizes > ORDINARY).any(1))
    with suppress(OutOfTime), model.meter.interrupting():
        return on_rows(in_doubt, _with_narrow_gap, found, run, model, found, context)
    return found


def _in_users_variables(run: Run, model: UserModel, found: Sized, context: SolveContext) -> Sized:
    """Sizes that were guessed at zero can mislead: along a chain of equalities, they are those of one link.

    So a row that has stalled in them gets a brief run as it is written. Only the KKT check keeps the sizes.
    """
    before, tol = found.outcome, context.tol
    assert model.given_start is not None
    later = run(model, model.given_start, context.continued(model, before.iterations, _BRIEF_RUN, may_resize=False))
    is_higher = (before.best.violation <= tol) & (later.best.objective > before.best.objective)
    wins = ((later.status == Status.CONVERGED) & ~is_higher) | (later.status == Status.INTERRUPTED)
    return found.replace(
        outcome=before.followed_by(model, choose(wins, later, later.replace(best=before.best)), wins, tol)
    )


def _with_narrow_gap(run: Run, model: UserModel, found: Sized, context: SolveContext) -> Sized:
    """The duality gap ends near what the sizes allow. Where they overstate the objective, smaller ones get a round.

    They do so if the whole x is far below them, unless it is a mere zero, whose terms are no larger than the gap.
    They also do so if they are mostly an offset, as a timestamp's is.
    """
    best, tol, sizes = found.outcome.best, context.tol, found.sizes
    assert model.given_start is not None
    gap, share = duality_gap(model, best), infinity_norm(best.x / sizes)
    terms = best.slope * share
    is_tiny = (share < 1 / ORDINARY) & (gap > ORDINARY * tol * terms) & (gap < terms / ORDINARY)
    change = (best.objective - model.evaluate(model.given_start).objective).abs()
    level = change.fmin(best.objective.abs()).maximum(best.unit.clamp_max(1))
    is_offset = (sizes > ORDINARY).any(1) & (gap > (tol**0.5 * level).maximum(ROUNDING * epsilon(gap) * best.slope))
    without_offsets = (sizes * (tol * level / gap).unsqueeze(1)).maximum(sizes.clamp_max(1))
    sizes = choose(is_tiny, sizes * share.unsqueeze(1), without_offsets)
    is_due = (is_tiny | is_offset) & may_go_on(model, found.outcome, context)
    return on_rows(is_due, _continued, found, run, model, found, sizes, context)


def _round(run: Run, model: UserModel, x: Tensor, context: SolveContext) -> Sized:
    sized = model.sized()
    found = run(sized, sized.own_x(x), context)
    if (is_excused := found.best.converged & (found.best.error > context.tol)).any():
        # What was put down to rounding may be due to variables that have outgrown their sizes.
        doubted = found.replace(best=found.best.replace(converged=~is_excused, is_coarse=is_excused))
        has_outgrown = is_excused & (infinity_norm(found.best.x / sized.size_of(sized.own_x(x))) > _FAR_OFF)
        found = choose(has_outgrown, doubted.ended(Status.STALLED, Stall.UNITS), found)
    with suppress(OutOfTime), model.meter.interrupting():
        found = _with_faded_residuals_noted(sized, _with_shrunk_variables_noted(sized, found), context.tol)
    best, last_x, first_x = in_users_units(sized, found.best), sized.users_x(found.last_x), sized.users_x(found.first_x)
    return Sized(found.replace(best=best, last_x=last_x, first_x=first_x), model.variable_size.expand_as(x))


def _with_shrunk_variables_noted(model: UserModel, outcome: Outcome) -> Outcome:
    """A success is coarse if a variable has ended far below its size, and that is no mere zero."""

    def is_far_below(model: UserModel, x: Tensor) -> Tensor:
        return (sizes_at_answer(model, x) < 1 / _FAR_OFF).any(1)

    best, is_vague = outcome.best, (outcome.status == Status.CONVERGED) & ~outcome.strict_minimum
    if model.structure == "matrix_free" or not is_vague.any():
        return outcome
    is_vague &= ((best.x.abs() < 1 / _FAR_OFF) & (best.x != 0)).any(1) & ~best.is_coarse
    is_coarse = on_rows(is_vague, is_far_below, best.is_coarse, model, best.x)
    return outcome.replace(best=best.replace(is_coarse=is_coarse))


def _with_faded_residuals_noted(model: UserModel, outcome: Outcome, tol: float) -> Outcome:
    """So is a fit whose sum of squares is far below the objective's unit, and yet no zero beside its own terms."""

    def has_faded(model: UserModel, x: Tensor, limit: Tensor) -> Tensor:
        own = model.linearize_residuals(x)
        total, terms = (dot(own.weights, each.square()) for each in (own.values, times(own.jacobian.abs(), x.abs())))
        return (tol**0.5 * terms < total) & (total < limit)

    best, is_vague = outcome.best, (outcome.status == Status.CONVERGED) & ~outcome.strict_minimum
    is_vague &= (best.objective < tol**0.5 * best.unit) & ~best.is_coarse
    if model.structure == "matrix_free" or not (is_vague.any() and model.residual_count):
        return outcome
    is_coarse = on_rows(is_vague, has_faded, best.is_coarse, model, best.x, tol**0.5 * best.unit)
    return outcome.replace(best=best.replace(is_coarse=is_coarse))


def _may_depend_on_units(outcome: Outcome) -> Tensor:
    has_failed = (outcome.status == Status.INFEASIBLE) | (outcome.status == Status.STALLED)
    has_failed &= ~(outcome.has_stalled(Stall.KINK) | outcome.has_stalled(Stall.DIVERGENCE) | outcome.is_confirmed)
    is_provisional = (outcome.status == Status.CONVERGED) & outcome.best.is_coarse
    return (has_failed | is_provisional) & outcome.best.error.isfinite()


def _sizes_at_best(model: UserModel, found: Sized) -> Tensor:
    """A claim of infeasibility rests on all slopes being small, so there each variable's size is in doubt."""
    sized, is_infeasible = model.with_sizes(found.sizes).sized(), found.outcome.status == Status.INFEASIBLE
    return found.sizes * variable_sizes(sized, sized.own_x(found.outcome.best.x), is_infeasible)


def _checked_in_other_sizes(model: UserModel, outcome: Outcome, tol: float) -> Outcome:
    """A claim of infeasibility becomes a stall if it rests on a variable whose slope is only slow."""
    x, sizes = outcome.best.x, _sizes_at_best(model, Sized(outcome, model.variable_size.expand_as(model.lower)))
    if not (sizes > _FAR_OFF * model.size_of(x)).any():
        return outcome
    sized = model.with_sizes(sizes).sized()
    point = sized.linearize(sized.own_x(model.project(x)))
    found = minimise_violation(with_unit_constraints(with_units(sized, point)), point.x, tol)
    return choose(found.infeasible, outcome, outcome.ended(Status.STALLED, Stall.UNITS))


def _continued(run: Run, model: UserModel, earlier: Sized, sizes: Tensor, context: SolveContext) -> Sized:
    """After a round in the new ``sizes``. An earlier success stands unless that round gets lower, or makes a claim."""
    before, tol, spent = earlier.outcome, context.tol, earlier.outcome.iterations
    assert model.given_start is not None
    # No later success may lie above a point that has refuted an earlier one.
    start = choose(before.has_stalled(Stall.LOWER_NEIGHBOUR), before.best.x, model.given_start)
    warm = before.best.multipliers if before.best.is_coarse.all() else None
    model = model.with_sizes(sizes).replace(given_start=start, warm=warm)
    with suppress(OutOfTime), model.meter.interrupting():
        model = model.replace(greatest_unit=_least_unbalanced_terms(model, before, tol))
    later = _round(run, model, before.best.x, context.continued(model, spent))

    after = later.outcome
    is_refuted = (before.status == Status.INFEASIBLE) & after.was_feasible
    is_lower = after.best.objective < before.best.objective - real_decrease(after, tol)
    is_refuted |= (before.status == Status.CONVERGED) & is_lower & (after.best.violation <= before.best.violation)
    is_claim = (after.status <= Status.UNBOUNDED) & ~((after.status == Status.INFEASIBLE) & before.was_feasible)
    # In sizes that are far too large, any violation looks small.
    is_refuted |= (before.status == Status.CONVERGED) & (after.best.violation > tol**0.5) & ~after.was_feasible
    raw_before, raw_after = (infinity_norm(model.signed(each.best.constraints)) for each in (before, after))
    is_excused = (before.status == Status.INFEASIBLE) & after.best.is_coarse & (2 * raw_after > raw_before)
    is_claim, is_refuted = is_claim & ~is_excused, is_refuted & ~is_excused
    is_cut = (after.status == Status.TIME_LIMIT) | (after.status == Status.INTERRUPTED)
    is_failure = (before.status == Status.STALLED) & (after.status != Status.INFEASIBLE)
    wins = is_claim | is_refuted | (is_failure & (before.best.is_coarse | after.best.is_coarse))
    merged = before.followed_by(model, after, wins, tol)
    has_strayed = ~is_claim & is_failure & (raw_before <= tol) & (raw_after > tol**0.5)
    merged = merged.replace(best=choose(has_strayed, before.best, merged.best))
    merged = choose(is_cut & is_failure, merged.replace(status=after.status), merged)
    # A row whose earlier outcome stands gets no further round.
    merged = merged.replace(best=merged.best.replace(is_coarse=merged.best.is_coarse & wins))
    return Sized(merged, choose(wins | (before.status != Status.CONVERGED), later.sizes, earlier.sizes))


def _least_unbalanced_terms(model: UserModel, outcome: Outcome, tol: float) -> Tensor:
    """The unit in which the next round must measure the gradient, so that heavy terms do not hide light ones."""
    sized, y = model.sized(), outcome.best.multipliers
    point = sized.linearize(sized.own_x(outcome.best.x))
    terms = probed_terms(sized, point, y, tol)[0]
    is_hidden = unbalanced(sized, point, y, terms, tol) & outcome.has_stalled(Stall.UNITS).unsqueeze(1)
    return terms.with_floor().where(is_hidden, torch.inf).amin(1)
