"""Damped Gauss-Newton steps by a sparse factorisation."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchcon.batch.rows import Rows
from torchcon.batch.tensors import infinity_norm, per_row
from torchcon.inner.minimisers.base import (
    CURVATURE_CONDITION,
    LONGEST_STEP,
    Iterate,
    Minimiser,
    held_by_bounds,
    search_along,
)
from torchcon.inner.subproblem import Separable, Subproblem
from torchcon.linalg.kkt import factorise_kkt
from torchcon.model.points import Point

FIRST_DAMPING, DAMPING_FACTOR, LEAST_DAMPING, GREATEST_DAMPING = 1e-4, 10, 1e-12, 1e8
"""Marquardt's rule (1963): the damping falls by the factor after a full step, and rises by it after a short one."""
_MOST_SHORT_STEPS = 10
"""So many show that the residuals stay large. The constraints' own curvature is then added to the matrix."""


@dataclass
class Damping(Rows):
    amount: Tensor
    short_steps: Tensor


@dataclass
class SparseLevenbergMarquardt(Minimiser):
    """For the violation of a sparse model."""

    patience: ClassVar[int] = 4

    def initial_memory(self, point: Point) -> Damping:
        return Damping(per_row(point.x, FIRST_DAMPING), per_row(point.x, 0, torch.long))

    def advance(self, subproblem: Subproblem, at: Iterate, memory: Damping) -> tuple[Iterate, Damping]:
        assert isinstance(subproblem, Separable)
        model, point, hessian = subproblem.model, at.point, None
        held, onto_bound = held_by_bounds(subproblem, at)
        damping, used = memory.amount.unsqueeze(1).expand_as(point.x), subproblem.curvatures(point.constraints) > 0
        is_curved = memory.short_steps >= _MOST_SHORT_STEPS
        if is_curved.any() and model.has_hessian and not model.has_costly_hessian:
            weights = subproblem.multipliers(point.constraints) * is_curved.unsqueeze(1)
            hessian = model.hessian(point.x, weights, per_row(point.x, 0.0))
        system = factorise_kkt(
            hessian, point.formed_jacobian, damping, torch.ones_like(point.constraints), free=~held, used=used
        )
        direction = system.solve(torch.zeros_like(point.x), -point.constraints)[0] + onto_bound
        new = search_along(subproblem, at, direction, CURVATURE_CONDITION, reach=LONGEST_STEP)
        is_full = infinity_norm(new.point.x - point.x) >= infinity_norm(direction) / 2
        amount = torch.where(is_full, memory.amount / DAMPING_FACTOR, memory.amount * DAMPING_FACTOR)
        return new, Damping(amount.clamp(LEAST_DAMPING, GREATEST_DAMPING), memory.short_steps + ~is_full)
