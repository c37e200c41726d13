"""The null-space method for linear equalities."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcon.batch.tensors import (
    ROUNDING_MARGIN,
    infinity_norm,
    non_finite_to_zero,
    per_row,
    restrict,
    times,
    transpose_times,
)
from torchcon.core.options import OutsideClassError, require_choice
from torchcon.driver.state import State
from torchcon.inner.minimisers import MINIMISERS, Minimiser
from torchcon.inner.subproblem import AugmentedLagrangian
from torchcon.linalg.dense import least_squares, solve_square
from torchcon.linalg.null_space import elimination_basis, orthonormal_basis
from torchcon.methods.paper import PaperMethod
from torchcon.model.base import Model, Reformulation
from torchcon.model.points import Point, Values
from torchcon.optimality.linearity import require_linear_constraints
from torchcon.optimality.multipliers import fitted_multipliers
from torchcon.result import Status

_BASES = {"orthonormal": orthonormal_basis, "elimination": elimination_basis}
_PATIENCE = 10


class _Reduced(Reformulation):
    """The unconstrained ``f(anchor + Z v)``. An entry of v whose column of Z is zero is fixed."""

    def __init__(self, base: Model, anchor: Tensor, Z: Tensor) -> None:
        reach = torch.zeros_like(anchor).masked_fill((Z != 0).any(1), torch.inf)
        super().__init__(base, -reach, reach, 0, 0)
        self.anchor, self.Z = anchor, Z

    def evaluate(self, x: Tensor) -> Values:
        return Values(x, self.base.evaluate(self._full(x)).objective, x[:, :0])

    def linearize(self, x: Tensor) -> Point:
        point = self.base.linearize(self._full(x))
        return Point(x, point.objective, x[:, :0], transpose_times(self.Z, point.gradient), self.Z[:, :0])

    def hessian(self, x: Tensor, multipliers: Tensor, weight: Tensor | None = None) -> Tensor:
        return self.Z.mT @ self.base.dense_hessian(self._full(x), self.base.first_multipliers(), weight) @ self.Z

    def restore(self, point: Point, multipliers: Tensor) -> tuple[Point, Tensor]:
        full = self.base.linearize(self._full(point.x))
        return full, fitted_multipliers(self.base, full)

    def _full(self, v: Tensor) -> Tensor:
        return self.anchor + times(self.Z, v)


@dataclass
class NullSpaceState(State):
    memory: Any


class NullSpace(PaperMethod[NullSpaceState]):
    """Minimises ``f(x0 + Z v)`` over v, where x0 is feasible and Z spans the null space of the constraints.

    Each iteration is a Newton step with the reduced gradient Z'g and Hessian Z'HZ, or a BFGS step where
    there are no second derivatives. Dependent rows are allowed, and the start is projected onto the constraints.
    The slides stop at these derivatives. ``as_printed`` takes full Newton steps with them, where otherwise the Hessian
    is convexified and the step is searched.

    Options:
        basis: that of the null space, ``"orthonormal"``, or ``"elimination"`` for ``Z = (-B^-1 N, I)``.
    """

    basis: str = "orthonormal"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("basis", self.basis, _BASES)

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        require_linear_constraints(self.name, model, x, "grg or sqp")
        if model.m > model.m_eq or model.is_bounded:
            found = "inequalities" if model.m > model.m_eq else "bounds"
            raise OutsideClassError(
                f"{self.name} takes only linear equalities, but there are {found}. Use reduced_gradient."
            )
        if self.as_printed:
            self.require_hessian(model, "null_space without as_printed")
        for _ in range(2):  # The second projection removes the rounding error of the first.
            point = model.linearize(x)
            x = x - non_finite_to_zero(least_squares(point.dense_jacobian, point.constraints))
        return _Reduced(model, x, _BASES[self.basis](point.dense_jacobian)), torch.zeros_like(x)

    def init(self, model: Model, x: Tensor) -> NullSpaceState:
        point = model.linearize(x)
        state = NullSpaceState(point, x[:, :0], self._minimiser(model).initial_memory(point))
        state.progress_monitor = state.progress_monitor.replace(least_residual=infinity_norm(point.gradient))
        full = model.restore(point, state.multipliers)[0]
        inconsistent = full.constraints.abs() > (ROUNDING_MARGIN * full.rounding()).clamp_min(self.tolerance(x))
        return state.fail(inconsistent.any(1), Status.INFEASIBLE)

    def step(self, model: Model, state: NullSpaceState) -> NullSpaceState:
        old, zero = state.point, per_row(state.point.x, 0.0)
        if self.as_printed:
            hessian = restrict(model.dense_hessian(old.x, state.multipliers), model.lower < model.upper)
            new = state.replace(point=model.linearize(old.x - solve_square(hessian, old.gradient)))
        else:
            objective = AugmentedLagrangian(model, state.multipliers, zero + 1)
            descent = self._minimiser(model)(objective, old, zero, state.memory)
            new = state.replace(point=descent.point, memory=descent.memory)
        decrease, residual = old.objective - new.point.objective, infinity_norm(new.point.gradient)
        monitor = state.progress_monitor.observed_descent(decrease, old.noise(state.multipliers), residual)
        return new.monitored(monitor, _PATIENCE)

    def _minimiser(self, model: Model) -> Minimiser:
        return MINIMISERS["newton" if model.has_hessian else "bfgs"](max_iterations=1)
