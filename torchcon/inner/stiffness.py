"""A preconditioner for the curvature that a penalty adds along the gradients of a few constraints."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, on_rows
from torchcon.batch.tensors import dot, non_finite_to_zero
from torchcon.inner.subproblem import AugmentedLagrangian
from torchcon.model.base import Model, Point

_MOST_CONSTRAINTS, _MOST_ENTRIES = 32, 10**8
"""Up to these sizes the Jacobian is worth its backward passes and its memory."""
_STALE = 0.3
"""The Jacobian is formed again once the curvature that it misses exceeds the objective's by this factor."""
_GREATEST_RATIO = 1e5
"""A greater ratio of the penalty's curvature to the objective's would be lost to rounding in float32."""


def is_preconditioned(n: int, m: int) -> bool:
    return m <= _MOST_CONSTRAINTS and m * n <= _MOST_ENTRIES


@dataclass
class Stiffness(Rows):
    """Approximates ``J' diag(curvatures) J`` with the Jacobian of an earlier point, which is at first zero.

    It is held in float32, since reading it is the main cost, and an error only slows the descent.
    """

    jacobian: Tensor
    gram: Tensor
    """``J J'``."""

    @staticmethod
    def zero(point: Point) -> "Stiffness":
        (batch, m), n = point.constraints.shape, point.x.shape[1]
        rows = m if point.matrix_free and is_preconditioned(n, m) else 0
        zero = point.x.new_zeros((), dtype=torch.float32)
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
        return on_rows(is_due, _formed, self, lagrangian.model, point)

    def refreshed(self, lagrangian: AugmentedLagrangian, point: Point, scale: Tensor) -> "Stiffness":
        """``scale`` is one over the objective's curvature. The error shows along the multipliers at no extra pass."""
        if not self.is_used:
            return self
        multipliers = lagrangian.multipliers(point.constraints)
        error = self.pullback(multipliers).sub_(lagrangian.model.pullback(point, multipliers).float())
        is_stale = lagrangian.penalty * scale * dot(error, error) > _STALE * dot(multipliers, multipliers)
        return on_rows(is_stale, _formed, self, lagrangian.model, point)

    def pullback(self, multipliers: Tensor) -> Tensor:
        return (multipliers.float().unsqueeze(1) @ self.jacobian).squeeze(1)

    def on(self, free: Tensor) -> "Stiffness":
        """With the columns of the variables that are not ``free`` set to zero."""
        return _with_gram(self.jacobian * free.float().unsqueeze(1)) if self.is_used else self

    def relax_(self, vector: Tensor, weights: Tensor) -> None:
        """Multiply ``vector`` in place by ``(I + J' diag(weights) J)^-1``, with the Woodbury identity."""
        if self.is_used:
            gram = self.gram.to(weights)
            roots = weights.minimum(_GREATEST_RATIO / gram.diagonal(0, 1, 2).sum(1, keepdim=True)).sqrt()
            roots = non_finite_to_zero(roots)
            small = roots.unsqueeze(2) * gram * roots.unsqueeze(1) + torch.diag_embed(torch.ones_like(roots))
            slopes = (vector.float().unsqueeze(1) @ self.jacobian.mT).squeeze(1)
            vector -= self.pullback(roots * torch.linalg.solve_ex(small, roots * slopes).result).to(vector)


def _formed(model: Model, point: Point) -> Stiffness:
    jacobian = point.x.new_empty(len(point.x), model.m, model.n, dtype=torch.float32)
    for index, unit in enumerate(torch.eye(model.m, dtype=point.x.dtype, device=point.x.device)):
        jacobian[:, index] = model.pullback(point, unit.expand_as(point.constraints))
    return _with_gram(jacobian)


def _with_gram(jacobian: Tensor) -> Stiffness:
    return Stiffness(jacobian, non_finite_to_zero(jacobian @ jacobian.mT))
