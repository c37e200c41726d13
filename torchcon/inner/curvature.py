"""The Lagrangian's Hessian: exact, by BFGS, or by differences."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows
from torchcon.batch.sparse import Matrix
from torchcon.batch.tensors import dot, non_finite_to_zero, per_row
from torchcon.inner.quasi_newton import bfgs, damped_bfgs, has_curvature
from torchcon.model.base import Model
from torchcon.model.differenced_hessian import differenced_hessian
from torchcon.model.points import Point

_GREATEST_RESCALING = 1e4
"""The first pair may scale the identity up or down by this factor."""


class Curvature(Rows):
    """The exact Hessian, which needs no memory."""

    def matrix(self, model: Model, point: Point, multipliers: Tensor) -> Matrix:
        return model.hessian(point.x, multipliers)

    def damping(self, model: Model, point: Point, multipliers: Tensor) -> Tensor:
        """What a step adds to that matrix's diagonal."""
        return torch.zeros_like(point.x)

    def updated(
        self, model: Model, old: Point, new: Point, multipliers: Tensor, is_whole: Tensor, was_convex: Tensor
    ) -> "Curvature":
        """After a step that the search may have shortened, and whose matrix may have needed a correction."""
        return self


@dataclass
class SecantCurvature(Curvature):
    """BFGS, with both gradients of a pair taken at the newer multipliers."""

    estimate: Tensor
    unscaled: Tensor
    """Whether the identity still waits to be scaled by the first pair."""
    damped: bool

    def matrix(self, model: Model, point: Point, multipliers: Tensor) -> Tensor:
        return self.estimate

    def updated(
        self, model: Model, old: Point, new: Point, multipliers: Tensor, is_whole: Tensor, was_convex: Tensor
    ) -> "Curvature":
        s = new.x - old.x
        y = model.lagrangian_gradient(new, multipliers) - model.lagrangian_gradient(old, multipliers)
        size = torch.where(self.unscaled & has_curvature(s, y), dot(s, y) / dot(s, s), 1.0)
        scaled = size.clamp(1 / _GREATEST_RESCALING, _GREATEST_RESCALING).view(-1, 1, 1) * self.estimate
        estimate = (damped_bfgs if self.damped else bfgs)(scaled, s, y)
        return self.replace(estimate=estimate, unscaled=torch.zeros_like(self.unscaled))


def hessian_or_differences(model: Model, point: Point, multipliers: Tensor) -> Matrix:
    """The Lagrangian's Hessian; without second derivatives, from differences of its gradient."""
    if model.has_hessian:
        return model.hessian(point.x, multipliers)
    return non_finite_to_zero(differenced_hessian(model, point, multipliers, per_row(point.x, 1.0), second_order=False))
