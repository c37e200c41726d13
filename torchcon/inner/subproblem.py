"""The functions that inner minimisers work on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchcon.batch.rows import Rows
from torchcon.batch.tensors import ROUNDING, dot, epsilon, infinity_norm, per_row, times, weighted_gram
from torchcon.model.base import Model, Point, Values


@dataclass
class Subproblem(Rows):
    """A smooth function built on a model, to be minimised within the model's bounds."""

    model: Model

    def evaluate(self, x: Tensor) -> Values:
        """Whatever ``value`` needs at x."""
        return self.model.evaluate(x)

    def linearize(self, x: Tensor) -> Point:
        """Whatever ``value`` and ``gradient`` need at x."""
        return self.model.linearize(x)

    def value(self, values: Values) -> Tensor:
        raise NotImplementedError

    def gradient(self, point: Point) -> Tensor:
        raise NotImplementedError

    def hessian(self, point: Point) -> Tensor:
        raise NotImplementedError

    def hessian_product(self, point: Point) -> Callable[[Tensor], Tensor]:
        hessian = self.hessian(point)
        return lambda vector: times(hessian, vector)

    def unit(self, point: Point) -> Tensor:
        """The gradient size to which tolerances are relative."""
        return self.model.gradient_unit(point)

    def sufficient_decrement(self) -> Tensor | None:
        """The squared Newton decrement at which the minimiser may stop early, if there is one."""
        return None

    def noise(self, point: Point) -> Tensor:
        """A change in value so small that rounding could have made it."""
        terms = point.objective.abs() + dot(point.gradient.abs(), point.x.abs()) + self.value(point).abs()
        return ROUNDING * epsilon(terms) * terms


@dataclass
class Separable(Subproblem):
    """``f(x) + sum_i phi_i(c_i(x))``: the form of augmented Lagrangians, penalties and barriers."""

    objective_weight: ClassVar[float] = 1.0

    def terms(self, constraints: Tensor) -> Tensor:
        """Each ``phi_i``."""
        raise NotImplementedError

    def multipliers(self, constraints: Tensor) -> Tensor:
        """Each first derivative of ``phi_i``, which estimates the constraint's multiplier."""
        raise NotImplementedError

    def curvatures(self, constraints: Tensor) -> Tensor:
        """Each second derivative of ``phi_i``."""
        raise NotImplementedError

    def value(self, values: Values) -> Tensor:
        return values.objective + self.terms(values.constraints).sum(1)

    def gradient(self, point: Point) -> Tensor:
        return self.model.lagrangian_gradient(point, self.multipliers(point.constraints))

    def hinges(self, constraints: Tensor) -> tuple[Tensor, Tensor]:
        """For terms that are flat here: how far each constraint may rise before one curves, and how much."""
        raise NotImplementedError

    def weighted_hessian(self, point: Point, multipliers: Tensor) -> Tensor:
        """The Hessian, with the constraints' curvature weighted by the given multipliers."""
        return self.model.dense_hessian(point.x, multipliers, per_row(point.x, self.objective_weight)) + self.stiffness(
            point
        )

    def hessian_product(self, point: Point) -> Callable[[Tensor], Tensor]:
        c = point.constraints
        return self.model.products(point.x, self.multipliers(c), self.curvatures(c), per_row(c, self.objective_weight))

    def stiffness(self, point: Point) -> Tensor:
        """The part of the Hessian that needs first derivatives only."""
        jacobian = point.dense_jacobian
        return weighted_gram(jacobian, self.curvatures(point.constraints))

    def noise(self, point: Point) -> Tensor:
        return super().noise(point) + dot(self.multipliers(point.constraints).abs(), point.rounding())


@dataclass
class AugmentedLagrangian(Separable):
    """``f + u . h + rho |h|^2 / 2 + (|(u + rho g)+|^2 - |u|^2) / (2 rho)``.

    Its least value over x is the augmented dual function at u.
    """

    estimate: Tensor
    """u, the multiplier estimate."""
    penalty: Tensor
    """rho, one for each row."""

    def terms(self, constraints: Tensor) -> Tensor:
        rho = self.penalty.unsqueeze(1)
        # An inequality's term is constant below g = -u / rho.
        c = torch.where(self.model.is_equality, constraints, torch.maximum(constraints, -self.estimate / rho))
        return c * (self.estimate + rho * c / 2)

    def multipliers(self, constraints: Tensor) -> Tensor:
        return self.model.signed(self.estimate + self.penalty.unsqueeze(1) * constraints)

    def curvatures(self, constraints: Tensor) -> Tensor:
        return self.penalty.unsqueeze(1) * (self.model.is_equality | (self.multipliers(constraints) > 0))

    def hinges(self, constraints: Tensor) -> tuple[Tensor, Tensor]:
        rho = self.penalty.unsqueeze(1)
        return -constraints - self.estimate / rho, rho - self.curvatures(constraints)


@dataclass
class MergedLagrangian(AugmentedLagrangian):
    """The same function for a first-order search, whose points hold its own gradient and not the objective's.

    What needs the objective's gradient is kept from the start of the search.
    """

    first_unit: Tensor
    first_noise: Tensor

    @staticmethod
    def of(lagrangian: AugmentedLagrangian, point: Point) -> "MergedLagrangian":
        kept = lagrangian.unit(point), lagrangian.noise(point)
        return MergedLagrangian(lagrangian.model, lagrangian.estimate, lagrangian.penalty, *kept)

    def linearize(self, x: Tensor) -> Point:
        return self.model.linearize_lagrangian(x, self.multipliers, per_row(x, 1.0))

    def gradient(self, point: Point) -> Tensor:
        return point.gradient

    def unit(self, point: Point) -> Tensor:
        return self.first_unit

    def noise(self, point: Point) -> Tensor:
        return self.first_noise


@dataclass
class Violation(Separable):
    """``(|h|^2 + |g+|^2) / 2``, without the objective: the feasibility problem."""

    objective_weight: ClassVar[float] = 0.0

    def multipliers(self, constraints: Tensor) -> Tensor:
        return self.model.signed(constraints)

    def curvatures(self, constraints: Tensor) -> Tensor:
        return (self.model.is_equality | (constraints > 0)).to(constraints)

    def value(self, values: Values) -> Tensor:
        # The product keeps the search away from points where the objective is undefined, as in ``gradient``.
        return self.multipliers(values.constraints).square().sum(1) / 2 + 0 * values.objective

    def gradient(self, point: Point) -> Tensor:
        return self.model.pullback(point, self.multipliers(point.constraints)) + 0 * point.gradient

    def hinges(self, constraints: Tensor) -> tuple[Tensor, Tensor]:
        return -constraints, 1 - self.curvatures(constraints)

    def unit(self, point: Point) -> Tensor:
        return infinity_norm(self.multipliers(point.constraints))

    def noise(self, point: Point) -> Tensor:
        return dot(self.multipliers(point.constraints).abs(), point.rounding())
