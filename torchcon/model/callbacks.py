"""Problems whose values and derivatives come from NumPy callbacks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchcon.batch.layout import Layout
from torchcon.batch.sparse import Matrix, SparseMatrix
from torchcon.batch.tensors import times
from torchcon.derivatives.callbacks import (
    ArrayFunctions,
    GrowingPattern,
    hessian_at,
    jacobian_at,
    sparse_hessian_at,
    sparse_jacobian_at,
    values_at,
)
from torchcon.model.base import Meter, Point, Values
from torchcon.model.user import UserModel
from torchcon.problem import Problem

_DENSE_ORDER = 2000


@dataclass(frozen=True, eq=False)
class ArrayProblem(Problem):
    """A problem given by ``functions`` and bounds, in place of torch code."""

    functions: ArrayFunctions | None = None


class CallbackModel(UserModel):
    """The model of an ``ArrayProblem``. Sparse matrices stay sparse, unless the method needs dense ones."""

    def __init__(
        self, functions: ArrayFunctions, variables: Layout, bounds: tuple[Tensor, Tensor], meter: Meter
    ) -> None:
        equality = Layout("equality", bounds[0].new_empty(functions.m_eq))
        inequality = Layout("inequality", bounds[0].new_empty(functions.m - functions.m_eq))
        super().__init__(variables, equality, inequality, bounds, meter)
        self._functions = functions
        self._jacobian, self._curvature = GrowingPattern((self.m, self.n)), GrowingPattern((self.n, self.n))
        self._at: tuple[Tensor, SparseMatrix] | None = None
        """The last point of a matrix-free method, and the Jacobian there."""

    def is_sparse(self) -> bool:
        return self._functions.is_sparse and self.has_hessian

    def stored_as(self, structure: str) -> Self:
        """Without second derivatives, a sparse problem is matrix-free only if a dense BFGS model is out of reach."""
        if not self._functions.is_sparse or (not self.has_hessian and self.n + self.m <= _DENSE_ORDER):
            structure = "dense"
        elif structure == "sparse" and not self.has_hessian:
            structure = "matrix_free"
        return self if structure == self.structure else self.replace(structure=structure, _last=None)

    def pullback(self, point: Point, multipliers: Tensor) -> Tensor:
        if not point.matrix_free:
            return super().pullback(point, multipliers)
        return self._jacobian_at(point.x).times(multipliers, transposed=True)

    def products(self, x: Tensor, multipliers: Tensor, stiffness: Tensor, weight: Tensor) -> Callable[[Tensor], Tensor]:
        if self.structure == "dense":
            return super().products(x, multipliers, stiffness, weight)
        hessian, jacobian = self.hessian(x, multipliers, weight), self._jacobian_at(x)
        return lambda vector: (
            times(hessian, vector) + jacobian.times(stiffness * jacobian.times(vector), transposed=True)
        )

    def _jacobian_at(self, x: Tensor) -> SparseMatrix:
        if self._at is None or not torch.equal(self._at[0], x):
            self._linearize(x)
        assert self._at is not None
        return self._at[1]

    @property
    def has_hessian(self) -> bool:
        return self._functions.has_hessian

    def label(self, index: int) -> str:
        return self._functions.label(index)

    def notes(self) -> list[str]:
        return ["Derivatives came from the problem's NumPy callbacks.", *super().notes()]

    def _evaluate(self, x: Tensor) -> Values:
        values = values_at(self._functions, x)
        return Values(x, values[:, 0], values[:, 1:])

    def _linearize(self, x: Tensor) -> Point:
        if self.structure != "dense":
            values, gradient, jacobian = sparse_jacobian_at(self._functions, x, self._jacobian)
            self._at = x, jacobian
            return Point(x, values[:, 0], values[:, 1:], gradient, jacobian if self.structure == "sparse" else None)
        values, matrix = jacobian_at(self._functions, x)
        return Point(x, values[:, 0], values[:, 1:], matrix[:, 0], matrix[:, 1:])

    def _hessian(self, x: Tensor, weights: Tensor) -> Matrix:
        if self.structure != "dense":
            return sparse_hessian_at(self._functions, x, weights, self._curvature)
        return hessian_at(self._functions, x, weights)
