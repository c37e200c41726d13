"""What a model gives at one x: the functions' values, and their first derivatives."""

from dataclasses import dataclass

from torch import Tensor

from torchcon.batch.rows import Rows
from torchcon.batch.sparse import Matrix, dense
from torchcon.batch.tensors import ROUNDING, dot, epsilon, finite, times


@dataclass
class Values(Rows):
    """The functions' values at x. ``constraints`` holds the equalities, then the inequalities."""

    x: Tensor
    objective: Tensor
    constraints: Tensor

    def is_finite(self) -> Tensor:
        return self.objective.isfinite() & finite(self.constraints) & finite(self.x)

    def values(self) -> "Values":
        """The values alone, without any derivatives."""
        return Values(self.x, self.objective, self.constraints)


@dataclass
class Point(Values):
    """Values and first derivatives."""

    gradient: Tensor
    jacobian: Matrix | None
    """``[batch, m, n]``. It is dense, unless the method's ``structure_for`` asks for a sparse one or for none."""

    @property
    def matrix_free(self) -> bool:
        return self.jacobian is None

    @property
    def formed_jacobian(self) -> Matrix:
        """The Jacobian, for code that takes either storage."""
        if self.jacobian is None:
            raise ValueError("A matrix-free model forms no Jacobian; use Model.pullback and Model.products.")
        return self.jacobian

    @property
    def dense_jacobian(self) -> Tensor:
        return dense(self.formed_jacobian)

    def is_finite(self) -> Tensor:
        is_finite = super().is_finite() & finite(self.gradient)
        return is_finite if self.jacobian is None else is_finite & finite(self.jacobian)

    def noise(self, weights: Tensor, rounding: Tensor | None = None) -> Tensor:
        """The error that rounding alone may leave in ``f + weights . c``."""
        terms = self.objective.abs() + dot(self.gradient.abs(), self.x.abs())
        return ROUNDING * epsilon(terms) * terms + dot(weights.abs(), self.rounding() if rounding is None else rounding)

    def rounding(self) -> Tensor:
        """The error that rounding alone may leave in each constraint's value."""
        terms = self.constraints.abs()
        if self.jacobian is not None:
            terms = terms + times(self.jacobian.abs(), self.x.abs())
        return ROUNDING * epsilon(self.x) * terms
