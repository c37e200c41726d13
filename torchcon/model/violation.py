"""A system of equations as a sum of squares."""

import torch
from torch import Tensor

from torchcon.batch.sparse import Matrix, Pattern, SparseMatrix
from torchcon.batch.tensors import dot, transpose_times
from torchcon.derivatives.path import Residuals
from torchcon.model.base import Model, Reformulation
from torchcon.model.points import Point, Values


class SquaredViolation(Reformulation):
    """Minimise half the squared violation of the ``base`` model's constraints, within its bounds."""

    def __init__(self, base: Model) -> None:
        super().__init__(base, base.lower, base.upper, 0, 0)
        self.objective_scale = self.objective_unit = torch.ones_like(base.objective_unit)

    @property
    def residual_count(self) -> int:
        return self.base.m

    @property
    def has_costly_hessian(self) -> bool:
        """At a root, the Gauss-Newton matrix is the Hessian."""
        return True

    def residuals(self, x: Tensor) -> Tensor:
        return self.base.signed(self.base.constraints(x))

    def evaluate(self, x: Tensor) -> Values:
        violation = self.residuals(x)
        return Values(x, dot(violation, violation) / 2, x[:, :0])

    def linearize_residuals(self, x: Tensor) -> Residuals:
        point = self.base.linearize(x)
        counts = self.base.is_equality | (point.constraints > 0)
        return Residuals(self.base.signed(point.constraints), counts.to(x.dtype), point.formed_jacobian)

    def linearize(self, x: Tensor) -> Point:
        own = self.linearize_residuals(x)
        objective, gradient = dot(own.values, own.values) / 2, transpose_times(own.jacobian, own.values)
        return Point(x, objective, x[:, :0], gradient, _without_rows(own.jacobian))

    def restore(self, point: Point, multipliers: Tensor) -> tuple[Point, Tensor]:
        own = self.base.linearize(point.x)
        return self.base.restore(own, torch.zeros_like(own.constraints))


def _without_rows(matrix: Matrix) -> Matrix:
    if isinstance(matrix, Tensor):
        return matrix[:, :0]
    own, none = matrix.pattern, matrix.pattern.rows[:0]
    pattern = own.derived.setdefault(SquaredViolation, Pattern(none, none, (0, own.shape[1]), own.is_compiled))
    return SparseMatrix(matrix.values[:, :0], pattern)
