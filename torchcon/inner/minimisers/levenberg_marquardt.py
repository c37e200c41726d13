"""Damped Gauss-Newton steps by a sparse factorisation."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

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
from torchcon.model.base import Point

FIRST_DAMPING, DAMPING_FACTOR, LEAST_DAMPING, GREATEST_DAMPING = 1e-4, 10, 1e-12, 1e8
"""Marquardt's rule (1963): the damping falls by the factor after a full step, and rises by it after a short one."""


@dataclass
class SparseLevenbergMarquardt(Minimiser):
    """For the violation of a sparse model. The memory is the damping, which falls after each full step."""

    patience: ClassVar[int] = 4

    def initial_memory(self, point: Point) -> Tensor:
        return per_row(point.x, FIRST_DAMPING)

    def advance(self, subproblem: Subproblem, at: Iterate, memory: Tensor) -> tuple[Iterate, Tensor]:
        assert isinstance(subproblem, Separable)
        point = at.point
        held, onto_bound = held_by_bounds(subproblem, at)
        damping, used = memory.unsqueeze(1).expand_as(point.x), subproblem.curvatures(point.constraints) > 0
        system = factorise_kkt(
            None, point.formed_jacobian, damping, torch.ones_like(point.constraints), free=~held, used=used
        )
        direction = system.solve(torch.zeros_like(point.x), -point.constraints)[0] + onto_bound
        new = search_along(subproblem, at, direction, CURVATURE_CONDITION, reach=LONGEST_STEP)
        full = infinity_norm(new.point.x - point.x) >= infinity_norm(direction) / 2
        return new, torch.where(full, memory / DAMPING_FACTOR, memory * DAMPING_FACTOR).clamp(
            LEAST_DAMPING, GREATEST_DAMPING
        )
