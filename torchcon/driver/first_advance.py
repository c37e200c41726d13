"""The verdict on an advance from the start. The rows whose claims the KKT check passes never need a state."""

import torch
from torch import Tensor

from torchcon.batch.rows import in_float64, indices, on_rows
from torchcon.core.clock import Clock
from torchcon.core.host import below_autograd
from torchcon.driver.advance import SOLUTION, STRICT_MINIMUM, Advance
from torchcon.driver.context import SolveContext
from torchcon.driver.outcome import Outcome
from torchcon.driver.state import RUNNING
from torchcon.model.base import Model
from torchcon.optimality.at_rest import checked_at_rest
from torchcon.optimality.kkt_check import check_kkt, in_users_units
from torchcon.result import Status


def outcome_of(advance: Advance, model: Model, method: int, context: SolveContext) -> Outcome:
    """Each row's best point so far. Its status is final only if that is a solution."""
    assert advance.beginning is not None
    tol, units = context.tol, dict(vars(advance.beginning))
    first_x, inner_iterations = units.pop("first_x"), units.pop("inner_iterations")
    unrounded = units.pop("unrounded")
    model, is_claimed, is_strict = model.replace(**units), advance.ending >= SOLUTION, advance.ending == STRICT_MINIMUM
    with Clock().interrupting(), below_autograd():  # Steps that have been taken are never thrown away.
        verdict = check_kkt(model, model.linearize(advance.best_x), advance.best_multipliers, tol, is_strict)
        in_doubt = is_claimed & ~(verdict.converged | verdict.is_coarse)
        if verdict.x.dtype is not torch.float64:
            is_rounded = on_rows(in_doubt, _is_solution, verdict.converged, model, unrounded, is_strict, tol)
            verdict, in_doubt = verdict.replace(converged=is_rounded), in_doubt & ~is_rounded
        verdict = on_rows(in_doubt, checked_at_rest, verdict, model, verdict, tol)
    is_solved = verdict.converged & is_claimed
    if context.log.is_watched:  # A row that took no step has no history.
        rows = indices(advance.steps == 0)
        context.log.begin(model.rows[rows], in_users_units(model, verdict).take(rows))
    return Outcome(
        best=verdict.replace(converged=is_solved),
        last_x=verdict.x.where(is_solved.unsqueeze(1), advance.x),
        first_x=first_x,
        method=torch.full_like(advance.steps, method),
        status=torch.where(is_solved, int(Status.CONVERGED), RUNNING),
        stall=torch.zeros_like(advance.steps),
        strict_minimum=is_strict & is_solved,
        is_confirmed=is_strict & is_solved,
        was_feasible=advance.was_feasible | is_solved,
        iterations=advance.steps,
        inner_iterations=inner_iterations,
    )


def _is_solution(model: Model, unrounded: Tensor, is_strict: Tensor, tol: float) -> Tensor:
    """Compiled code works in float64. If its own point is a solution, then x is right to rounding."""
    model, (x, multipliers) = in_float64(model), unrounded.split([model.n, model.m], 1)
    return check_kkt(model, model.linearize(x.contiguous()), multipliers, tol, is_strict).converged
