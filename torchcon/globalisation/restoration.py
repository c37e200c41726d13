"""Feasibility restoration: a search that ends at a feasible point, or at a local minimum of the violation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, on_rows
from torchcon.batch.tensors import ROUNDING_MARGIN, epsilon, per_row, seeded_random_vector
from torchcon.globalisation.progress import Stall
from torchcon.inner.minimisers import MINIMISERS, suitable_minimiser
from torchcon.inner.minimisers.levenberg_marquardt import SparseLevenbergMarquardt
from torchcon.inner.subproblem import Violation
from torchcon.model.base import Model
from torchcon.model.points import Point
from torchcon.model.scaled import with_unit_constraints
from torchcon.result import Status

_PERTURBATIONS = ((0, 1e-2), (0, -1e-2), (1, 0.3), (1, -0.3))
"""The seed and relative length of each displacement that a stationary point must survive."""
MOST_ITERATIONS = 300

S = TypeVar("S", bound=Any)
"""A ``State``."""


@dataclass
class LeastViolation(Rows):
    point: Point
    value: Tensor
    feasible: Tensor
    infeasible: Tensor
    """Whether the point is a local minimum of a violation that rounding does not explain."""
    iterations: Tensor


def restore_feasibility(model: Model, state: S, x: Tensor, tol: float, restart: Callable[[LeastViolation], S]) -> S:
    """The restoration phase of every method: minimise the user's violation from x, and ``restart`` where that ends.

    The new state keeps the counts of the old one. It has failed as infeasible if the violation is at a positive
    local minimum. A row in which the restart is not finite keeps its old state, and stalls.
    """
    with torch.no_grad():
        found = minimise_violation(with_unit_constraints(model.origin), x, tol)
    counts = {"inner_iterations": state.inner_iterations + found.iterations, "restorations": state.restorations + 1}
    fresh = restart(found).replace(failure=state.failure, stall=state.stall, **counts)
    is_usable = fresh.point.is_finite() | found.infeasible
    stalled = state.replace(**counts).give_up(~is_usable, Stall.NON_FINITE_DERIVATIVE)
    return choose(is_usable, fresh, stalled).fail(found.infeasible, Status.INFEASIBLE)


def minimise_violation(model: Model, x: Tensor, tol: float) -> LeastViolation:
    """Minimise ``|h|^2 + |g+|^2`` within the bounds, from x.

    A stationary point may be a saddle, or an inflection that no second derivative reveals. So it
    counts as a minimum only if searches from several nearby points find nothing lower.
    """
    kind = SparseLevenbergMarquardt if model.structure == "sparse" else MINIMISERS[suitable_minimiser(model)]
    minimiser = kind(max_iterations=MOST_ITERATIONS)
    gradient_tolerance = epsilon(x) ** 0.5

    def descend(model: Model, x: Tensor) -> LeastViolation:
        descent = minimiser(Violation(model), model.linearize(x), per_row(x, gradient_tolerance))
        point = descent.point
        excess, rounding = model.excess(point.constraints), model.cones.pooled(point.rounding())
        feasible = (excess <= rounding.clamp(tol, ROUNDING_MARGIN * tol)).all(1)
        is_violated = (excess > (ROUNDING_MARGIN * rounding).clamp_min(tol)).any(1)
        is_stationary = (descent.residual <= gradient_tolerance**0.5) & point.is_finite()
        return LeastViolation(point, descent.at.value, feasible, is_violated & is_stationary, descent.iterations)

    def retry(model: Model, old: LeastViolation, perturbation: Tensor) -> LeastViolation:
        x = old.point.x
        new = descend(model, model.project(x + perturbation * x.abs().clamp_min(1)))
        is_lower = (new.value < (1 - ROUNDING_MARGIN * gradient_tolerance) * old.value) & new.point.is_finite()
        return choose(is_lower, new, old).replace(iterations=old.iterations + new.iterations)

    found = descend(model, x)
    # The violation of linear constraints is convex, and a search that has not ended has found no point to doubt.
    is_in_doubt = (found.iterations < MOST_ITERATIONS) & (not model.origin.is_quadratic_program)
    for seed, size in _PERTURBATIONS:
        perturbation = (size * seeded_random_vector(x, seed)).expand_as(x)
        found = on_rows(is_in_doubt & ~found.feasible, retry, found, model, found, perturbation)
    return found.replace(infeasible=found.infeasible & (not model.meter.expired()))
