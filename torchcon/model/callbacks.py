"""Problems whose values and derivatives come from NumPy callbacks."""

from dataclasses import dataclass

from torch import Tensor

from torchcon.batch.layout import Layout
from torchcon.derivatives.callbacks import ArrayFunctions, hessian_at, jacobian_at, values_at
from torchcon.model.base import Meter, Point, Values
from torchcon.model.user import UserModel
from torchcon.problem import Problem


@dataclass(frozen=True, eq=False)
class ArrayProblem(Problem):
    """A problem given by ``functions`` and bounds, in place of torch code."""

    functions: ArrayFunctions | None = None


class CallbackModel(UserModel):
    """The model of an ``ArrayProblem``. Its matrices are dense."""

    def __init__(
        self, functions: ArrayFunctions, variables: Layout, bounds: tuple[Tensor, Tensor], meter: Meter
    ) -> None:
        equality = Layout("equality", bounds[0].new_empty(functions.m_eq))
        inequality = Layout("inequality", bounds[0].new_empty(functions.m - functions.m_eq))
        super().__init__(variables, equality, inequality, bounds, meter)
        self._functions = functions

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
        values, matrix = jacobian_at(self._functions, x)
        return Point(x, values[:, 0], values[:, 1:], matrix[:, 0], matrix[:, 1:])

    def _hessian(self, x: Tensor, weights: Tensor) -> Tensor:
        return hessian_at(self._functions, x, weights)
