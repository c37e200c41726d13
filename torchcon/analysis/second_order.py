"""A second look at a point that passed the KKT check: is there a better one close by?"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.analysis.active_set import ActiveSet, strongly_active
from torchcon.linalg.kkt import factorise_kkt
from torchcon.model.base import Model, Point
from torchcon.rows import Rows, choose, on_rows
from torchcon.steps.curvature import hessian_or_differences, tangent_basis
from torchcon.tensors import cleaned, dot, epsilon, finite, identity, largest, length, times

_EIGENVALUES = 2000
"""Negative curvature is looked for up to this many variables of a sparse problem."""


@dataclass
class Proposal(Rows):
    x: Tensor
    multipliers: Tensor
    fall: Tensor
    """The fall of the objective that it promises."""
    worthwhile: Tensor
    escapes: Tensor
    """Whether it leaves a saddle or a maximum."""


def propose(model: Model, point: Point, multipliers: Tensor, tol: float) -> Proposal:
    """A step along negative curvature if there is one, else Newton's step on the active set.

    Newton's step finds what a small gradient hides, and makes x accurate where a multiplier vanishes.
    """
    active, x = strongly_active(model, point, multipliers, tol), point.x
    multipliers = multipliers * active.constraints
    hessian = hessian_or_differences(model, point, multipliers)
    zero = torch.zeros_like(multipliers)
    system = factorise_kkt(
        hessian, point.jacobian, torch.zeros_like(x), zero, free=active.free, used=active.constraints
    )
    onto_bounds = active.x - x
    dx, dy = system.solve(
        -model.lagrangian_gradient(point, multipliers) - times(hessian, onto_bounds),
        -point.constraints - times(point.jacobian, onto_bounds),
    )
    end = model.project(active.x + cleaned(dx))
    worthwhile = (largest((end - x) / x.abs().clamp_min(1)) > 3 * tol) & finite(dy)
    newton = Proposal(
        end,
        model.signed(multipliers + cleaned(dy)),
        -dot(point.gradient, end - x) / 2,
        worthwhile,
        torch.zeros_like(worthwhile),
    )
    if model.n > _EIGENVALUES and model.structure == "sparse":
        return newton
    return on_rows(system.shift > 0, _escape, newton, model, point, multipliers, hessian, active, newton)


def _escape(
    model: Model, point: Point, multipliers: Tensor, hessian: Tensor, active: ActiveSet, newton: Proposal
) -> Proposal:
    x, sizes = point.x, point.x.abs().clamp_min(1)
    hessian, point = hessian.to_dense(), point.replace(jacobian=point.jacobian.to_dense())
    rows = torch.cat([point.jacobian * sizes.unsqueeze(1), identity(x)], 1)
    tangents = tangent_basis(
        rows * cleaned(torch.cat([active.constraints, ~active.free], 1) / length(rows)).unsqueeze(2)
    )
    scaled = hessian * sizes.unsqueeze(1) * sizes.unsqueeze(2)
    values, vectors = torch.linalg.eigh(cleaned(tangents.mT @ scaled @ tangents))
    negative = values[:, 0] < -(epsilon(x) ** 0.5) * length(scaled.flatten(1))
    direction = times(tangents, vectors[:, :, 0]) * sizes
    return on_rows(negative, _step_off, newton, model, point, multipliers, active.constraints, direction, newton)


def _step_off(
    model: Model, point: Point, multipliers: Tensor, active: Tensor, direction: Tensor, best: Proposal
) -> Proposal:
    """Try both senses and three lengths. The Lagrangian shows the fall, as the active constraints bend away."""
    level = point.objective + dot(multipliers, point.constraints)
    level = level - 100 * epsilon(level) * (level.abs() + dot(multipliers.abs(), point.constraints.abs() + 1))
    for t in (1e-3, -1e-3, 1e-2, -1e-2, 0.1, -0.1):
        trial = model.evaluate(model.project(point.x + t * direction))
        value = trial.objective + dot(multipliers, trial.constraints)
        crossed = largest(model.signed(trial.constraints) * ~active) > 0.1 * abs(t) * largest(
            times(point.jacobian.abs(), direction.abs())
        )
        lower = (value < level) & ~crossed
        best, level = (
            choose(lower, Proposal(trial.x, multipliers, level - value, lower, lower), best),
            value.where(lower, level),
        )
    return best
