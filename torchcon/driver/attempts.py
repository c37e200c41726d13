"""Rows that a method has taken from start to finish by itself. The loop is spared those that the KKT check passes."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, indices, on_rows
from torchcon.core.host import below_autograd
from torchcon.driver.context import MethodName, SolveContext
from torchcon.driver.log import verdict_at
from torchcon.driver.outcome import Outcome
from torchcon.history import Table
from torchcon.model.base import Model
from torchcon.optimality.at_rest import checked_at_rest
from torchcon.optimality.kkt_check import check_kkt, in_users_units
from torchcon.result import Status


@dataclass
class Claims(Rows):
    """Points that seem to be solutions."""

    places: Tensor
    """The rows' places in the model."""
    x: Tensor
    multipliers: Tensor
    first_x: Tensor
    constraint_unit: Tensor
    constraint_size: Tensor
    objective_unit: Tensor
    """These three are as ``with_units`` finds them."""
    iterations: Tensor
    inner_iterations: Tensor
    strict_minimum: Tensor
    """Whether the row needs no review."""
    is_located: Tensor
    """Whether a Newton step from x was found to be short."""


@dataclass
class Attempts:
    method: MethodName
    claims: Claims
    history: list[Table]
    """That of the claims."""
    starts: Tensor
    """For all rows: the given start, or one from which the loop does better."""


class Passed(NamedTuple):
    places: Tensor
    model: Model
    """Of those rows, and with their units."""
    outcome: Outcome


def judged(model: Model, attempts: Attempts, context: SolveContext) -> Passed | None:
    """The claims that the KKT check passes, if there are any. Their history goes into the log."""
    with below_autograd() if model.is_compiled else nullcontext():
        passed = _judged(model, attempts, context)
    if passed is None:
        return None
    outcome = passed.outcome
    if context.log.is_watched:  # A row that took no step has no history.
        rows = indices(outcome.iterations == 0)
        context.log.begin(passed.model.rows[rows], in_users_units(passed.model, outcome.best).take(rows))
    if stop := context.log.replay(attempts.method.name, attempts.history):
        places, verdict = verdict_at(stop, passed.model, context.tol)
        own = outcome.take(places)
        cut = own.replace(best=verdict, last_x=verdict.x, iterations=stop.iterations).ended(Status.INTERRUPTED)
        outcome = outcome.put(places, choose(stop.iterations < own.iterations, cut, own))
    return passed._replace(outcome=outcome)


def _undo_restarts(rows: Tensor, model: Model, attempts: Attempts, context: SolveContext) -> None:
    """A displaced start that has led onto a plateau is no better than the given one, which the loop gets instead."""
    if context.restarts and model.given_start is not None:
        attempts.starts = attempts.starts.index_copy(0, attempts.claims.places[rows], model.given_start[rows])
        for row in model.rows[rows].tolist():
            context.restarts.pop(row, None)


def _judged(model: Model, attempts: Attempts, context: SolveContext) -> Passed | None:
    claims, history = attempts.claims, attempts.history
    if len(claims.places) == 0:
        return None
    model = model if len(claims.places) == len(model.rows) else model.take(claims.places)
    model = model.replace(
        objective_unit=claims.objective_unit,
        constraint_unit=claims.constraint_unit,
        constraint_size=claims.constraint_size,
    )
    verdict = check_kkt(model, model.linearize(claims.x), claims.multipliers, context.tol, claims.is_located)
    verdict = on_rows(~(verdict.converged | verdict.is_coarse), checked_at_rest, verdict, model, verdict, context.tol)
    if not verdict.converged.all():
        _undo_restarts(indices(verdict.is_coarse & ~verdict.converged), model, attempts, context)
        if not verdict.converged.any():
            return None
        rows = indices(verdict.converged)
        model, claims, verdict = model.take(rows), claims.take(rows), verdict.take(rows)
        kept = [(table, torch.isin(table.owners(), model.rows)) for table in history]
        attempts.history = [table._replace(entries=table.entries[own]) for table, own in kept if own.any()]
    zero = torch.zeros_like(claims.iterations)
    outcome = Outcome(
        best=verdict,
        last_x=verdict.x,
        first_x=claims.first_x,
        method=torch.full_like(zero, context.index_of(attempts.method)),
        status=torch.full_like(zero, int(Status.CONVERGED)),
        stall=zero,
        strict_minimum=claims.strict_minimum,
        is_confirmed=~verdict.converged,
        was_feasible=verdict.converged,
        iterations=claims.iterations,
        inner_iterations=claims.inner_iterations,
    )
    return Passed(claims.places, model, outcome)
