"""A preconditioner for the curvature that a penalty adds along the gradients of a few constraints."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, on_rows
from torchcon.batch.tensors import ROUNDING_MARGIN, dot, epsilon, non_finite_to_zero
from torchcon.inner.quasi_newton import MOST_STORED_ENTRIES
from torchcon.inner.subproblem import AugmentedLagrangian
from torchcon.model.base import Model, constraint_gradient
from torchcon.model.points import Point

_MOST_CONSTRAINTS = 32
"""Up to so many constraints the Jacobian is worth its backward passes."""
_STALE = 0.3
"""The Jacobian is formed again once the curvature that it misses exceeds the objective's by this factor."""


def is_preconditioned(n: int, m: int) -> bool:
    return m <= _MOST_CONSTRAINTS and m * n <= MOST_STORED_ENTRIES


@dataclass
class Stiffness(Rows):
    """Approximates ``J' diag(curvatures) J`` with the Jacobian of an earlier point, which is at first zero.

    An error in it only slows the descent, so it may have a lower precision than x.
    """

    jacobian: Tensor
    gram: Tensor
    """``J J'``."""

    @staticmethod
    def zero(point: Point, dtype: torch.dtype) -> "Stiffness":
        (batch, m), n = point.constraints.shape, point.x.shape[1]
        rows = m if point.matrix_free and is_preconditioned(n, m) else 0
        zero = point.x.new_zeros((), dtype=dtype)
        return Stiffness(zero.expand(batch, rows, n), zero.expand(batch, rows, rows))

    @property
    def is_used(self) -> bool:
        return bool(self.gram.any())

    @property
    def is_formed(self) -> Tensor:
        return self.gram.flatten(1).any(1)

    def begun(self, lagrangian: AugmentedLagrangian, point: Point) -> "Stiffness":
        """With a first Jacobian in the rows where the penalty has just begun to act."""
        if self.gram.shape[1] == 0:
            return self
        is_due = lagrangian.curvatures(point.constraints).any(1) & ~self.is_formed
        return on_rows(is_due, _formed, self, lagrangian.model, point, self.gram.dtype)

    def refreshed(self, lagrangian: AugmentedLagrangian, point: Point, scale: Tensor) -> "Stiffness":
        """``scale`` is one over the objective's curvature. The error is measured along the multipliers."""
        if not self.is_used:
            return self
        multipliers = lagrangian.multipliers(point.constraints)
        error = self.pullback(multipliers).sub_(lagrangian.model.pullback(point, multipliers).to(self.gram))
        is_stale = lagrangian.penalties.amax(1) * scale * dot(error, error) > _STALE * dot(multipliers, multipliers)
        return on_rows(is_stale, _formed, self, lagrangian.model, point, self.gram.dtype)

    def pullback(self, multipliers: Tensor) -> Tensor:
        return (multipliers.to(self.gram).unsqueeze(1) @ self.jacobian).squeeze(1)

    def on(self, free: Tensor) -> "Stiffness":
        """With the columns of the variables that are not ``free`` set to zero."""
        return _with_gram(self.jacobian * free.to(self.gram).unsqueeze(1)) if self.is_used else self

    def relax_(self, vector: Tensor, weights: Tensor) -> None:
        """Multiply ``vector`` in place by ``(I + J' diag(weights) J)^-1``, with the Woodbury identity."""
        if self.is_used:
            gram = self.gram.to(weights)
            # A smaller curvature of the objective would be lost to rounding beside the penalty's.
            least_curvature = ROUNDING_MARGIN * epsilon(self.gram) * gram.diagonal(0, 1, 2).sum(1, keepdim=True)
            roots = non_finite_to_zero(weights.minimum(1 / least_curvature).sqrt())
            small = roots.unsqueeze(2) * gram * roots.unsqueeze(1) + torch.diag_embed(torch.ones_like(roots))
            slopes = (vector.to(self.gram).unsqueeze(1) @ self.jacobian.mT).squeeze(1)
            vector -= self.pullback(roots * torch.linalg.solve_ex(small, roots * slopes).result).to(vector)


def _formed(model: Model, point: Point, dtype: torch.dtype) -> Stiffness:
    jacobian = point.x.new_empty(len(point.x), model.m, model.n, dtype=dtype)
    for index in range(model.m):
        jacobian[:, index] = constraint_gradient(model, point, index)
    return _with_gram(jacobian)


def _with_gram(jacobian: Tensor) -> Stiffness:
    return Stiffness(jacobian, non_finite_to_zero(jacobian @ jacobian.mT))
