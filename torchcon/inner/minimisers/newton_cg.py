"""Newton steps for large problems, by conjugate gradients."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchcon.batch.tensors import infinity_norm, per_row
from torchcon.inner.minimisers.base import (
    CURVATURE_CONDITION,
    Iterate,
    Minimiser,
    held_by_bounds,
    search_along,
)
from torchcon.inner.subproblem import Subproblem
from torchcon.linalg.conjugate_gradients import truncated_cg
from torchcon.model.points import Point

_GREATEST_DAMPING = 1e-2


@dataclass
class NewtonCG(Minimiser):
    """Truncated Newton steps in the variables that no bound holds, from Hessian products alone."""

    max_products: int = 300
    forcing: float = 0.05
    """The factor by which each step's conjugate gradients shrink their residual."""
    patience: ClassVar[int] = 4

    def initial_memory(self, point: Point) -> None:
        return None

    def advance(self, subproblem: Subproblem, at: Iterate, memory: None) -> tuple[Iterate, None]:
        return search_along(subproblem, at, self._direction(subproblem, at), CURVATURE_CONDITION), None

    def _direction(self, subproblem: Subproblem, at: Iterate) -> Tensor:
        product = exact = subproblem.hessian_product(at.point)
        if subproblem.model.cones:  # The projection is flat in many directions, until a step has gone some way.
            slope, reach = infinity_norm(at.gradient), infinity_norm(at.point.x).clamp_min(1)
            damping = (slope.clamp_max(_GREATEST_DAMPING) / reach).unsqueeze(1)
            product = lambda vector: exact(vector) + damping * vector  # noqa: E731
        reduction = per_row(at.value, self.forcing)
        if not subproblem.model.is_bounded:
            return truncated_cg(product, -at.gradient, reduction, self.max_products)
        held, onto_bound = held_by_bounds(subproblem, at)
        right = -at.gradient.masked_fill(held, 0)
        return truncated_cg(lambda v: product(v).masked_fill(held, 0), right, reduction, self.max_products) + onto_bound
