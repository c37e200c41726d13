"""The seam between methods and problems."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchcon.rows import Rows
from torchcon.tensors import dot, epsilon, finite, largest, per_row, times, transpose_times


@dataclass
class Values(Rows):
    """The functions' values at x. ``constraints`` holds the equalities, then the inequalities."""

    x: Tensor
    objective: Tensor
    constraints: Tensor

    def is_finite(self) -> Tensor:
        return self.objective.isfinite() & finite(self.constraints) & finite(self.x)

    def values(self) -> "Values":
        """The values alone, without any derivatives."""
        return Values(self.x, self.objective, self.constraints)


@dataclass
class Point(Values):
    """Values and first derivatives.

    A matrix-free model leaves ``jacobian`` without rows. A sparse model, which only methods that ask for
    one get, puts a ``SparseMatrix`` there, and returns one from ``hessian``.
    """

    gradient: Tensor
    jacobian: Tensor

    @property
    def matrix_free(self) -> bool:
        return self.jacobian.shape[1] != self.constraints.shape[1]

    def is_finite(self) -> Tensor:
        return super().is_finite() & finite(self.gradient) & finite(self.jacobian)

    def noise(self, weights: Tensor, rounding: Tensor | None = None) -> Tensor:
        """The error that rounding alone may leave in ``f + weights . c``."""
        terms = self.objective.abs() + dot(self.gradient.abs(), self.x.abs())
        return 10 * epsilon(terms) * terms + dot(weights.abs(), self.rounding() if rounding is None else rounding)

    def rounding(self) -> Tensor:
        """The error that rounding alone may leave in each constraint's value."""
        terms = self.constraints.abs()
        if not self.matrix_free:
            terms = terms + times(self.jacobian.abs(), self.x.abs())
        return 10 * epsilon(self.x) * terms


class Meter:
    """What one solve has spent: evaluations in each row, and time."""

    def __init__(self, x: Tensor, time_limit: float | None = None) -> None:
        self.counts = {kind: per_row(x, 0, torch.long) for kind in ("values", "gradients", "hessians")}
        self._started = time.perf_counter()
        self._limit = math.inf if time_limit is None else time_limit

    def count(self, kind: str, rows: Tensor) -> None:
        self.counts[kind].index_add_(0, rows, torch.ones_like(rows))

    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    def extend(self, seconds: float) -> None:
        """Move the time limit, for work that is no part of the solve."""
        self._limit += seconds

    def expired(self) -> bool:
        return self.elapsed() >= self._limit


