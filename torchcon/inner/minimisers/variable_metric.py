"""Quasi-Newton minimisers that keep a dense inverse Hessian."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose
from torchcon.batch.tensors import dot, identity, per_row, restrict, times
from torchcon.inner.minimisers.base import (
    CURVATURE_CONDITION,
    LONGEST_FIRST_TRIAL,
    Iterate,
    Minimiser,
    held_by_bounds,
    search_along,
)
from torchcon.inner.quasi_newton import bfgs_inverse, has_curvature
from torchcon.inner.subproblem import Subproblem
from torchcon.linalg.dense import solve_square
from torchcon.model.points import Point


@dataclass
class Metric(Rows):
    inverse: Tensor
    """The approximate inverse Hessian."""
    updates: Tensor
    fresh: Tensor
    """Whether the matrix is still the identity."""


@dataclass
class VariableMetric(Minimiser):
    """BFGS by default. A row whose search fails starts again from the identity."""

    update: Callable[[Tensor, Tensor, Tensor, bool], Tensor] = bfgs_inverse
    curvature_condition: float = CURVATURE_CONDITION
    """The Wolfe constant; a small one gives the exact searches of the older papers."""
    searches: bool = True
    """False takes unit steps."""
    guarded: bool = True
    """Whether an update with the wrong curvature is skipped."""

    def initial_memory(self, point: Point) -> Metric:
        x = point.x
        return Metric(identity(x), per_row(x, 0, torch.long), per_row(x, True, torch.bool))

    def advance(self, subproblem: Subproblem, at: Iterate, memory: Metric) -> tuple[Iterate, Metric]:
        x = at.point.x
        direction = self._direction(subproblem, at, memory.inverse)
        if self.searches:
            reach = torch.where(memory.fresh, 1, LONGEST_FIRST_TRIAL)
            new = search_along(subproblem, at, direction, self.curvature_condition, reach)
        else:
            new = Iterate.of(subproblem, subproblem.model.linearize(subproblem.model.project(x + direction)))
        s, y = new.point.x - x, new.gradient - at.gradient
        usable, failed = has_curvature(s, y), (s == 0).all(1)
        inverse = choose(failed, identity(x), self.update(memory.inverse, s, y, self.guarded))
        is_updated = usable if self.guarded else dot(s, y) != 0
        return new, Metric(inverse, memory.updates + is_updated, (memory.fresh & ~usable) | failed)

    def _direction(self, subproblem: Subproblem, at: Iterate, inverse: Tensor) -> Tensor:
        if not subproblem.model.is_bounded:
            return -times(inverse, at.gradient)
        held, onto_bound = held_by_bounds(subproblem, at)
        gradient = at.gradient * ~held
        direction = free_direction(inverse, gradient, held)
        # Also hold the variables that this direction would push through a bound.
        direction = free_direction(inverse, gradient, held | subproblem.model.blocked(at.point.x, direction))
        return choose(dot(direction, gradient) < 0, direction, -gradient) + onto_bound


def free_direction(inverse: Tensor, gradient: Tensor, held: Tensor) -> Tensor:
    """``-H gradient`` for the model restricted to the variables that are not held."""
    direction = -times(inverse, gradient)
    if not held.any():
        return direction
    return (direction - times(inverse, solve_square(restrict(inverse, held), direction * held))) * ~held
