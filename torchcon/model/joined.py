"""A model whose values and derivatives stay joined to the graph of x, the parameters and whatever is captured."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcon.batch.sparse import Matrix
from torchcon.derivatives.autograd import backward
from torchcon.model.base import Reformulation
from torchcon.model.points import Point, Values
from torchcon.model.torch_model import TorchModel


class Joined(Reformulation):
    """While gradients are off, it is the ``base`` with its quicker derivatives."""

    base: TorchModel

    def __init__(self, base: TorchModel, params: Any, lower: Tensor, upper: Tensor) -> None:
        super().__init__(base, lower, upper, base.m_eq, base.m)
        self.params, self.warm, self.constraint_unit = params, base.warm, base.constraint_unit

    def evaluate(self, x: Tensor) -> Values:
        if not torch.is_grad_enabled():
            return self.base.evaluate(x.detach())
        self.meter.count("values", self.rows)
        values = self.base.analysis.autograd.values(x, self.params)
        return Values(x, values[:, 0], values[:, 1:])

    def linearize(self, x: Tensor) -> Point:
        if not torch.is_grad_enabled():
            return self.base.linearize(x.detach())
        self.meter.count("gradients", self.rows)
        values, matrix = _with_jacobian(lambda x: self.base.analysis.autograd.values(x, self.params), x)
        return Point(x, values[:, 0], values[:, 1:], matrix[:, 0], matrix[:, 1:])

    def hessian(self, x: Tensor, multipliers: Tensor, weight: Tensor | None = None) -> Matrix:
        if not torch.is_grad_enabled():
            return self.base.hessian(x.detach(), multipliers.detach(), None if weight is None else weight.detach())
        self.meter.count("hessians", self.rows)
        weights = torch.cat([torch.ones_like(x[:, :1]) if weight is None else weight.unsqueeze(1), multipliers], 1)

        def gradient(x: Tensor) -> Tensor:
            return backward((self.base.analysis.autograd.values(x, self.params) * weights).sum(), x, graph=True)

        return _with_jacobian(gradient, x)[1]


def _with_jacobian(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """The derivative is by an offset of its own, since x may depend on the same tensors as the function does."""
    moved = x + torch.zeros_like(x, requires_grad=True)
    values = function(moved)
    return values, torch.stack([backward(column.sum(), moved, graph=True) for column in values.unbind(1)], 1)
