"""A second look at a point that passed the KKT check: is there a better one close by?"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchcon.batch.gram import gram
from torchcon.batch.rows import Rows, choose, on_rows
from torchcon.batch.sparse import Matrix
from torchcon.batch.tensors import (
    ROUNDING_MARGIN,
    dot,
    epsilon,
    finite,
    infinity_norm,
    non_finite_to_zero,
    times,
    transpose_times,
)
from torchcon.inner.curvature import hessian_or_differences
from torchcon.linalg.kkt import KKTSystem, factorise_kkt
from torchcon.model.base import Model
from torchcon.model.points import Point
from torchcon.model.scaled import Scaled
from torchcon.optimality.active_set import ActiveSet, strongly_active
from torchcon.optimality.negative_curvature import by_products, negative_curvature

LOCATED_POWER = 0.75
"""x is located once the relative length of a Newton step is below this power of the tolerance."""
_WORTHWHILE = 3
"""Newton's step is proposed if its relative length exceeds this many times the tolerance."""
_ESCAPE_STEPS = (1e-3, -1e-3, 1e-2, -1e-2, 0.1, -0.1)
_CROSSING = 0.1
"""A trial has crossed an inactive constraint if it violates it by this share of the step's first-order effect."""


@dataclass
class Proposal(Rows):
    x: Tensor
    multipliers: Tensor
    decrease: Tensor
    """The decrease of the objective that it promises."""
    worthwhile: Tensor
    escapes: Tensor
    """Whether it leaves a saddle or a maximum."""
    is_singular: Tensor
    """Whether the Hessian on the active set needed regularisation."""


def propose(model: Model, point: Point, multipliers: Tensor, tol: float) -> Proposal:
    """A step along negative curvature if there is one, else Newton's step on the active set.

    Newton's step finds what a small gradient hides, and makes x accurate where a multiplier vanishes.
    """
    if not (model.objective_unit < 1).any():
        return _proposal(model, point, multipliers, tol)
    scaled = Scaled(model, (1 / model.objective_unit).log2().round().exp2(), torch.ones_like(multipliers))
    factor = scaled.objective_factor
    found = _proposal(scaled, scaled.linearize(point.x), multipliers * factor.unsqueeze(1), tol)
    return found.replace(multipliers=found.multipliers / factor.unsqueeze(1), decrease=found.decrease / factor)


def is_newton_step_short(model: Model, point: Point, multipliers: Tensor, tol: float) -> Tensor:
    """Whether the step that ``propose`` finds shows that x is located."""
    return is_short(model, point.x, propose(model, point, multipliers, tol), tol)


def is_short(model: Model, x: Tensor, proposal: Proposal, tol: float) -> Tensor:
    return infinity_norm((proposal.x - x) / model.size_of(x)) <= tol**LOCATED_POWER


def flat_part(model: Model, point: Point, multipliers: Tensor, tol: float) -> Callable[[Tensor], Tensor]:
    """One step of inverse iteration. It turns a direction towards those of least curvature on the active set."""
    system = _system_in_units(model, point, multipliers, tol)
    return lambda direction: non_finite_to_zero(system.solve(direction, torch.zeros_like(multipliers))[0])


def step_against(residual: Tensor, model: Model, point: Point, multipliers: Tensor, tol: float) -> Tensor:
    """The step on the active set that removes a ``residual`` of the gradient; zero where the Hessian is singular."""
    system = _system_in_units(model, point, multipliers, tol)
    step = system.solve(-residual / model.objective_unit.unsqueeze(1), torch.zeros_like(multipliers))[0]
    return non_finite_to_zero(step) * (system.primal_regularisation == 0).unsqueeze(1)


def _system_in_units(model: Model, point: Point, multipliers: Tensor, tol: float) -> KKTSystem:
    scaled = Scaled(model, 1 / model.objective_unit, torch.ones_like(multipliers))
    return _newton_system(scaled, scaled.linearize(point.x), multipliers / model.objective_unit.unsqueeze(1), tol)[-1]


