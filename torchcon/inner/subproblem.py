"""The functions that inner minimisers work on."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from torchcon.batch.rows import Rows
from torchcon.batch.tensors import ROUNDING, dot, epsilon, infinity_norm, per_row, times
from torchcon.derivatives.autograd import backward
from torchcon.derivatives.products import Stiffness
from torchcon.model.base import Model, stiffened
from torchcon.model.points import Point, Values


@dataclass
class Subproblem(Rows):
    """A smooth function built on a model, to be minimised within the model's bounds. This one is its objective.

    ``plus`` adds terms to it, as in ``Subproblem(model).plus(lambda x, c: c * (u + rho * c / 2))``.

    Args:
        model: the problem.
    """

    model: Model

    def plus(self, terms: Callable[[Tensor, Tensor], Tensor]) -> "Subproblem":
        """This function plus each row's sum of ``terms(x, c)``, where c are the constraints at x.

        ``terms`` always gets all of this subproblem's rows, so it may use any tensor of the state. Its derivative by
        c adds to the multipliers, and autograd finds that and the others.
        """
        rows, like = self.model.rows, self.model.lower
        empty = torch.zeros_like(like), like.new_zeros(len(rows), self.model.m)
        return Sum(self.model, self, terms, torch.arange(len(rows), device=rows.device), empty)

    def evaluate(self, x: Tensor) -> Values:
        """Whatever ``value`` needs at x."""
        return self.model.evaluate(x)

    def linearize(self, x: Tensor) -> Point:
        """Whatever ``value`` and ``gradient`` need at x."""
        return self.model.linearize(x)

    def value(self, values: Values) -> Tensor:
        return values.objective

    def multipliers_at(self, values: Values) -> Tensor:
        """The derivative by the constraints, which at a minimiser estimates their multipliers."""
        return torch.zeros_like(values.constraints)

    def gradient(self, point: Point) -> Tensor:
        return point.gradient

    def hessian(self, point: Point) -> Tensor:
        return self.model.dense_hessian(point.x, torch.zeros_like(point.constraints))

    def hessian_product(self, point: Point) -> Callable[[Tensor], Tensor]:
        if point.matrix_free:
            zero = torch.zeros_like(point.constraints)
            return self.model.products(point.x, zero, zero, per_row(zero, 1.0))
        return partial(times, self.hessian(point))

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
class Sum(Subproblem):
    """What ``plus`` makes."""

    base: Subproblem
    terms: Callable[[Tensor, Tensor], Tensor]
    places: Tensor
    empty: tuple[Tensor, Tensor]
    """Those of the remaining rows among the first ones, and the arguments in the others."""

    def value(self, values: Values) -> Tensor:
        return self.base.value(values) + self._added(values.x, values.constraints)

    def multipliers_at(self, values: Values) -> Tensor:
        return self.base.multipliers_at(values) + self._slopes(values)[1]

    def gradient(self, point: Point) -> Tensor:
        by_x, by_constraints = self._slopes(point)
        return self.base.gradient(point) + by_x + self.model.pullback(point, by_constraints)

    def hessian(self, point: Point) -> Tensor:
        x, jacobian, added = point.x.detach(), point.dense_jacobian.detach(), self._slopes(point)[1]
        with torch.enable_grad():
            step = torch.zeros_like(x, requires_grad=True)
            value = self._added(x + step, point.constraints.detach() + times(jacobian, step))
            gradient = backward(value.sum(), step, graph=True)
            own = torch.stack([backward(entry.sum(), step) for entry in gradient.unbind(1)], 1)
        return self.base.hessian(point) + self.model.dense_hessian(x, added, per_row(x, 0.0)) + own

    def hessian_product(self, point: Point) -> Callable[[Tensor], Tensor]:
        """Without matrices, it is exact for terms that each hold one variable or one constraint."""
        if not point.matrix_free:
            return super().hessian_product(point)
        with torch.enable_grad():
            x, c = (each.detach().requires_grad_() for each in (point.x, point.constraints))
            slopes = [backward(self._added(x, c).sum(), each, graph=True) for each in (x, c)]
            of_x, stiffness = (backward(slope.sum(), each) for slope, each in zip(slopes, (x, c), strict=True))
        base, own = (
            self.base.hessian_product(point),
            self.model.products(point.x, slopes[1].detach(), stiffness, per_row(x, 0.0)),
        )
        return lambda vector: base(vector) + own(vector) + of_x * vector

    def noise(self, point: Point) -> Tensor:
        return super().noise(point) + dot(self.multipliers_at(point).abs(), point.rounding())

    def _added(self, x: Tensor, constraints: Tensor) -> Tensor:
        whole = (empty.index_copy(0, self.places, own) for empty, own in zip(self.empty, (x, constraints), strict=True))
        terms, rows = self.terms(*whole), len(self.empty[0])
        if not isinstance(terms, Tensor) or terms.shape[:1] != (rows,):
            raise ValueError(f"The terms of a subproblem must be a tensor that leads with the batch size, {rows}.")
        return terms.reshape(rows, -1).sum(1)[self.places]

    def _slopes(self, values: Values) -> tuple[Tensor, Tensor]:
        is_joined = torch.is_grad_enabled()
        with torch.enable_grad():
            x, c = (each + torch.zeros_like(each, requires_grad=True) for each in (values.x, values.constraints))
            total = self._added(x, c).sum()
            return backward(total, x, is_joined), backward(total, c, is_joined)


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
        """Each second derivative of ``phi_i``. Those of a matrix's entries are left at zero."""
        raise NotImplementedError

    def second_derivative(self, constraints: Tensor) -> Stiffness:
        """That by all the constraints."""
        return self.curvatures(constraints)

    def value(self, values: Values) -> Tensor:
        return values.objective + self.terms(values.constraints).sum(1)

    def multipliers_at(self, values: Values) -> Tensor:
        return self.multipliers(values.constraints)

    def gradient(self, point: Point) -> Tensor:
        return self.model.lagrangian_gradient(point, self.multipliers(point.constraints))

    def hessian(self, point: Point) -> Tensor:
        return self.weighted_hessian(point, self.multipliers(point.constraints))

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
        return self.model.products(
            point.x, self.multipliers(c), self.second_derivative(c), per_row(c, self.objective_weight)
        )

    def stiffness(self, point: Point) -> Tensor:
        """The part of the Hessian that needs first derivatives only."""
        return stiffened(point.dense_jacobian, self.second_derivative(point.constraints))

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
    """rho, one for each row, or for each of its constraints."""

    @property
    def penalties(self) -> Tensor:
        return self.penalty if self.penalty.ndim == 2 else self.penalty.unsqueeze(1)

    def terms(self, constraints: Tensor) -> Tensor:
        rho = self.penalties
        # An inequality's term is constant below g = -u / rho.
        c = torch.where(self.model.is_equality, constraints, torch.maximum(constraints, -self.estimate / rho))
        if cones := self.model.cones:
            c = cones.replaced(c, cones.matrices((self.multipliers(constraints) - self.estimate) / rho))
        return c * (self.estimate + rho * c / 2)

    def multipliers(self, constraints: Tensor) -> Tensor:
        return self.model.signed(self.estimate + self.penalties * constraints)

    def curvatures(self, constraints: Tensor) -> Tensor:
        is_curved = self.model.is_equality | (self.estimate + self.penalties * constraints > 0)
        return self.model.cones.filled(self.penalties * is_curved, 0)

    def second_derivative(self, constraints: Tensor) -> Stiffness:
        own, cones, rho = self.curvatures(constraints), self.model.cones, self.penalties
        if not cones:
            return own
        factors = cones.replaced(own, cones.matrices(rho.expand_as(own)))
        return cones.projection_derivative(self.estimate + rho * constraints, factors)

    def hinges(self, constraints: Tensor) -> tuple[Tensor, Tensor]:
        rho = self.penalties
        return -constraints - self.estimate / rho, self.model.cones.filled(rho - self.curvatures(constraints), 0)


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
        return self.model.cones.filled((self.model.is_equality | (constraints > 0)).to(constraints), 0)

    def second_derivative(self, constraints: Tensor) -> Stiffness:
        own, cones = self.curvatures(constraints), self.model.cones
        return cones.projection_derivative(constraints, cones.filled(own, 1)) if cones else own

    def value(self, values: Values) -> Tensor:
        # The product keeps the search away from points where the objective is undefined, as in ``gradient``.
        return self.multipliers(values.constraints).square().sum(1) / 2 + 0 * values.objective

    def gradient(self, point: Point) -> Tensor:
        return self.model.pullback(point, self.multipliers(point.constraints)) + 0 * point.gradient

    def hinges(self, constraints: Tensor) -> tuple[Tensor, Tensor]:
        return -constraints, self.model.cones.filled(1 - self.curvatures(constraints), 0)

    def unit(self, point: Point) -> Tensor:
        return infinity_norm(self.multipliers(point.constraints))

    def noise(self, point: Point) -> Tensor:
        return dot(self.multipliers(point.constraints).abs(), point.rounding())
