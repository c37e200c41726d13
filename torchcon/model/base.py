"""The seam between methods and problems."""

from collections.abc import Callable
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchcon.batch.cones import Cones, Operator
from torchcon.batch.rows import Rows
from torchcon.batch.sparse import Matrix, dense
from torchcon.batch.tensors import (
    infinity_norm,
    per_row,
    times,
    transpose_times,
    weighted_gram,
)
from torchcon.derivatives.path import Residuals
from torchcon.derivatives.products import Stiffness
from torchcon.model.choices import Choices
from torchcon.model.meter import Meter
from torchcon.model.points import Point, Values


class Model(Rows):
    """A batch of problems as a method sees them: flat tensors, with derivatives on request.

        minimise f(x)    subject to    c[:m_eq] = 0,    c[m_eq:] <= 0,    lower <= x <= upper

    ``Solver.init`` and ``Solver.step`` get one; a user does not build it. Every tensor leads with the batch
    dimension: ``x`` is ``[batch, n]``, and ``multipliers`` are ``[batch, m]``, stacked like the constraints. The
    Lagrangian is ``f + multipliers . c``. The bounds' multipliers follow from the rest, so methods need not carry
    them. As rows finish, the loop passes on a model that holds only the others.

    Args:
        lower: ``[batch, n]``, with -inf where a variable has no lower bound.
        upper: the same, with inf.
        m_eq: the number of equalities, which come first.
        m: the number of all constraints, bounds apart.
        rows: each row's index in the user's batch.
        meter: the counts of evaluations, and the clock. ``meter.expired()`` tells a long step to stop.

    Attributes:
        n: the number of variables.
        is_equality: ``[m]``, true for the equalities.
        cones: the stretches of the inequalities that hold symmetric matrices, which must be negative semidefinite.
        is_bounded: whether any variable has a finite bound.
        structure: how derivatives are held: ``"dense"``, ``"sparse"`` or ``"matrix_free"``.
        variable_scale: ``[batch, n]``, the factors that turn this model's variables into the user's, or None if they
            are the user's. It is set on the ``origin`` only.
        variable_size: the typical size of each of this model's variables, to which the KKT check is relative. It
            broadcasts to ``[batch, n]``, and is set on the ``origin`` only.
        objective_scale: ``[batch]``, the factor by which this model's objective exceeds the user's.
        constraint_scale: ``[batch, m]``, the same for each constraint.
        objective_unit: ``[batch]``, the least size of the gradient to which the KKT check is relative.
        greatest_unit: ``[batch]``, the greatest such size, or None for no limit.
        constraint_unit: ``[batch, m]``, the violation of each constraint to which it is relative.
        constraint_size: ``[batch, m]``, the 1-norm of each constraint's gradient at or near the start. It is
            measured on the ``origin`` only.
        given_start: the user's start, within the bounds. It is set on the ``origin`` only.
        warm: the multipliers of a warm start, or None.
        most_passes: the gradients and Hessian products after which a method should stop, or None. It is read from the
            ``origin``.
        is_measured: whether the units of the functions have been found.
        is_rewriting: whether the model is a smooth form of a problem with kinks.
        is_near_kink: the test of which points lie near a kink, or None if there is no kink.
        choices: what has been chosen for the solve. It is read from the ``origin``.
    """

    shared: ClassVar[tuple[str, ...]] = ("is_equality", "choices")
    structure = "dense"
    is_rewriting = is_measured = False
    most_passes: float | None = None

    def __init__(self, lower: Tensor, upper: Tensor, m_eq: int, m: int, rows: Tensor, meter: Meter) -> None:
        self.lower, self.upper = lower, upper
        self.n, self.m_eq, self.m = lower.shape[1], m_eq, m
        self.is_equality = torch.arange(m, device=lower.device) < m_eq
        self.is_bounded = lower.max().item() > -torch.inf or upper.min().item() < torch.inf
        self.rows, self.meter, self.cones = rows, meter, Cones()
        self.objective_scale = self.objective_unit = per_row(lower, 1.0)
        self.constraint_scale = self.constraint_unit = self.constraint_size = lower.new_ones(len(lower), m)
        self.variable_size = self.objective_scale.unsqueeze(1)
        self.variable_scale: Tensor | None = None
        self.greatest_unit: Tensor | None = None
        self.given_start: Tensor | None = None
        self.warm: Tensor | None = None
        self.is_near_kink: Callable[..., Tensor] | None = None
        self.choices = Choices()

    @property
    def origin(self) -> "Model":
        """The problem as the user wrote it."""
        return self

    @property
    def has_hessian(self) -> bool:
        """Whether ``hessian`` is available."""
        raise NotImplementedError

    @property
    def is_quadratic_program(self) -> bool:
        """Whether the objective is known to be quadratic and the constraints linear."""
        return False

    @property
    def is_network(self) -> bool:
        """Whether the variables are the weights of a neural network with a hidden layer."""
        return False

    @property
    def has_kinks(self) -> bool:
        """Whether the functions are known to have a kink or a jump, or to be able to hide one."""
        return False

    @property
    def has_differences(self) -> bool:
        """Whether first derivatives come from differences, whose steps follow ``variable_size``."""
        return False

    @property
    def activations(self) -> int:
        """The number of intermediate entries that evaluating the functions holds for each row."""
        return 0

    @property
    def needs_confirmation(self) -> bool:
        """Whether the Jacobian rests on a pattern or on stored entries, so that a success needs ``exact_pullback``."""
        return False

    def evaluate(self, x: Tensor) -> Values:
        """The ``objective`` and the ``constraints`` at ``x``, as attributes of one object that also holds ``x``."""
        raise NotImplementedError

    def constraints(self, x: Tensor) -> Tensor:
        """The constraints at ``x`` alone."""
        return self.evaluate(x).constraints

    def linearize(self, x: Tensor) -> Point:
        """``evaluate(x)``, with the objective's ``gradient`` and the constraints' ``jacobian``."""
        raise NotImplementedError

    def linearize_lagrangian(self, x: Tensor, multipliers: Callable[[Tensor], Tensor], weight: Tensor) -> Point:
        """The values at ``x``, with the gradient of ``weight * f + y . c`` for the objective's, and no Jacobian.

        y is ``multipliers(c)``. A matrix-free model needs one backward pass for it, in place of two.
        """
        point = self.linearize(x)
        gradient = weight.unsqueeze(1) * point.gradient + self.pullback(point, multipliers(point.constraints))
        return point.replace(gradient=gradient, jacobian=None)

    def hessian(self, x: Tensor, multipliers: Tensor, weight: Tensor | None = None) -> Matrix:
        """The Hessian of ``weight * f + multipliers . c`` at ``x``, stored like the Jacobian; None means 1."""
        raise NotImplementedError

    def dense_hessian(self, x: Tensor, multipliers: Tensor, weight: Tensor | None = None) -> Tensor:
        """``hessian(x, multipliers, weight)`` as a tensor of shape ``[batch, n, n]``."""
        return dense(self.hessian(x, multipliers, weight))

    @property
    def residual_count(self) -> int:
        """It is zero unless the objective is known as a sum of squares, with a residual that is not linear."""
        return 0

    @property
    def has_costly_hessian(self) -> bool:
        """Whether ``hessian`` costs many times as much as the Gauss-Newton matrix."""
        return False

    def residuals(self, x: Tensor) -> Tensor:
        """Those of a sum of squares at ``x``, as ``[batch, residual_count]``."""
        raise NotImplementedError

    def linearize_residuals(self, x: Tensor) -> Residuals:
        """The ``values`` of the residuals at ``x``, with their ``weights`` and their ``jacobian``."""
        raise NotImplementedError

    def pullback(self, point: Point, multipliers: Tensor) -> Tensor:
        """``J^T multipliers`` at ``point``, which a matrix-free model computes without J."""
        return transpose_times(point.formed_jacobian, multipliers)

    def exact_pullback(self, point: Point, multipliers: Tensor) -> Tensor:
        """``pullback(point, multipliers)``, without relying on a sparsity pattern or on stored entries."""
        return self.pullback(point, multipliers)

    def products(self, x: Tensor, multipliers: Tensor, stiffness: Stiffness, weight: Tensor) -> Operator:
        """``v -> (hessian(x, multipliers, weight) + J' S J) v``, without the matrices where possible.

        The ``stiffness`` S is a diagonal or an operator.
        """
        matrix = self.dense_hessian(x, multipliers, weight) + stiffened(self.linearize(x).dense_jacobian, stiffness)
        return lambda vector: times(matrix, vector)

    def restore(self, point: Point, multipliers: Tensor) -> tuple[Point, Tensor]:
        """A ``point`` and ``multipliers`` of this model, in terms of ``origin``."""
        return point, multipliers

    @property
    def is_compiled(self) -> bool:
        """Whether the derivatives come straight from a scalar graph, and not from autograd or another model."""
        return False

    def is_sparse(self) -> bool:
        """Whether a sparsity pattern can be found that is worth using."""
        return False

    def stored_as(self, structure: str) -> Self:
        """The same model with another ``structure``. Raises a ``ValueError`` for ``"sparse"`` without a pattern."""
        return self

    def has_spent_passes(self) -> Tensor | bool:
        """The rows that have reached ``most_passes``, or False if there is no limit."""
        return (most := self.origin.most_passes) is not None and self.meter.passes(self.rows) >= most

    def first_multipliers(self) -> Tensor:
        """The warm start's multipliers, or zeros."""
        return self.lower.new_zeros(len(self.lower), self.m) if self.warm is None else self.warm

    def lagrangian_gradient(self, point: Point, multipliers: Tensor) -> Tensor:
        """``grad f + J^T multipliers`` at ``point``."""
        return point.gradient + self.pullback(point, multipliers)

    def gradient_unit(self, point: Point) -> Tensor:
        """``max(objective_unit, |grad f|)`` at ``point``, to which stationarity is relative."""
        return self.unit_for(infinity_norm(point.gradient))

    def unit_for(self, slope: Tensor) -> Tensor:
        """``gradient_unit``, where the objective's gradient has the maximum norm ``slope``."""
        unit = torch.maximum(slope, self.objective_unit)
        return unit if self.greatest_unit is None else unit.minimum(self.greatest_unit)

    def size_of(self, x: Tensor) -> Tensor:
        """The length to which a move of each variable from ``x`` is relative."""
        return torch.maximum(x.abs(), self.variable_size)

    def users_x(self, x: Tensor) -> Tensor:
        """``x`` in the user's units."""
        scale = self.origin.variable_scale
        return x if scale is None else x * scale

    def users_multipliers(self, multipliers: Tensor) -> Tensor:
        """The ``multipliers`` of this model, whose functions may be scaled, for the functions that the user wrote."""
        return multipliers * self.constraint_scale / self.objective_scale.unsqueeze(1)

    def variable_factors(self) -> Tensor:
        """``variable_scale``, with ones for None."""
        return torch.ones_like(self.lower) if self.variable_scale is None else self.variable_scale

    def violation(self, values: Values) -> Tensor:
        """The largest violation of a constraint in each row of ``values``."""
        return infinity_norm(self.excess(values.constraints))

    def excess(self, constraints: Tensor) -> Tensor:
        """By how much each of the ``constraints`` is violated. For a matrix, that is by its positive eigenvalues."""
        scalars = self._signed_scalars(constraints).abs()
        return self.cones.excess(constraints, scalars) if self.cones else scalars

    def complementarity(self, multipliers: Tensor, constraints: Tensor) -> Tensor:
        """The products of the ``multipliers`` and the ``constraints``. A matrix has one for each eigenvalue."""
        return self.cones.averaged(multipliers * constraints)

    def signed(self, vector: Tensor) -> Tensor:
        """``vector`` with zero for its negative inequality entries, and for the negative eigenvalues of its matrices.

        That is the violation of constraints, or the nearest valid multipliers.
        """
        scalars = self._signed_scalars(vector)
        return self.cones.clamped(vector, scalars) if self.cones else scalars

    def _signed_scalars(self, vector: Tensor) -> Tensor:
        return vector if self.m_eq == self.m else torch.where(self.is_equality, vector, vector.clamp_min(0))

    def project(self, x: Tensor) -> Tensor:
        """The point within the bounds that is nearest to ``x``."""
        return x.clamp(self.lower, self.upper) if self.is_bounded else x

    def stepped(self, x: Tensor, step: Tensor) -> Tensor:
        """``x + step``, landing exactly on any bound that the step reaches."""
        if not self.is_bounded:
            return x + step
        return self.upper.where(step >= self.upper - x, self.lower.where(step <= self.lower - x, x + step))

    def nudged(self, x: Tensor, step: Tensor) -> Tensor:
        """``x + step``, with the step reversed in each variable that it would take past a bound."""
        ahead = x + step
        return self.project(ahead.where(self.project(ahead) == ahead, x - step)) if self.is_bounded else ahead

    def interior(self, x: Tensor, margin: float | Tensor) -> Tensor:
        """The point nearest to ``x`` that keeps a relative ``margin`` from each bound."""
        if not self.is_bounded:
            return x
        width = self.upper - self.lower
        low = self.lower + margin * torch.minimum(self.lower.abs().clamp_min(1), width)
        high = self.upper - margin * torch.minimum(self.upper.abs().clamp_min(1), width)
        low, high = (
            low.where(self.lower.isfinite(), self.lower),
            high.where(self.upper.isfinite(), self.upper),
        )
        return x.clamp(low, high)

    def blocked(self, x: Tensor, direction: Tensor) -> Tensor:
        """A mask of the variables that a bound stops from moving from ``x`` along ``direction``."""
        return ((x <= self.lower) & (direction <= 0)) | ((x >= self.upper) & (direction >= 0))


def stiffened(jacobian: Tensor, stiffness: Stiffness) -> Tensor:
    """``J' S J``."""
    return weighted_gram(jacobian, stiffness) if isinstance(stiffness, Tensor) else stiffness(jacobian.mT) @ jacobian


def constraint_gradient(model: Model, point: Point, index: int) -> Tensor:
    """One row of the Jacobian at ``point``, for which a matrix-free model takes a backward pass."""
    unit = torch.zeros_like(point.constraints)
    unit[:, index] = 1
    return model.pullback(point, unit)


class Reformulation(Model):
    """A model that wraps another and maps its answers back."""

    def __init__(self, base: Model, lower: Tensor, upper: Tensor, m_eq: int, m: int) -> None:
        super().__init__(lower, upper, m_eq, m, base.rows, base.meter)
        self.base = base
        self.structure, self.cones = base.structure, base.cones.shifted(m_eq - base.m_eq) if m else Cones()
        self.objective_scale, self.objective_unit = base.objective_scale, base.objective_unit
        self.greatest_unit = base.greatest_unit

    @property
    def origin(self) -> Model:
        return self.base.origin

    @property
    def has_hessian(self) -> bool:
        return self.base.has_hessian
