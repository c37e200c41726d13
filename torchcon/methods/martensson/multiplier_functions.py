"""Mårtensson's multiplier functions mu(x), and the subproblems built from them. All have equalities only."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.tensors import dot, epsilon, identity, non_finite_to_zero, outer, times, transpose_times
from torchcon.derivatives.autograd import Autograd
from torchcon.inner.subproblem import Subproblem
from torchcon.linalg.dense import solve_square
from torchcon.model.base import Model
from torchcon.model.points import Point, Values

_ROUNDINGS = 4


class MultiplierFunction:
    """A smooth function that equals the optimal multipliers at the solution (Definition 1)."""

    def value(self, model: Model, point: Point) -> Tensor:
        raise NotImplementedError

    def jacobian(self, model: Model, point: Point) -> Tensor:
        raise NotImplementedError


@dataclass
class Constant(MultiplierFunction):
    """Example 1: the warm start's multipliers, or zero."""

    def value(self, model: Model, point: Point) -> Tensor:
        return model.first_multipliers()

    def jacobian(self, model: Model, point: Point) -> Tensor:
        return torch.zeros_like(point.dense_jacobian)


@dataclass
class LeastSquares(MultiplierFunction):
    """Examples 2 and 3: ``-(J J' + [regularised] h'h I)^-1 J grad f + [steepened] (h'h)^exponent h``."""

    regularised: bool = False
    steepened: bool = False
    exponent: float = 1

    def value(self, model: Model, point: Point) -> Tensor:
        h = point.constraints
        fit = self._fit(point)[0]
        return fit + dot(h, h).unsqueeze(1).pow(self.exponent) * h if self.steepened else fit

    def jacobian(self, model: Model, point: Point) -> Tensor:
        h, J = point.constraints, point.dense_jacobian
        fit, matrix = self._fit(point)
        # One call gives the Lagrangian's Hessian and that of each constraint.
        batch, count = len(h), model.m + 1
        rows = torch.arange(batch, device=h.device).repeat_interleave(count)
        weights = identity(h.new_empty(batch, count))
        weights[:, 0, 1:] = fit
        weights = weights.flatten(0, 1)
        hessians = (
            model.take(rows).dense_hessian(point.x[rows], weights[:, 1:], weights[:, 0]).unflatten(0, (batch, count))
        )
        change = (
            torch.einsum("bijk,bj->bik", hessians[:, 1:], model.lagrangian_gradient(point, fit)) + J @ hessians[:, 0]
        )
        growth = 2 * transpose_times(J, h)
        slope = -solve_square(matrix, change + self.regularised * outer(fit, growth))
        if not self.steepened:
            return slope
        square = dot(h, h).view(-1, 1, 1)
        return slope + square.pow(self.exponent) * (J + self.exponent * non_finite_to_zero(outer(h, growth) / square))

    def _fit(self, point: Point) -> tuple[Tensor, Tensor]:
        h, J = point.constraints, point.dense_jacobian
        matrix = J @ J.mT
        # A regularisation of a few roundings keeps dependent constraints solvable.
        regularisation = _ROUNDINGS * epsilon(h) * matrix.diagonal(dim1=1, dim2=2) + epsilon(h) ** 2
        matrix = matrix + torch.diag_embed(regularisation + self.regularised * dot(h, h).unsqueeze(1))
        return -solve_square(matrix, times(J, point.gradient)), matrix


@dataclass
class UsersOwn(MultiplierFunction):
    """A torch function from one flat vector, x and then any slacks, to the multipliers."""

    function: Callable[[Tensor], Tensor]

    def value(self, model: Model, point: Point) -> Tensor:
        return self._autograd(model, point).values(point.x, None)

    def jacobian(self, model: Model, point: Point) -> Tensor:
        return self._autograd(model, point).jacobian(point.x, None)[1]

    def _autograd(self, model: Model, point: Point) -> Autograd:
        def flat(x: Tensor, _: None) -> Tensor:
            return torch.as_tensor(self.function(x), dtype=x.dtype, device=x.device).reshape(-1)

        autograd = Autograd(flat, point.x, None)
        if autograd.outputs != model.m:
            raise ValueError(
                f"multiplier_function returned {autograd.outputs} values, but the problem has {model.m} "
                "constraints, counting each inequality and finite bound."
            )
        return autograd


MULTIPLIER_FUNCTIONS: dict[str, MultiplierFunction] = {
    "constant": Constant(),
    "least_squares": LeastSquares(),
    "regularised": LeastSquares(regularised=True),
    "steepened": LeastSquares(steepened=True),
}


@dataclass
class VaryingMultipliers(Subproblem):
    """``f + mu(x) . h + c h . h``. Its Hessian leaves out ``h . mu_xx``, which vanishes where h does."""

    c: Tensor

    def mu(self, values: Values) -> Tensor:
        raise NotImplementedError

    def mu_x(self, point: Point) -> Tensor:
        raise NotImplementedError

    def value(self, values: Values) -> Tensor:
        h = values.constraints
        return values.objective + dot(self.mu(values) + self.c.unsqueeze(1) * h, h)

    def gradient(self, point: Point) -> Tensor:
        gradient = self.model.lagrangian_gradient(point, self._weights(point))
        return gradient + transpose_times(self.mu_x(point), point.constraints)

    def hessian(self, point: Point) -> Tensor:
        J = point.dense_jacobian
        cross = (self.mu_x(point) + self.c.view(-1, 1, 1) * J).mT @ J
        return self.model.dense_hessian(point.x, self._weights(point)) + cross + cross.mT

    def noise(self, point: Point) -> Tensor:
        return super().noise(point) + dot(self._weights(point).abs(), point.rounding())

    def _weights(self, point: Point) -> Tensor:
        return self.mu(point) + 2 * self.c.unsqueeze(1) * point.constraints


@dataclass
class GeneralLagrangian(VaryingMultipliers):
    """H of Definition 2."""

    function: MultiplierFunction

    def evaluate(self, x: Tensor) -> Point:
        return self.model.linearize(x)

    def mu(self, values: Values) -> Tensor:
        assert isinstance(values, Point)
        return self.function.value(self.model, values)

    def mu_x(self, point: Point) -> Tensor:
        return self.function.jacobian(self.model, point)


@dataclass
class LinearisedLagrangian(VaryingMultipliers):
    """H with mu replaced by its tangent at ``centre``."""

    centre: Tensor
    level: Tensor
    slope: Tensor

    def mu(self, values: Values) -> Tensor:
        return self.level + times(self.slope, values.x - self.centre)

    def mu_x(self, point: Point) -> Tensor:
        return self.slope