def _newton_system(
    model: Model, point: Point, multipliers: Tensor, tol: float
) -> tuple[ActiveSet, Tensor, Matrix, KKTSystem]:
    """The active set, its multipliers, the Hessian, or else the Gauss-Newton matrix, and the KKT factors."""
    active, x = strongly_active(model, point, multipliers, tol), point.x
    multipliers, shift = multipliers * active.constraints, torch.zeros_like(x)
    if model.has_costly_hessian:
        residuals = model.linearize_residuals(x)
        hessian = gram(residuals.jacobian, residuals.weights)
        if model.structure == "sparse":  # Directions that change nothing, as of an origin, would call for pivoting.
            shift = epsilon(x) ** 0.5 * transpose_times(residuals.jacobian.square(), residuals.weights)
    else:
        hessian = hessian_or_differences(model, point, multipliers)
    zero = torch.zeros_like(multipliers)
    system = factorise_kkt(hessian, point.formed_jacobian, shift, zero, free=active.free, used=active.constraints)
    return active, multipliers, hessian, system


def _proposal(model: Model, point: Point, multipliers: Tensor, tol: float) -> Proposal:
    (active, multipliers, hessian, system), x = _newton_system(model, point, multipliers, tol), point.x
    onto_bounds, gradient = active.x - x, model.lagrangian_gradient(point, multipliers)
    dx, dy = system.solve(
        -gradient - times(hessian, onto_bounds),
        -point.constraints - times(point.formed_jacobian, onto_bounds),
    )
    end = model.project(active.x + non_finite_to_zero(dx))
    worthwhile = (infinity_norm((end - x) / x.abs().clamp_min(1)) > _WORTHWHILE * tol) & finite(dy)
    newton = Proposal(
        end,
        model.signed(multipliers + non_finite_to_zero(dy)),
        -dot(gradient, end - x) / 2,
        worthwhile,
        torch.zeros_like(worthwhile),
        system.primal_regularisation > 0,
    )
    if model.has_costly_hessian:
        direction = by_products(partial(_differenced_product, model, x, multipliers, gradient), hessian, system, active)
    elif (suspect := system.primal_regularisation > 0).any():
        direction = negative_curvature(hessian, point.formed_jacobian, active, suspect)
    else:
        return newton
    is_saddle = (direction != 0).any(1)
    return on_rows(is_saddle, _step_off, newton, model, point, multipliers, active.constraints, direction, newton)


def _differenced_product(model: Model, x: Tensor, multipliers: Tensor, gradient: Tensor, vector: Tensor) -> Tensor:
    """The Hessian times a vector. Forward differences suffice, since a way out is tried before it is believed."""
    length = non_finite_to_zero(epsilon(x) ** 0.5 / infinity_norm(vector / x.abs().clamp_min(1))).unsqueeze(1)
    ahead = model.lagrangian_gradient(model.linearize(model.project(x + length * vector)), multipliers)
    return non_finite_to_zero((ahead - gradient) / length)


def _step_off(
    model: Model, point: Point, multipliers: Tensor, active: Tensor, direction: Tensor, best: Proposal
) -> Proposal:
    """Try both senses and three lengths. The Lagrangian shows the decrease, as the active constraints bend away."""
    level = point.objective + dot(multipliers, point.constraints)
    level = level - ROUNDING_MARGIN * epsilon(level) * (
        level.abs() + dot(multipliers.abs(), point.constraints.abs() + 1)
    )
    for t in _ESCAPE_STEPS:
        trial = model.evaluate(model.project(point.x + t * direction))
        value = trial.objective + dot(multipliers, trial.constraints)
        crossed = infinity_norm(model.signed(trial.constraints) * ~active) > _CROSSING * abs(t) * infinity_norm(
            times(point.formed_jacobian.abs(), direction.abs())
        )
        lower = (value < level) & ~crossed
        best, level = (
            choose(lower, Proposal(trial.x, multipliers, level - value, lower, lower, lower), best),
            value.where(lower, level),
        )
    return best