class Model(Rows):
    """A batch of problems with ``n`` variables and ``m`` constraints, of which ``m_eq`` are equalities.

    Multipliers are stacked like the constraints. Those of the bounds follow from the rest, so
    methods need not carry them.
    """

    shared: ClassVar[tuple[str, ...]] = ("is_equality",)
    structure = "dense"
    """How derivatives are held: ``"dense"``, ``"sparse"`` or ``"matrix_free"``."""

    def __init__(self, lower: Tensor, upper: Tensor, m_eq: int, m: int, rows: Tensor, meter: Meter) -> None:
        self.lower, self.upper = lower, upper
        self.n, self.m_eq, self.m = lower.shape[1], m_eq, m
        self.is_equality = torch.arange(m, device=lower.device) < m_eq
        self.is_bounded = bool((lower.isfinite() | upper.isfinite()).any())
        self.rows = rows
        """Each row's index in the user's batch."""
        self.meter = meter
        self.objective_scale = per_row(lower, 1.0)
        """The factor by which this model's objective exceeds the user's."""
        self.constraint_scale = lower.new_ones(len(lower), m)
        """The same for each constraint."""
        self.warm: Tensor | None = None
        """The multipliers of a warm start, if there is one."""

    @property
    def origin(self) -> "Model":
        """The problem as the user wrote it."""
        return self

    @property
    def has_hessian(self) -> bool:
        """Whether ``hessian`` is available."""
        raise NotImplementedError

    @property
    def activations(self) -> int:
        """The number of intermediate entries that evaluating the functions holds for each row."""
        return 0

    @property
    def needs_confirmation(self) -> bool:
        """Whether the Jacobian rests on a pattern or on stored entries, so that a success needs ``exact_pullback``."""
        return False

    def evaluate(self, x: Tensor) -> Values:
        raise NotImplementedError

    def linearize(self, x: Tensor) -> Point:
        raise NotImplementedError

    def hessian(self, x: Tensor, multipliers: Tensor, weight: Tensor | None = None) -> Tensor:
        """The Hessian of ``weight * f + multipliers . c``; the weight is 1 by default."""
        raise NotImplementedError

    def pullback(self, point: Point, multipliers: Tensor) -> Tensor:
        """``J^T multipliers``, which a matrix-free model computes without J."""
        return transpose_times(point.jacobian, multipliers)

    def restore(self, point: Point, multipliers: Tensor) -> tuple[Point, Tensor]:
        """A point and multipliers of this model, in terms of ``origin``."""
        return point, multipliers

    def exact_pullback(self, point: Point, multipliers: Tensor) -> Tensor:
        """The same, without relying on a sparsity pattern or on stored entries."""
        return self.pullback(point, multipliers)

    def products(self, x: Tensor, multipliers: Tensor, stiffness: Tensor, weight: Tensor) -> Callable[[Tensor], Tensor]:
        """``v -> (hessian(x, multipliers, weight) + J' diag(stiffness) J) v``, without the matrices where possible."""
        jacobian = self.linearize(x).jacobian
        matrix = self.hessian(x, multipliers, weight) + (jacobian.mT * stiffness.unsqueeze(1)) @ jacobian
        return lambda vector: times(matrix, vector)

    def is_sparse(self) -> bool:
        """Whether a sparsity pattern can be found that is worth using."""
        return False

    def stored_as(self, structure: str) -> Self:
        """The same model with another ``structure``. NumPy callbacks stay dense."""
        return self

    def first_multipliers(self) -> Tensor:
        """The warm start's multipliers, or zeros."""
        return self.lower.new_zeros(len(self.lower), self.m) if self.warm is None else self.warm

    def lagrangian_gradient(self, point: Point, multipliers: Tensor) -> Tensor:
        return point.gradient + self.pullback(point, multipliers)

    def gradient_unit(self, point: Point) -> Tensor:
        """The judge's ``max(1, |grad f|)``, in this model's units."""
        return torch.maximum(largest(point.gradient), self.objective_scale)

    def signed(self, vector: Tensor) -> Tensor:
        """Zero for the negative inequality entries: the violation of constraints, or valid multipliers."""
        return vector if self.m_eq == self.m else torch.where(self.is_equality, vector, vector.clamp_min(0))

    def project(self, x: Tensor) -> Tensor:
        """The nearest point within the bounds."""
        return x.clamp(self.lower, self.upper) if self.is_bounded else x

    def stepped(self, x: Tensor, step: Tensor) -> Tensor:
        """``x + step``, landing exactly on any bound that the step reaches."""
        if not self.is_bounded:
            return x + step
        return self.upper.where(step >= self.upper - x, self.lower.where(step <= self.lower - x, x + step))

    def interior(self, x: Tensor, margin: float | Tensor) -> Tensor:
        """The nearest point that keeps a relative ``margin`` from each bound."""
        width = self.upper - self.lower
        low = self.lower + margin * torch.minimum(self.lower.abs().clamp_min(1), width)
        high = self.upper - margin * torch.minimum(self.upper.abs().clamp_min(1), width)
        low, high = (
            low.where(self.lower.isfinite(), self.lower),
            high.where(self.upper.isfinite(), self.upper),
        )
        return x.clamp(low, high)

    def blocked(self, x: Tensor, direction: Tensor) -> Tensor:
        """The variables that a bound stops from moving along ``direction``."""
        return ((x <= self.lower) & (direction <= 0)) | ((x >= self.upper) & (direction >= 0))


class Reformulation(Model):
    """A model that wraps another and maps its answers back."""

    def __init__(self, base: Model, lower: Tensor, upper: Tensor, m_eq: int, m: int) -> None:
        super().__init__(lower, upper, m_eq, m, base.rows, base.meter)
        self.base = base
        self.structure = base.structure
        self.objective_scale = base.objective_scale

    @property
    def origin(self) -> Model:
        return self.base.origin

    @property
    def has_hessian(self) -> bool:
        return self.base.has_hessian
