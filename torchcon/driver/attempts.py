"""Rows that a method has taken from start to finish in compiled code. The loop is spared those that the judge passes."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcon.analysis.judge import judge
from torchcon.batch.rows import Rows, indices
from torchcon.driver.context import MethodName, SolveContext
from torchcon.driver.outcome import Outcome
from torchcon.model.base import Model
from torchcon.result import Status


@dataclass
class Claims(Rows):
    """Points that seem to be solutions."""

    places: Tensor
    """The rows' places in the model."""
    x: Tensor
    multipliers: Tensor
    first_x: Tensor
    units: Tensor
    """As ``with_units`` finds them, with the objective's first."""
    constraint_size: Tensor
    iterations: Tensor
    inner_iterations: Tensor
    strict_minimum: Tensor


@dataclass
class Attempts:
    method: MethodName
    claims: Claims
    history: list[dict[str, Tensor]]
    """That of the claims. The column "row" holds indices in the user's batch."""
    starts: Tensor
    """For all rows: the given start, or the displaced one from which a claim was reached."""


class Passed(NamedTuple):
    places: Tensor
    model: Model
    """Of those rows, and with their units."""
    outcome: Outcome


def judged(model: Model, attempts: Attempts, context: SolveContext) -> Passed | None:
    """The claims that the judge passes, if there are any. Their history goes into the log."""
    claims, history = attempts.claims, attempts.history
    if len(claims.places) == 0:
        return None
    model = model if len(claims.places) == len(model.rows) else model.take(claims.places)
    model = model.replace(
        objective_unit=claims.units[:, 0], constraint_unit=claims.units[:, 1:], constraint_size=claims.constraint_size
    )
    verdict = judge(model, model.linearize(claims.x), claims.multipliers, context.tol)
    if not verdict.converged.all():
        if not verdict.converged.any():
            return None
        rows = indices(verdict.converged)
        model, claims, verdict = model.take(rows), claims.take(rows), verdict.take(rows)
        kept = [torch.isin(piece["row"], model.rows) for piece in history]
        history = [{name: piece[name][own] for name in piece} for piece, own in zip(history, kept, strict=True)]
    for piece in history:
        context.log.history.append(piece.pop("row"), piece)
    zero = torch.zeros_like(claims.iterations)
    outcome = Outcome(
        best=verdict,
        last_x=verdict.x,
        first_x=claims.first_x,
        method=zero + context.index_of(attempts.method),
        status=zero + int(Status.CONVERGED),
        stall=zero,
        strict_minimum=claims.strict_minimum,
        is_confirmed=~verdict.converged,
        was_feasible=verdict.converged,
        iterations=claims.iterations,
        inner_iterations=claims.inner_iterations,
    )
    return Passed(claims.places, model, outcome)
