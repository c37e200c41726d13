"""Curvature for a sum of squares: Gauss-Newton with Levenberg-Marquardt damping, and Newton where that is slow.

With R the residuals' Jacobian and W their weights, the matrix is R'WR + diag(d). The damping d is proportional to the
gradient (Fan and Yuan 2005), so it vanishes at a solution, and it limits the relative change of each variable. The
exact Hessian takes over after a whole step that has left most of the residual (Fletcher and Xu 1987).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.gram import gram
from torchcon.batch.rows import on_rows
from torchcon.batch.sparse import Matrix
from torchcon.batch.tensors import dot, infinity_norm, per_row, times, transpose_times
from torchcon.derivatives.path import Residuals
from torchcon.inner.curvature import Curvature
from torchcon.model.base import Model
from torchcon.model.points import Point

FIRST_DAMPING, LEAST_DAMPING, GREATEST_DAMPING = 2.0, 1e-9, 1e3
"""The damping over the gradient. Its reciprocal bounds the relative length of a step, so the first changes no sign."""
RELAXATION, TIGHTENING = 5, 4
"""Its fall after a whole step, and its rise after one that the search has shortened."""
SLOW_SHARE = 0.99
"""A step that leaves this share of the sum of squares is slow. Earlier, Newton's steps find poor local minima."""


@dataclass
class GaussNewtonCurvature(Curvature):
    residuals: Residuals
    factor: Tensor
    """The damping over the gradient."""
    slow_above: Tensor
    """The weighted sum of squares above which the next step takes the exact Hessian."""

    @staticmethod
    def first(model: Model, x: Tensor) -> "GaussNewtonCurvature":
        model.origin.choices.takes_gauss_newton = True
        limit = -torch.inf if model.warm is not None and _affords_hessian(model) else torch.inf
        return GaussNewtonCurvature(model.linearize_residuals(x), per_row(x, FIRST_DAMPING), per_row(x, limit))

    @property
    def is_exact(self) -> Tensor:
        return self._squares() > self.slow_above

    def matrix(self, model: Model, point: Point, multipliers: Tensor) -> Matrix:
        matrix = gram(self.residuals.jacobian.nan_to_num(0.0, 0.0, 0.0), self.residuals.weights)
        return on_rows(self.is_exact, type(model).hessian, matrix, model, point.x, multipliers)

    def damping(self, model: Model, point: Point, multipliers: Tensor) -> Tensor:
        x, gradient = point.x, model.lagrangian_gradient(point, multipliers)
        sizes, room = x.abs().clamp_min(1), torch.where(gradient > 0, x - model.lower, model.upper - x)
        return (self.factor * infinity_norm(gradient * room.minimum(sizes))).unsqueeze(1) / sizes.square()

    def bend(self, model: Model, point: Point, trial: Tensor) -> Tensor:
        """What the residuals' departure from linearity at a ``trial`` x adds to the gradient.

        A step against it follows a curved valley, like the geodesic acceleration of Transtrum and Sethna (2012).
        """
        own = self.residuals
        error = model.residuals(trial) - own.values - times(own.jacobian, trial - point.x)
        return transpose_times(own.jacobian, own.weights * error) * ~self.is_exact.unsqueeze(1)

    def updated(
        self, model: Model, old: Point, new: Point, multipliers: Tensor, is_whole: Tensor, was_convex: Tensor
    ) -> "GaussNewtonCurvature":
        raised = (TIGHTENING * self.factor).clamp(LEAST_DAMPING, GREATEST_DAMPING)
        factor = torch.where(is_whole, self.factor / RELAXATION, raised)
        limit = torch.where(is_whole & was_convex & _affords_hessian(model), SLOW_SHARE * self._squares(), torch.inf)
        return GaussNewtonCurvature(model.linearize_residuals(new.x), factor, limit)

    def _squares(self) -> Tensor:
        return dot(self.residuals.weights, self.residuals.values.square())


def _affords_hessian(model: Model) -> bool:
    return model.has_hessian and not model.has_costly_hessian
