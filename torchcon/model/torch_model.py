"""A user's ``Problem`` as a model."""

from typing import Any, Self

import torch
from torch import Tensor

from torchcon.model.autograd import Autograd
from torchcon.model.base import Meter, Point, Values
from torchcon.model.derivative_check import check_derivatives
from torchcon.model.functions import FlatFunctions
from torchcon.model.inputs import read_params
from torchcon.model.layout import Layout, map_leaves
from torchcon.model.user import UserModel
from torchcon.problem import Problem


class TorchModel(UserModel):
    """Takes its derivatives from autograd."""

    def __init__(
        self,
        problem: Problem,
        variables: Layout,
        x: Tensor,
        bounds: tuple[Tensor, Tensor],
        params: Any,
        batched: bool,
        meter: Meter,
    ) -> None:
        self.params = read_params(params, x, batched)
        first, instance = (
            None if params is None else map_leaves(lambda leaf, row=row: leaf[row], self.params)  # type: ignore[misc]
            for row in (slice(1), 0)
        )
        functions = FlatFunctions(problem, variables, x[0], instance)
        super().__init__(variables, functions.layouts["equality"], functions.layouts["inequality"], bounds, meter)
        self._autograd = Autograd(functions, x, self.params)
        check_derivatives(functions, self._autograd, x[:1], first, self.lower[:1], self.upper[:1])

    @property
    def has_hessian(self) -> bool:
        return self._autograd.has_hessian

    @property
    def lacks_hessian(self) -> bool:
        return self._autograd.hessian_found is False

    def matrix_free(self) -> Self:
        return self.replace(forms_jacobian=False)

    def pullback(self, point: Point, multipliers: Tensor) -> Tensor:
        if not point.matrix_free:
            return super().pullback(point, multipliers)
        weights = torch.nn.functional.pad(multipliers, (1, 0))
        return self._autograd.gradient(point.x, self.params, weights)[1]

    def _evaluate(self, x: Tensor) -> Values:
        values = self._autograd.values(x, self.params)
        return Values(x, values[:, 0], values[:, 1:])

    def _linearize(self, x: Tensor) -> Point:
        if self.forms_jacobian:
            values, matrix = self._autograd.jacobian(x, self.params)
        else:
            weights = torch.eye(1, 1 + self.m, dtype=x.dtype, device=x.device)
            values, gradient = self._autograd.gradient(x, self.params, weights)
            matrix = gradient.unsqueeze(1)
        return Point(x, values[:, 0], values[:, 1:], matrix[:, 0], matrix[:, 1:])

    def _hessian(self, x: Tensor, weights: Tensor) -> Tensor:
        return self._autograd.hessian(x, self.params, weights)
