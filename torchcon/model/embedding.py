"""Deformations of a problem: moved right-hand sides, and the homotopy from a problem solved by the start."""

import torch
from torch import Tensor

from torchcon.batch.tensors import dot, identity
from torchcon.model.base import Model, Reformulation
from torchcon.model.points import Point, Values


class Deformed(Reformulation):
    """``t f + (1 - t) |x - centre|^2 / 2`` subject to ``c - offsets``: (4) of Ryang and Kim.

    It serves inside a method, so its iterates are never mapped back.
    """

    def __init__(self, base: Model, t: Tensor, centre: Tensor, offsets: Tensor) -> None:
        super().__init__(base, base.lower, base.upper, base.m_eq, base.m)
        self.t, self.centre, self.offsets = t, centre, offsets

    def evaluate(self, x: Tensor) -> Values:
        return self._deform(self.base.evaluate(x))

    def linearize(self, x: Tensor) -> Point:
        return self.deform(self.base.linearize(x))

    def deform(self, point: Point) -> Point:
        """A point of the base model, in this one."""
        values, gradient = self._deform(point), torch.lerp(point.x - self.centre, point.gradient, self.t.unsqueeze(1))
        return Point(point.x, values.objective, values.constraints, gradient, point.jacobian)

    def hessian(self, x: Tensor, multipliers: Tensor, weight: Tensor | None = None) -> Tensor:
        weight = torch.ones_like(self.t) if weight is None else weight
        return self.base.dense_hessian(x, multipliers, weight * self.t) + (weight * (1 - self.t)).view(
            -1, 1, 1
        ) * identity(x)

    def _deform(self, values: Values) -> Values:
        distance = values.x - self.centre
        objective = torch.lerp(dot(distance, distance) / 2, values.objective, self.t)
        return Values(values.x, objective, values.constraints - self.offsets)
