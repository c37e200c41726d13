"""Problems whose values and derivatives come from NumPy callbacks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from torchcon.batch.layout import Layout
from torchcon.batch.sparse import Matrix, with_scaled_columns, with_scaled_sides
from torchcon.batch.tensors import times, transpose_times
from torchcon.derivatives.callbacks import (
    ArrayFunctions,
    GrowingPattern,
    hessian_at,
    jacobian_at,
    sparse_hessian_at,
    sparse_jacobian_at,
    values_at,
)
from torchcon.derivatives.products import Stiffness
from torchcon.model.meter import Meter
from torchcon.model.points import Point, Values
from torchcon.model.user import UserModel
from torchcon.problem import Problem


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

    def is_sparse(self) -> bool:
        return self._functions.is_sparse

    def stored_as(self, structure: str) -> Self:
        if structure == self.structure or not self.is_sparse():
            return self
        return self.replace(structure="dense" if structure == "dense" else "sparse", _last=None)

    def products(
        self, x: Tensor, multipliers: Tensor, stiffness: Stiffness, weight: Tensor
    ) -> Callable[[Tensor], Tensor]:
        if self.structure == "dense" or not isinstance(stiffness, Tensor):
            return super().products(x, multipliers, stiffness, weight)
        hessian, jacobian = self.hessian(x, multipliers, weight), self.linearize(x).formed_jacobian
        return lambda vector: times(hessian, vector) + transpose_times(jacobian, stiffness * times(jacobian, vector))

    @property
    def has_hessian(self) -> bool:
        return self._functions.has_hessian

    @property
    def has_differences(self) -> bool:
        return self._functions.is_differenced

    def label(self, index: int) -> str:
        return self._functions.label(index)

    def notes(self) -> list[str]:
        return ["Derivatives came from the problem's NumPy callbacks.", *super().notes()]

    def _evaluate(self, x: Tensor) -> Values:
        values = values_at(self._functions, self.users_x(x))
        return Values(x, values[:, 0], values[:, 1:])

    def _linearize(self, x: Tensor) -> Point:
        own, scale = self._at(x), self.variable_scale
        jacobian: Matrix
        if self.structure != "dense":
            values, gradient, jacobian = sparse_jacobian_at(self._functions, own, self._jacobian)
        else:
            values, matrix = jacobian_at(self._functions, own)
            gradient, jacobian = matrix[:, 0], matrix[:, 1:]
        if scale is not None:
            gradient, jacobian = gradient * scale, with_scaled_columns(jacobian, scale)
        return Point(x, values[:, 0], values[:, 1:], gradient, jacobian)

    def _hessian(self, x: Tensor, weights: Tensor) -> Matrix:
        matrix: Matrix
        if self.structure != "dense":
            matrix = sparse_hessian_at(self._functions, self._at(x), weights, self._curvature)
        else:
            matrix = hessian_at(self._functions, self._at(x), weights)
        return matrix if self.variable_scale is None else with_scaled_sides(matrix, self.variable_scale)

    def _at(self, x: Tensor) -> Tensor:
        """The user's x. The functions are told the sizes that their differences should follow."""
        self._functions.sizes[:] = (self.variable_size * self.variable_factors())[0].cpu().numpy()
        return self.users_x(x)
